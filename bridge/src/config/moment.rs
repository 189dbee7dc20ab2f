//! Times as people type them.

use jiff::Timestamp;
use jiff::civil::{Date, Time};
use jiff::tz::TimeZone;

use crate::config::values;

/// A time with no offset is in `zone`. In an hour that is repeated, it is the first.
pub fn parse(text: &str, zone: &TimeZone, now: Timestamp) -> Option<Timestamp> {
    let text = text.trim().to_uppercase();
    if let Ok(exact) = text.replace(" UTC", "Z").parse() {
        return Some(exact);
    }
    if let Some(length) = text.strip_prefix('-').or(text.strip_prefix("NOW-")).or(text.strip_suffix("AGO")) {
        return now.checked_sub(values::duration(length).ok()?).ok();
    }
    if text == "NOW" {
        return Some(now);
    }
    let today = zone.to_datetime(now).date();
    let named = [("TODAY", Some(today)), ("YESTERDAY", today.yesterday().ok()), ("TOMORROW", today.tomorrow().ok())];
    let (day, rest) = match named.into_iter().find_map(|(name, day)| Some((day, text.strip_prefix(name)?))) {
        Some(named) => named,
        None => {
            let (day, rest) = text.split_once([' ', 'T']).unwrap_or((&text, ""));
            if day.contains(':') { (Some(today), text.as_str()) } else { (date(day), rest) }
        }
    };
    zone.to_timestamp(day?.to_datetime(time(rest.trim())?)).ok()
}

/// `2026-03-01`, `2026/3/1` or `01.03.2026`. Not `03/01/2026`, which is another day in another country.
fn date(text: &str) -> Option<Date> {
    let (year, month, day) = match text.split(['-', '.', '/']).collect::<Vec<_>>()[..] {
        [year, month, day] if year.len() == 4 => (year.parse().ok()?, month, day),
        [day, month, year] if text.contains('.') && year.len() == 4 => (year.parse().ok()?, month, day),
        [day, month, year] if text.contains('.') && year.len() == 2 => (2000 + year.parse::<i16>().ok()?, month, day),
        _ => return None,
    };
    Date::new(year, month.parse().ok()?, day.parse().ok()?).ok()
}

fn time(text: &str) -> Option<Time> {
    match text.split_once(':') {
        _ if text.is_empty() => Some(Time::midnight()),
        // The library would read past an offset, and ignore it.
        _ if !text.bytes().all(|byte| byte.is_ascii_digit() || b":.,".contains(&byte)) => None,
        Some((hour, rest)) => format!("{hour:0>2}:{rest}").parse().ok(),
        None => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(text: &str) -> Option<String> {
        parse(text, &TimeZone::get("Asia/Omsk").unwrap(), "2026-03-02T04:00Z".parse().unwrap())
            .map(|time| time.to_string())
    }

    #[test]
    fn every_usual_spelling_is_the_same_moment() {
        let spellings = [
            "2026-03-01T02:00:00.000Z",
            "2026-03-01t05:00+03:00",
            "2026-03-01 02:00 utc",
            " 2026-03-01 08:00 ",
            "2026-03-01T08:00:00",
            "2026/3/1 8:00",
            "01.03.2026 08:00",
            "1.3.26  8:00:00",
            "Yesterday 8:00",
            "-26h",
            "1d 2h ago",
        ];
        for text in spellings {
            assert_eq!(parsed(text).as_deref(), Some("2026-03-01T02:00:00Z"), "{text}");
        }
        for (text, same) in [("today", "02.03.2026"), ("10:00", "now")] {
            assert!(parsed(text).is_some() && parsed(text) == parsed(same), "{text}");
        }
    }

    #[test]
    fn a_doubtful_time_is_refused() {
        for text in ["", "03/01/2026", "30.02.2026", "2026-03-01 25:00", "01.03.2026 08:00+03:00", "2026", "soon"] {
            assert_eq!(parsed(text), None, "{text}");
        }
    }
}
