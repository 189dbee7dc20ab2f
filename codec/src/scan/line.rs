//! Plain text, a line at a time, with CRLF, LF or CR between the lines.

use std::{borrow::Cow, mem};

use super::{Syntax, text::Charset};

#[derive(Debug, Default)]
pub(crate) struct Scanner;

impl Syntax for Scanner {
    fn token_end(&mut self, bytes: &[u8]) -> Option<usize> {
        memchr::memchr2(b'\r', b'\n', bytes).map(|at| at + 1)
    }

    fn is_complete(&self) -> bool {
        false
    }

    fn expected(&self) -> &'static str {
        "a line"
    }
}

/// Turns the scanner's tokens into text. It stands apart, since the last line may come with no token to end it.
#[derive(Debug, Default)]
pub(crate) struct Lines {
    charset: Charset,
    after_return: bool,
}

impl Lines {
    /// `None` for the second half of a CRLF.
    pub(crate) fn text<'a>(&mut self, token: &'a [u8]) -> Option<Cow<'a, str>> {
        let after_return = mem::replace(&mut self.after_return, token.ends_with(b"\r"));
        (!after_return || token != b"\n").then(|| self.charset.decode(token))
    }
}
