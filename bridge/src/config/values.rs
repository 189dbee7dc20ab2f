//! Variables, durations, sizes, zones and names in the configuration's strings.

use std::ops::RangeInclusive;
use std::time::Duration;

use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Span, SpanRelativeTo};

use crate::model::{Point, excerpt};

/// The most days that a [`Span`] holds.
const MAX_DURATION: Duration = Duration::from_hours(7_304_484 * 24);

/// A password or key. It does not show in `Debug`, and has no `Display`.
#[derive(Clone, PartialEq, Eq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: String) -> Self {
        Self(text)
    }

    pub fn reveal(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("(secret)")
    }
}

/// Replaces each `${NAME}` by that environment variable. `$${` stands for a plain `${`.
pub fn expand(mut text: &str, environment: fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    while let Some((before, after)) = text.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            text = after;
            continue;
        }
        let is_name = |name: &str| !name.is_empty() && name.chars().all(|c| c.is_alphanumeric() || c == '_');
        let (name, rest) = after
            .split_once('}')
            .filter(|(name, _)| is_name(name))
            .ok_or("a variable is written ${NAME}; for a plain ${ write $${")?;
        let value = environment(name)
            .ok_or_else(|| format!("the environment variable {name} is not set: set it, or write the value here"))?;
        expanded.extend([before, &value]);
        text = rest;
    }
    Ok(expanded + text)
}

/// `500ms`, `1.5s`, `1h 30m`, `7d`.
pub fn duration(text: &str) -> Result<Duration, String> {
    duration_in(text, Duration::ZERO..=MAX_DURATION)
}

pub fn duration_in(text: &str, allowed: RangeInclusive<Duration>) -> Result<Duration, String> {
    let text = text.trim().to_lowercase();
    let quoted = excerpt(&text, 40);
    let shown = |limit: &Duration| match limit.as_secs() / 86_400 {
        0 => format!("{:#}", SignedDuration::try_from(*limit).unwrap_or_default()),
        days => format!("{days}d"),
    };
    let limits = format!("must be from {} to {}", shown(allowed.start()), shown(allowed.end()));
    match parse_duration(&text) {
        Some(duration) if allowed.contains(&duration) => Ok(duration),
        Some(duration) if duration < *allowed.start() => Err(limits),
        None if parse_duration(&with_small_numbers(&text)).is_none() => {
            Err(format!("{quoted} is not a duration: write it like \"500ms\", \"10s\", \"5m\", \"1h\" or \"7d\""))
        }
        _ => Err(format!("{limits}, and {quoted} is too long")),
    }
}

fn parse_duration(text: &str) -> Option<Duration> {
    let span = if text == "0" { Span::new() } else { text.parse().ok()? };
    span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?.try_into().ok()
}

/// Puts 1 for each whole number, which tells a duration that overflows from one that is misspelt.
fn with_small_numbers(text: &str) -> String {
    let mut small = String::new();
    for part in text.split_inclusive(|c: char| !c.is_ascii_digit()) {
        let rest = part.trim_start_matches(|c: char| c.is_ascii_digit());
        let is_whole_number = rest.len() < part.len() && !small.ends_with(['.', ',']);
        small.extend(if is_whole_number { ["1", rest] } else { ["", part] });
    }
    small
}

/// `500MB`, `1.5 GB` or `64MiB`, in bytes.
pub fn size(text: &str) -> Result<u64, String> {
    let plain = text.to_lowercase().replace(',', ".");
    let (number, unit) = plain.split_at(plain.find(char::is_alphabetic).unwrap_or(plain.len()));
    let prefix = unit.trim_end_matches('b');
    let (letter, base) = prefix.strip_suffix('i').map_or((prefix, 1000_f64), |letter| (letter, 1024.0));
    let unit = (1..).zip(["k", "m", "g", "t"]).find(|&(_, known)| known == letter).map(|(power, _)| base.powi(power));
    let bytes = number.trim().parse::<f64>().ok().zip(unit).map(|(number, unit)| (number * unit) as u64);
    bytes.ok_or_else(|| format!("{} is not a size: write it like \"500MB\" or \"2GB\"", excerpt(text, 40)))
}

/// A name from the time zone database, or a fixed offset such as `+05:00` or `UTC+5`.
pub fn zone(text: &str) -> Result<TimeZone, String> {
    let fixed = || {
        let upper = text.to_uppercase();
        let offset = upper.trim_start_matches("UTC").trim_start_matches("GMT").trim();
        let (sign, digits) =
            offset.strip_prefix('+').map(|rest| (1, rest)).or(offset.strip_prefix('-').map(|rest| (-1, rest)))?;
        let (hours, minutes) = digits.split_once(':').unwrap_or((digits, "0"));
        let (hours, minutes) =
            (hours.parse::<u8>().ok().filter(|&h| h <= 14)?, minutes.parse::<u8>().ok().filter(|&m| m < 60)?);
        Offset::from_seconds(sign * (i32::from(hours) * 3600 + i32::from(minutes) * 60)).ok().map(TimeZone::fixed)
    };
    fixed().or_else(|| TimeZone::get(text).ok()).ok_or_else(|| {
        let names: Vec<String> = jiff::tz::db().available().map(|name| name.to_string()).collect();
        let example = if names.is_empty() { "UTC" } else { nearest(text, &names) };
        let text = excerpt(text, 60);
        format!("{text} is not a time zone: give a name such as {example:?}, or an offset such as \"+05:00\"")
    })
}

/// A name that can stand as one level of a topic, and before the `/` or `#` of a NodeId.
pub fn name(text: &str) -> Result<String, String> {
    let is_plain = |c: char| c != '/' && Point::is_fit_for_topics(c);
    if text.is_empty() || text.len() > 128 || text.trim() != text || !text.chars().all(is_plain) {
        return Err("a name has 1 to 128 bytes, no / + # or control character, and no blank at either end".into());
    }
    Ok(text.to_owned())
}

/// The known word that is most like `written`.
pub fn nearest<'a>(written: &str, known: &'a [impl AsRef<str>]) -> &'a str {
    let written: String = written.chars().take(60).flat_map(char::to_lowercase).collect();
    let likeness = |word: &str| {
        let word = word.to_lowercase();
        strsim::normalized_damerau_levenshtein(&written, &word)
            + f64::from(word.contains(&written) || written.contains(&word)) / 4.0
    };
    known.iter().map(AsRef::as_ref).max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or_default()
}
