//! Finds the end of a JSON string that a device may have failed to escape.
//!
//! A quote ends the text only if the document can go on after it: with `,"key":` and a value, or with `}` and the next
//! element or the end of the list. Valid JSON always reads as it should.
//!
//! The text comes as one token for each quote in it. The bytes that decide about a quote are only looked at.

use std::mem;
use std::ops::ControlFlow::{self, Break, Continue};

use super::is_blank;
use crate::{ErrorKind, Limit};

/// What was read last.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Last {
    #[default]
    Text,
    Backslash,
    /// The quote that may end the text. All later states look past it.
    Quote,
    BeforeKey,
    KeyQuote,
    Key,
    KeyBackslash,
    KeyEnd,
    Colon,
    ElementEnd,
    BeforeElement,
    ListEnd,
    DocumentEnd,
}

/// The value of a member of an object in a list, or with `ends_at_brace` of any object.
#[derive(Debug, Default)]
pub(super) struct FreeText {
    /// Whether its object may end after it.
    pub(super) may_be_last: bool,
    /// `"}` ends it with no further look, because nothing may follow that brace for a long time.
    pub(super) ends_at_brace: bool,
    last: Last,
    /// Whether the quote follows a backslash. It ends the text only if the document cannot be JSON otherwise.
    is_escaped: bool,
    lookahead: usize,
    is_end: bool,
    /// The tokens before the last one.
    pub(super) start: Vec<u8>,
}

impl FreeText {
    pub(super) fn token_end(&mut self, bytes: &[u8]) -> Option<usize> {
        let mut at = 0;
        loop {
            if self.last == Last::Text {
                at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)?;
            }
            let byte = *bytes.get(at)?;
            at += 1;
            self.lookahead += usize::from(!matches!(self.last, Last::Text | Last::Backslash));
            if self.last == Last::Text || self.last == Last::Backslash {
                self.is_escaped = self.last == Last::Backslash;
            }
            match self.step(byte) {
                Continue(last) => self.last = last,
                Break(is_end) => {
                    self.is_end = is_end;
                    self.last = Last::Text;
                    return Some(at);
                }
            }
        }
    }

    /// Breaks with whether the quote ends the text.
    fn step(&self, byte: u8) -> ControlFlow<bool, Last> {
        use Last::*;
        Continue(match (self.last, byte) {
            (Text | Backslash, b'"') => Quote,
            (Text, b'\\') => Backslash,
            (Text | Backslash, _) => Text,
            // In JSON this key's quote would close the string, and no letter may follow that.
            (KeyQuote, _) if self.is_escaped && !byte.is_ascii_alphabetic() => return Break(false),
            (KeyQuote | Key, b'"') => KeyEnd,
            (KeyQuote | Key, b'\\') => KeyBackslash,
            (KeyQuote | Key | KeyBackslash, _) => Key,
            (last, _) if is_blank(byte) => last,
            (Quote, b',') => BeforeKey,
            (BeforeKey, b'"') => KeyQuote,
            (KeyEnd, b':') => Colon,
            (Colon, b'"' | b'{' | b'[' | b'-' | b'0'..=b'9' | b't' | b'f' | b'n') => return Break(true),
            (Quote, b'}') if self.ends_at_brace && !self.is_escaped => return Break(true),
            (Quote | DocumentEnd, b'}' | b']') if self.ends_at_brace && self.is_escaped => DocumentEnd,
            (DocumentEnd, b',') if self.ends_at_brace => BeforeElement,
            (BeforeElement, b'"') if self.ends_at_brace => KeyQuote,
            (Quote, b'}') if self.may_be_last => ElementEnd,
            (ElementEnd, b',') => BeforeElement,
            (ElementEnd, b']') => ListEnd,
            (BeforeElement, b'{' | b'[') | (ListEnd, b',' | b']' | b'}') if !self.is_escaped => return Break(true),
            (BeforeElement, b'{') | (ListEnd, b',') => BeforeKey,
            (ListEnd, b'}') | (DocumentEnd, 0) => DocumentEnd,
            _ => return Break(false),
        })
    }

    pub(super) fn take_lookahead(&mut self) -> usize {
        mem::take(&mut self.lookahead)
    }

    /// Decides about a quote that is still in doubt. Only now is `\"}]}` known to be the end of the document.
    pub(super) fn ends_with_input(&mut self) -> bool {
        let last = mem::take(&mut self.last);
        self.is_end = last == Last::DocumentEnd;
        !matches!(last, Last::Text | Last::Backslash)
    }

    /// Keeps a token, unless it is the last. Of that it gives what stands before the closing quote.
    pub(super) fn push<'a>(&mut self, token: &'a [u8]) -> Result<Option<&'a [u8]>, ErrorKind> {
        if self.start.len() + token.len() > Limit::Token.max() {
            return Err(ErrorKind::Limit(Limit::Token));
        }
        if self.is_end {
            return Ok(token.strip_suffix(b"\""));
        }
        self.start.extend_from_slice(token);
        Ok(None)
    }
}
