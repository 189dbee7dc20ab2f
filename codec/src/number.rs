//! Numbers as the devices spell them.

use std::hint::select_unpredictable;

use nom::{
    IResult, Parser,
    branch::alt,
    bytes::complete::take_while_m_n,
    character::complete::{digit0, digit1, one_of},
    combinator::{all_consuming, opt, recognize},
    multi::many1_count,
};

use crate::scan::trim;

/// Up to this many digits, both the digits and their power of ten are exact in an `f64`,
/// so one division rounds just as `str::parse` does.
const EXACT_DIGITS: usize = 15;
const POWERS_OF_TEN: [f64; EXACT_DIGITS + 1] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
const GROUP_SEPARATORS: &str = " \u{a0}\u{202f}";

/// A finite number with a decimal point or comma, perhaps an exponent, and perhaps blanks between its thousands.
#[inline]
pub(crate) fn decimal(text: &str) -> Option<f64> {
    short_decimal(text.as_bytes()).or_else(|| any_decimal(trim(text)))
}

/// A number with up to eight digits on either side of its mark, if `end` follows it, and its length.
///
/// It reads whole words, and so needs some bytes after the number. The sign and the lengths are as good as random,
/// so nothing branches on them.
#[inline(always)]
pub(crate) fn padded_decimal(bytes: &[u8], end: u8) -> Option<(f64, usize)> {
    let bytes: &[u8; 19] = bytes.first_chunk()?;
    let word = |at: usize| Some(u64::from_le_bytes(*bytes.get(at..)?.first_chunk()?));
    let negative = bytes[0] == b'-';
    let (whole, digits) = leading_digits(word(negative.into())?);
    let mark = usize::from(negative) + digits;
    let marked = matches!(bytes.get(mark)?, b',' | b'.');
    let (fraction, places) = leading_digits(select_unpredictable(marked, word(mark + 1)?, 0));
    let length = mark + usize::from(marked) + places;
    if digits == 0 || digits + places > EXACT_DIGITS || *bytes.get(length)? != end {
        return None;
    }
    let scale = POWERS_OF_TEN.get(places)?;
    Some((signed(negative, (f64::from(whole) * scale + f64::from(fraction)) / scale), length))
}

/// The value and the count of the digits that start a little-endian word.
#[inline(always)]
fn leading_digits(word: u64) -> (u32, usize) {
    const EACH_BYTE: u64 = u64::MAX / 0xff;
    let word = word ^ (EACH_BYTE * 0x30);
    // Adding 0x76 sets the top bit of a byte above 9.
    let others = (word.wrapping_add(EACH_BYTE * 0x76) | word) & (EACH_BYTE * 0x80);
    let count = others.trailing_zeros() / 8;
    // In two steps, since a shift by all 64 bits would need a branch.
    let digits = word << (32 - 4 * count) << (32 - 4 * count);
    // Each product joins neighbours: digits into pairs, pairs into fours, and those into the whole.
    let pairs = (digits.wrapping_mul((10 << 8) + 1) >> 8) & 0x00ff_00ff_00ff_00ff;
    let fours = (pairs.wrapping_mul((100 << 16) + 1) >> 16) & 0x0000_ffff_0000_ffff;
    ((fours.wrapping_mul((10_000 << 32) + 1) >> 32) as u32, count as usize)
}

#[inline(always)]
fn signed(negative: bool, magnitude: f64) -> f64 {
    f64::from_bits(magnitude.to_bits() | (u64::from(negative) << 63))
}

/// A number with no exponent, and few enough digits to be exact.
#[inline]
fn short_decimal(bytes: &[u8]) -> Option<f64> {
    let unsigned = bytes.strip_prefix(b"-").unwrap_or(bytes);
    let mut digits = 0;
    let mut rest = push_digits(&mut digits, unsigned);
    let whole = unsigned.len() - rest.len();
    let mut places = 0;
    if let [b',' | b'.', fraction @ ..] = rest {
        rest = push_digits(&mut digits, fraction);
        places = fraction.len() - rest.len();
    }
    if whole == 0 || whole + places > EXACT_DIGITS || !rest.is_empty() {
        return None;
    }
    Some(signed(unsigned.len() < bytes.len(), digits as f64 / POWERS_OF_TEN.get(places)?))
}

/// Appends the digits that start `bytes` to `number`, which wraps, and returns what follows them.
#[inline]
pub(crate) fn push_digits<'a>(number: &mut i64, mut bytes: &'a [u8]) -> &'a [u8] {
    while let [digit @ b'0'..=b'9', rest @ ..] = bytes {
        *number = number.wrapping_mul(10).wrapping_add(i64::from(digit - b'0'));
        bytes = rest;
    }
    bytes
}

fn any_decimal(text: &str) -> Option<f64> {
    // Words and durations are turned away at a glance.
    text.as_bytes().last().filter(|last| last.is_ascii())?;
    all_consuming(spelling).parse(text).ok()?;
    let mut on_stack = [0; 40];
    let mut on_heap;
    let buffer = match on_stack.get_mut(..text.len()) {
        Some(buffer) => buffer,
        None => {
            on_heap = vec![0; text.len()];
            &mut on_heap
        }
    };
    let mut length = 0;
    for (place, byte) in buffer.iter_mut().zip(text.bytes().filter(u8::is_ascii_graphic)) {
        *place = if byte == b',' { b'.' } else { byte };
        length += 1;
    }
    let number: f64 = str::from_utf8(buffer.get(..length)?).ok()?.parse().ok()?;
    number.is_finite().then_some(number)
}

fn spelling(text: &str) -> IResult<&str, &str, ()> {
    let digits = |least| take_while_m_n(least, 3, |c: char| c.is_ascii_digit());
    let grouped = recognize((digits(1), many1_count((one_of(GROUP_SEPARATORS), digits(3)))));
    recognize((
        opt(one_of("+-")),
        alt((grouped, digit0)),
        opt((one_of(".,"), digit0)),
        opt((one_of("eE"), opt(one_of("+-")), digit1)),
    ))
    .parse(text)
}

/// A whole number that fits `T`, also when it is written as `4.0` or `4e0`.
#[inline]
pub(crate) fn integer<T: TryFrom<i64>>(text: &str) -> Option<T> {
    T::try_from(text.parse().ok().or_else(|| any_integer(text))?).ok()
}

fn any_integer(text: &str) -> Option<i64> {
    text.trim().parse().ok().or_else(|| {
        let number = decimal(text)?;
        (number.fract() == 0.0 && number.abs() < 1e15).then_some(number as i64)
    })
}
