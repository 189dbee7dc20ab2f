//! The patterns of the Like operator (Part 4, 7.7.3): `%`, `_`, `[a-z]`, `[^a-z]`, and `\` before any of these.

use crate::outputs::opcua::limits;

pub fn matches(mut text: &str, mut pattern: &str) -> bool {
    // Only an event's own field can give a longer one.
    if pattern.len() > limits::LITERAL_BYTES {
        return false;
    }
    // The pattern after the last `%`, and the text that this `%` has not taken yet.
    let mut retry: Option<(&str, &str)> = None;
    loop {
        if let Some(rest) = pattern.strip_prefix('%') {
            pattern = rest;
            retry = Some((pattern, text));
            continue;
        }
        let Some((character, rest_of_text)) = split_first(text) else { return pattern.is_empty() };
        if let Some(rest) = match_one(character, pattern) {
            text = rest_of_text;
            pattern = rest;
        } else if let Some((after, untaken)) = retry {
            text = split_first(untaken).map_or("", |(_, rest)| rest);
            pattern = after;
            retry = Some((pattern, text));
        } else {
            return false;
        }
    }
}

fn split_first(text: &str) -> Option<(char, &str)> {
    let mut characters = text.chars();
    Some((characters.next()?, characters.as_str()))
}

/// The rest of the pattern, if its start stands for `character`.
fn match_one(character: char, pattern: &str) -> Option<&str> {
    match split_first(pattern)? {
        ('_', rest) => Some(rest),
        ('[', rest) => match_list(character, rest),
        _ => literal(pattern).filter(|&(wanted, _)| wanted == character).map(|(_, rest)| rest),
    }
}

fn match_list(character: char, list: &str) -> Option<&str> {
    let (is_negated, mut list) = list.strip_prefix('^').map_or((false, list), |rest| (true, rest));
    let mut is_listed = false;
    while !list.starts_with(']') {
        let (first, rest) = literal(list)?;
        let (last, rest) =
            rest.strip_prefix('-').filter(|end| !end.starts_with(']')).map_or(Some((first, rest)), literal)?;
        is_listed |= (first..=last).contains(&character);
        list = rest;
    }
    list.strip_prefix(']').filter(|_| is_listed != is_negated)
}

fn literal(pattern: &str) -> Option<(char, &str)> {
    split_first(pattern.strip_prefix('\\').unwrap_or(pattern))
}
