//! Server-sent events, a line at a time.

use nom::{
    IResult, Parser, bytes::complete::take_till, character::complete::char, combinator::opt, sequence::terminated,
};

use super::Syntax;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Line<'a> {
    /// The type of the current event.
    Name(&'a [u8]),
    /// One line of its data, which starts `at` bytes into the token.
    Data { data: &'a [u8], at: usize },
    /// The empty line that ends it.
    Dispatch,
    /// A comment, or a field that has no bearing on the data.
    Other,
}

#[derive(Debug, Default)]
pub(crate) struct Scanner {
    /// A line is acted on at its CR, with no wait for an LF that may never come.
    after_cr: bool,
}

impl Syntax for Scanner {
    const ENDLESS: bool = true;

    fn token_end(&mut self, bytes: &[u8]) -> Option<usize> {
        memchr::memchr2(b'\r', b'\n', bytes).map(|at| at + 1)
    }

    fn is_complete(&self) -> bool {
        false
    }

    fn expected(&self) -> &'static str {
        "the rest of an event"
    }
}

impl Scanner {
    /// Reads one token: a line and the byte that ends it.
    pub(crate) fn token<'a>(&mut self, token: &'a [u8]) -> Line<'a> {
        let after_cr = std::mem::replace(&mut self.after_cr, token.ends_with(b"\r"));
        match token {
            b"\n" if after_cr => Line::Other,
            [] | [_] => Line::Dispatch,
            [line @ .., _] => Line::parse(line),
        }
    }
}

impl<'a> Line<'a> {
    /// Reads a line that is not empty.
    pub(crate) fn parse(line: &'a [u8]) -> Self {
        match field(line) {
            Ok((name, b"event")) => Self::Name(name),
            Ok((data, b"data")) => Self::Data { data, at: line.len() - data.len() },
            _ => Self::Other,
        }
    }
}

/// Gives a field's name, and leaves its value.
fn field(line: &[u8]) -> IResult<&[u8], &[u8], ()> {
    terminated(take_till(|byte| byte == b':'), opt((char(':'), opt(char(' '))))).parse(line)
}
