//! Reads `keep`, and finds the globs in it that can have no effect.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::config::{ConfigError, Section, values};
use crate::model::Globs;

const EXAMPLE: &str = r#"{ "*/archive/*" = "1100d" }"#;

/// In the file's order.
pub fn read(journal: &Section, ages: RangeInclusive<Duration>) -> Result<Vec<(Globs, Duration)>, ConfigError> {
    let not_a_table = |_| journal.error("keep", format!("must be a table of ages by glob, as in {EXAMPLE}"));
    let section = journal.section("keep").map_err(not_a_table)?;
    let patterns = section.keys();
    let rule = |(index, &pattern): (usize, &&str)| {
        if !pattern.contains(['/', '*']) {
            return Err(section.error(pattern, format!("matches nothing: a glob covers device/point, as in {EXAMPLE}")));
        }
        let explain = |error| section.error(pattern, format!("{error}. Use * for any text and ? for one character"));
        let glob = Globs::new([pattern]).map_err(explain)?;
        if let Some(earlier) = patterns[..index].iter().find(|earlier| covers(earlier, pattern)) {
            let hint = format!("never applies, because the first match counts: put it before {earlier:?}");
            return Err(section.error(pattern, hint));
        }
        Ok((glob, section.duration(pattern, ages.clone())?.unwrap_or(*ages.end())))
    };
    patterns.iter().enumerate().map(rule).collect()
}

/// The globs that match none of `devices`. They are no errors, since they may keep the history of a removed device.
pub fn unused(journal: &Section, devices: &[&str]) -> Vec<ConfigError> {
    let Ok(section) = journal.section("keep") else { return Vec::new() };
    let warning = |pattern: &str| {
        // A `*` may stand for the rest of the device's name and more, so what follows it says nothing of the device.
        let head = pattern.split('/').next()?.split_inclusive('*').next().unwrap_or_default();
        let glob = Globs::new([head]).ok()?;
        (!devices.is_empty() && !devices.iter().any(|device| glob.matches(device))).then(|| {
            let nearest = values::nearest(head, devices);
            let hint = format!("begin it with a device's name, such as \"{nearest}/\", or with \"*/\"");
            section.error(pattern, format!("matches no configured device: unless it is for a removed one, {hint}"))
        })
    };
    section.keys().into_iter().filter_map(warning).collect()
}

/// Whether `wide` matches all that `narrow` does. Where character classes or alternatives leave doubt, it says no.
fn covers(wide: &str, narrow: &str) -> bool {
    let plain_end = narrow.find(['[', '{', '\\']).into_iter().chain(narrow.find("**")).min();
    let narrow = plain_end.map_or_else(|| narrow.to_owned(), |end| format!("{}*", &narrow[..end]));
    // Only a wildcard matches NUL, and only a `*` matches more of them than `wide` is long.
    let examples = [0, wide.len() + 1].map(|length| narrow.replace('?', "\0").replace('*', &"\0".repeat(length)));
    !wide.contains('[') && Globs::new([wide]).is_ok_and(|wide| examples.iter().all(|name| wide.matches(name)))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Source;

    #[test]
    fn a_glob_that_fits_no_device_gets_a_warning_with_the_nearest_name() {
        let fitting = ["boiler/ti/*", "*/archive/*", "boi*flow", "gate?/x", "{gate1,door}/*"];
        let unfit = ["bioler/*", "gate/*", "x*/y"];
        let text: String = fitting.iter().chain(&unfit).map(|glob| format!("keep.{glob:?} = '1d'\n")).collect();
        let source = Source::new(text.as_bytes(), "".as_ref());
        let warnings = unused(&Section::top(&source, &source.parse().unwrap()), &["boiler", "gate1"]);
        assert_eq!(warnings.iter().map(|warning| warning.line).collect::<Vec<_>>(), [6, 7, 8].map(Some));
        assert!(warnings[0].message.contains(r#"such as "boiler/""#), "{}", warnings[0]);
    }

    #[test]
    fn a_glob_covers_another_only_if_it_matches_all_of_its_names() {
        for (wide, narrow) in [("*", "a/b"), ("*/archive/*", "a/archive/?/*"), ("a?/*", "a1/[xy]"), ("{a,b}/*", "b/*")]
        {
            assert!(covers(wide, narrow) && !covers(narrow, wide), "{wide} {narrow}");
        }
        for (one, other) in [("a/*", "*/archive/*"), ("a/?", "a/*x"), ("*a*", "{a,b}/*"), ("[!a]/*", "?/x")] {
            assert!(!covers(one, other) && !covers(other, one), "{one} {other}");
        }
    }
}
