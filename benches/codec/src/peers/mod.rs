//! The other side: the least work that gives the same records from these replies.
//!
//! The peers check UTF-8 once, with vector instructions. They borrow their texts and know one spelling of everything.

pub mod json;
pub mod xml;

use std::ops::Range;

use jiff::civil::DateTime;

fn text(reply: &[u8]) -> &str {
    simdutf8::basic::from_utf8(reply).unwrap()
}

/// Fields at fixed places, which is several times quicker than `strptime`.
fn date_time(text: &str, [year, month, day]: [Range<usize>; 3]) -> Option<DateTime> {
    let field = |place: Range<usize>| text.get(place)?.parse::<i8>().ok();
    let (year, millis): (i16, i32) = (text.get(year)?.parse().ok()?, text.get(20..)?.parse().ok()?);
    let (hour, minute, second) = (field(11..13)?, field(14..16)?, field(17..19)?);
    DateTime::new(year, field(month)?, field(day)?, hour, minute, second, millis * 1_000_000).ok()
}
