//! The fast path: one `Tags` element, spelt as the device spells it.

use std::ops::Range;

use super::item::RawTag;
use crate::scan::{Cursor, Miss, xml::Scanner};

/// The element at the start of `input`, and its length.
#[inline]
pub(super) fn tag<'a>(scanner: &Scanner, input: &'a [u8]) -> Result<(RawTag<'a>, usize), Miss> {
    let cursor = &mut Cursor::new(input);
    cursor.skip_blanks();
    let name = field(cursor, b"<Tags TagName=\"", b'"')?.ok_or(Miss::Unusual)?;
    let comment = field(cursor, b" Comment=\"", b'"')?;
    let measure = field(cursor, b" Measure=\"", b'"')?;
    let time = field(cursor, b" TimeStamp=\"", b'"')?;
    let attributes = name.start..cursor.position();
    cursor.require(b">")?;
    cursor.skip_blanks();
    let text = field(cursor, b"<Value>", b'<')?.ok_or(Miss::Unusual)?;
    cursor.require(b"/Value>")?;
    cursor.skip_blanks();
    let code = field(cursor, b"<ValueInt>", b'<')?;
    if code.is_some() {
        cursor.require(b"/ValueInt>")?;
        cursor.skip_blanks();
    }
    cursor.require(b"</Tags>")?;

    let element = scanner.plain_text(cursor.passed())?;
    let part = |range| element.get(range).unwrap_or_default();
    let text = part(text).trim_ascii();
    if needs_grammar(part(attributes)) || needs_grammar(text) {
        return Err(Miss::Unusual);
    }
    let tag = RawTag {
        name: part(name),
        comment: comment.map(part),
        measure: measure.map(part),
        header: None,
        time: time.map(part),
        text,
        code: code.map(part),
    };
    Ok((tag, element.len()))
}

/// Where the text between `start` and `end` is, if `start` comes next.
#[inline]
fn field<const N: usize>(cursor: &mut Cursor<'_>, start: &[u8; N], end: u8) -> Result<Option<Range<usize>>, Miss> {
    if !cursor.eat(start)? {
        return Ok(None);
    }
    let from = cursor.position();
    Ok(Some(from..from + cursor.until(end, b'&')?.len()))
}

/// Whether there is anything that XML normalises or forbids. With no early exit, the loop is vectorised.
#[inline]
fn needs_grammar(text: &str) -> bool {
    text.bytes().fold(false, |found, byte| found | (byte < b' ') | (byte == b'<'))
}
