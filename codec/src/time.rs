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
pub(crate) fn date_time(text: &str) -> Option<DateTime> {
    full_width(text.as_bytes()).or_else(|| {
        let (date, _, time) = whole((date_part, many1_count(one_of("Tt ")), time_part), text)?;
        Some(date.to_datetime(time))
    })
}

/// The two spellings that come with every tag and every event.
#[inline]
fn full_width(text: &[u8]) -> Option<DateTime> {
    let (date, time) = text.split_first_chunk::<11>()?;
    let ([y0, y1, y2, y3, b'-', m0, m1, b'-', d0, d1, b'T'] | [d0, d1, b'.', m0, m1, b'.', y0, y1, y2, y3, b' ']) =
        *date
    else {
        return None;
    };
    let [h0, h1, b':', n0, n1, b':', s0, s1, b'.', f0, f1, f2] = *time else {
        return None;
    };
    let digits = [y0, y1, y2, y3, m0, m1, d0, d1, h0, h1, n0, n1, s0, s1, f0, f1, f2];
    if !digits.iter().all(u8::is_ascii_digit) {
        return None;
    }
    let [month, day, hour, minute, second] =
        [[m0, m1], [d0, d1], [h0, h1], [n0, n1], [s0, s1]].map(|pair| value(&pair) as i8);
    let (year, nanos) = (value(&[y0, y1, y2, y3]) as i16, value(&[f0, f1, f2]) * 1_000_000);
    DateTime::new(year, month, day, hour, minute, second, nanos).ok()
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
