//! Local dates and times as the devices spell them.

use jiff::civil::{Date, DateTime, Time};
use nom::{
    IResult, Parser,
    bytes::complete::take_while_m_n,
    character::complete::{char, digit1, one_of},
    combinator::{all_consuming, opt},
    multi::many1_count,
    sequence::preceded,
};

type Parsed<'a, T> = IResult<&'a [u8], T, ()>;

/// `2024-03-09` or `09.03.2024`.
pub(crate) fn date(text: &str) -> Option<Date> {
    whole(date_part, text)
}

/// `08:15`, `08:15:02` or `08:15:02.250`, with `:` or `-` between the fields.
pub(crate) fn time(text: &str) -> Option<Time> {
    whole(time_part, text)
}

/// A date and a time, with `T` or blanks between them. One with a zone is not a local time, and is refused.
#[inline]
pub(crate) fn date_time(text: &str) -> Option<DateTime> {
    text.as_bytes().try_into().ok().and_then(full_width).or_else(|| any_date_time(text))
}

fn any_date_time(text: &str) -> Option<DateTime> {
    let (date, _, time) = whole((date_part, many1_count(one_of("Tt ")), time_part), text)?;
    Some(date.to_datetime(time))
}

/// The two spellings that come with every tag and every event.
#[inline(always)]
pub(crate) fn full_width(text: &[u8; 23]) -> Option<DateTime> {
    let (century, year, month, day, hour, minute);
    if let Some(start) = pairs(text, 0, b"0000-00-") {
        [century, _, year, _, _, month, _, _] = start;
        [day, _, _, hour, _, _, minute, _] = pairs(text, 8, b"00T00:00")?;
    } else {
        [day, _, _, month, _, _, century, _] = pairs(text, 0, b"00.00.00")?;
        [year, _, _, hour, _, _, minute, _] = pairs(text, 8, b"00 00:00")?;
    }
    let [_, _, second, _, _, centis, _, _] = pairs(text, 15, b"0:00.000")?;
    let millis = i32::from(centis) * 10 + value(&text[22..]);
    let date = Date::new(i16::from(century) * 100 + i16::from(year), month as i8, day as i8).ok()?;
    Some(date.to_datetime(Time::new(hour as i8, minute as i8, second as i8, millis * 1_000_000).ok()?))
}

/// If the word `at` fits `pattern`, where `0` is any digit: the two-digit number that starts at each of its bytes.
#[inline(always)]
fn pairs(text: &[u8], at: usize, pattern: &[u8; 8]) -> Option<[u8; 8]> {
    let digits = u64::from_le_bytes(*text.get(at..)?.first_chunk()?) ^ u64::from_le_bytes(*pattern);
    // Added, this sets the top bit of a digit above 9, and of a separator that differs at all.
    let margin = pattern.iter().rfold(0, |word, &byte| word << 8 | if byte == b'0' { 0x76 } else { 0x7f });
    let fits = (digits.wrapping_add(margin) | digits) & u64::from_le_bytes([0x80; 8]) == 0;
    fits.then(|| (digits * 10 + (digits >> 8)).to_le_bytes())
}

fn whole<'a, T>(parser: impl Parser<&'a [u8], Output = T, Error = ()>, text: &'a str) -> Option<T> {
    let (_, parsed) = all_consuming(parser).parse(text.trim().as_bytes()).ok()?;
    Some(parsed)
}

fn date_part(input: &[u8]) -> Parsed<'_, Date> {
    let year = || take_while_m_n(4, 4, |b: u8| b.is_ascii_digit()).map(|year| value(year) as i16);
    let year_first =
        (year(), one_of("-."), field, one_of("-."), field).map(|(year, _, month, _, day)| (year, month, day));
    let day_first = (field, one_of("."), field, one_of("."), year()).map(|(day, _, month, _, year)| (year, month, day));
    year_first.or(day_first).map_opt(|(year, month, day)| Date::new(year, month, day).ok()).parse(input)
}

fn time_part(input: &[u8]) -> Parsed<'_, Time> {
    // The separators must be alike, or the zone in `08:15-03` would pass for seconds.
    let (input, (hour, separator, minute)) = (field, one_of(":-"), field).parse(input)?;
    let fraction = preceded(one_of(".,"), digit1).map(|digits: &[u8]| {
        let mut nanos = [b'0'; 9];
        nanos.iter_mut().zip(digits).for_each(|(place, digit)| *place = *digit);
        value(&nanos)
    });
    opt((preceded(char(separator), field), opt(fraction)))
        .map_opt(|rest| {
            let (second, nanos) = rest.unwrap_or_default();
            Time::new(hour, minute, second, nanos.unwrap_or(0)).ok()
        })
        .parse(input)
}

fn field(input: &[u8]) -> Parsed<'_, i8> {
    take_while_m_n(1, 2, |b: u8| b.is_ascii_digit()).map(|digits| value(digits) as i8).parse(input)
}

/// Of at most nine ASCII digits.
#[inline]
fn value(digits: &[u8]) -> i32 {
    digits.iter().fold(0, |sum, digit| sum * 10 + i32::from(digit & 0x0f))
}
