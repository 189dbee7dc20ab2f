//! What can go wrong with a reply or a request.

use std::fmt;

/// A reply that cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("at byte {offset}{}: {kind}", line.map(|line| format!(", line {line}")).unwrap_or_default())]
pub struct Error {
    offset: u64,
    line: Option<u32>,
    kind: ErrorKind,
}

impl Error {
    pub(crate) fn new(offset: u64, kind: ErrorKind) -> Self {
        Self { offset, line: None, kind }
    }

    pub(crate) fn on_line(self, line: u32) -> Self {
        Self { line: Some(line), ..self }
    }

    /// In a format that is made of lines: that of the fault, counted from 1 at the start of the document in its wrapping.
    pub fn line(&self) -> Option<u32> {
        self.line
    }

    /// Where the fault is, counted from 0 at the first byte fed.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// What the fault is.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}

/// The kinds of [`Error`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ErrorKind {
    /// Something else stands where this was expected.
    #[error("expected {0}")]
    Expected(&'static str),
    /// The input ends where this was expected.
    #[error("the input is cut short, expected {0}")]
    Truncated(&'static str),
    /// The input is past a limit.
    #[error("past the limit of {0}")]
    Limit(Limit),
}

/// A bound on what a decoder accepts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Limit {
    /// Bytes in a reply, or in one event of a stream. A stream itself has no limit.
    Reply,
    /// Bytes in one string, number, tag, comment or run of text.
    Token,
    /// Levels of nesting.
    Depth,
}

impl Limit {
    /// The most that is accepted.
    pub const fn max(self) -> usize {
        match self {
            Self::Reply => 16 << 20,
            Self::Token => 64 << 10,
            Self::Depth => 32,
        }
    }
}

impl fmt::Display for Limit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Reply => write!(f, "{} MiB a reply", self.max() >> 20),
            Self::Token => write!(f, "{} KiB a token", self.max() >> 10),
            Self::Depth => write!(f, "nesting depth {}", self.max()),
        }
    }
}

/// A request that the device would refuse or misread.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{subject} must be {rule}")]
pub struct InvalidRequest {
    subject: &'static str,
    rule: String,
}

impl InvalidRequest {
    pub(crate) fn new(subject: &'static str, rule: impl fmt::Display) -> Self {
        let rule = rule.to_string();
        Self { subject, rule }
    }

    pub(crate) fn unless(valid: bool, subject: &'static str, rule: impl fmt::Display) -> Result<(), Self> {
        if valid { Ok(()) } else { Err(Self::new(subject, rule)) }
    }
}
