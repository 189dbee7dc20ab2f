//! The fast path: a pipe and its tags, spelt as the device spells them.

use jiff::civil::DateTime;

use super::{Pipe, item::RawTag};
use crate::{
    number,
    scan::{Cursor, Miss, xml::plain_text},
    time,
};

/// The elements that [`pipe_start`] opens and [`pipe_end`] closes.
pub(super) const PIPE_ELEMENTS: &[&str] = &["Pipes", "TagList"];

#[inline(always)]
pub(super) fn pipe_start(cursor: &mut Cursor<'_>) -> Result<Pipe, Miss> {
    cursor.skip_blanks();
    let number = attribute(cursor, b"<Pipes PipeNumber=\"")?.ok_or(Miss::Unusual)?;
    cursor.require(b">")?;
    cursor.require_after_blanks(b"<TagList>")?;
    number.parse().ok().and_then(|number| Pipe::new(number).ok()).ok_or(Miss::Unusual)
}

#[inline(always)]
pub(super) fn pipe_end(cursor: &mut Cursor<'_>) -> Result<(), Miss> {
    cursor.require(b"</TagList>")?;
    cursor.require_after_blanks(b"</Pipes>")
}

/// A `Tags` element, if one comes next.
#[inline(always)]
pub(super) fn tag<'a>(cursor: &mut Cursor<'a>) -> Result<Option<RawTag<'a>>, Miss> {
    cursor.eat(b"\r\n")?;
    cursor.skip_blanks();
    let Some(name) = attribute(cursor, b"<Tags TagName=\"")? else { return Ok(None) };
    let comment = attribute(cursor, b" Comment=\"")?;
    let measure = attribute(cursor, b" Measure=\"")?;
    let time = time_stamp(cursor)?;
    if !cursor.eat(b">\r\n <Value>")? {
        cursor.require(b">")?;
        cursor.require_after_blanks(b"<Value>")?;
    }
    // Digits are read quickest here, where there are bytes to spare after them.
    let (number, text) = match number::padded_decimal(cursor.rest, b'<') {
        Some((number, length)) => (Some(number), cursor.pass(length)?),
        None => (None, content(cursor)?),
    };
    cursor.require_after_blanks(b"</Value>")?;
    let mut code = None;
    if !cursor.eat(b"</Tags>")? {
        if cursor.eat_after_blanks(b"<ValueInt>")? {
            code = Some(content(cursor)?);
            cursor.require_after_blanks(b"</ValueInt>")?;
        }
        cursor.require_after_blanks(b"</Tags>")?;
    }
    Ok(Some(RawTag { name, comment, measure, header: None, time, text, number, code }))
}

/// The value of an attribute, if its `start` comes next.
#[inline(always)]
fn attribute<'a, const N: usize>(cursor: &mut Cursor<'a>, start: &[u8; N]) -> Result<Option<&'a str>, Miss> {
    if !cursor.eat(start)? {
        return Ok(None);
    }
    let value = plain_text(cursor)?;
    cursor.require(b"\"")?;
    Ok(Some(value))
}

/// A time stamp, if one comes next. Its length is fixed, so there is no need to look for its end.
#[inline(always)]
fn time_stamp(cursor: &mut Cursor<'_>) -> Result<Option<DateTime>, Miss> {
    if !cursor.eat(b" TimeStamp=\"")? {
        return Ok(None);
    }
    if let Some((stamp, [b'"', rest @ ..])) = cursor.rest.split_first_chunk()
        && let Some(time) = time::full_width(stamp)
    {
        cursor.rest = rest;
        return Ok(Some(time));
    }
    Ok(attribute(cursor, b"")?.and_then(time::date_time))
}

/// One line of text.
#[inline(always)]
fn content<'a>(cursor: &mut Cursor<'a>) -> Result<&'a str, Miss> {
    cursor.skip_blanks();
    plain_text(cursor)
}
