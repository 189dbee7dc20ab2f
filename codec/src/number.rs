//! Numbers as the devices spell them.

use nom::{
    IResult, Parser,
    branch::alt,
    bytes::complete::take_while_m_n,
    character::complete::{digit0, digit1, one_of},
    combinator::{all_consuming, opt, recognize},
    multi::many1_count,
};

/// Up to this many digits, both the digits and their power of ten are exact in an `f64`,
/// so one division rounds just as `str::parse` does.
const EXACT_DIGITS: usize = 15;
const POWERS_OF_TEN: [f64; EXACT_DIGITS + 1] =
    [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
const GROUP_SEPARATORS: &str = " \u{a0}\u{202f}";

/// A finite number with a decimal point or comma, perhaps an exponent, and perhaps blanks between its thousands.
pub(crate) fn decimal(text: &str) -> Option<f64> {
    match leading_decimal(text.as_bytes()) {
        Some((number, [])) => Some(number),
        _ => any_decimal(text.trim()),
    }
}

/// A short number with no exponent at the start of `bytes`, and what follows it.
#[inline]
pub(crate) fn leading_decimal(bytes: &[u8]) -> Option<(f64, &[u8])> {
    let (sign, unsigned) = match bytes {
        [b'-', rest @ ..] => (-1.0, rest),
        _ => (1.0, bytes),
    };
    let mut digits = 0;
    let mut rest = push_digits(&mut digits, unsigned);
    let whole = unsigned.len() - rest.len();
    let mut places = 0;
    if let [b',' | b'.', fraction @ ..] = rest {
        rest = push_digits(&mut digits, fraction);
        places = fraction.len() - rest.len();
    }
    if whole == 0 || whole + places > EXACT_DIGITS {
        return None;
    }
    Some((sign * (digits as f64 / POWERS_OF_TEN.get(places)?), rest))
}

#[inline]
fn push_digits<'a>(number: &mut i64, mut bytes: &'a [u8]) -> &'a [u8] {
    while let [digit @ b'0'..=b'9', rest @ ..] = bytes {
        *number = number.wrapping_mul(10).wrapping_add(i64::from(digit - b'0'));
        bytes = rest;
    }
    bytes
}

fn any_decimal(text: &str) -> Option<f64> {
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
pub(crate) fn integer<T: TryFrom<i64>>(text: &str) -> Option<T> {
    let whole = text.trim().parse().ok().or_else(|| {
        let number = decimal(text)?;
        (number.fract() == 0.0 && number.abs() < 1e15).then_some(number as i64)
    })?;
    T::try_from(whole).ok()
}
