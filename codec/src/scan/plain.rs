//! What the fast paths are made of.

use super::is_blank;

/// Why a fast path declined. It is never an error: the grammar has the last word.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Miss {
    /// The input ends inside what may be a usual item, and nothing in it is finished.
    Cut,
    Unusual,
}

/// A place in the input of a fast path.
#[derive(Debug)]
pub(crate) struct Cursor<'a> {
    input: &'a [u8],
    pub(crate) rest: &'a [u8],
}

impl<'a> Cursor<'a> {
    #[inline]
    pub(crate) fn new(input: &'a [u8]) -> Self {
        Self { input, rest: input }
    }

    #[inline]
    pub(crate) fn position(&self) -> usize {
        self.input.len() - self.rest.len()
    }

    /// All that has been passed.
    #[inline]
    pub(crate) fn passed(&self) -> &'a [u8] {
        self.input.get(..self.position()).unwrap_or_default()
    }

    /// Passes `literal` if it comes next.
    #[inline]
    pub(crate) fn eat<const N: usize>(&mut self, literal: &[u8; N]) -> Result<bool, Miss> {
        match self.rest.split_first_chunk() {
            Some((next, rest)) if next == literal => {
                self.rest = rest;
                Ok(true)
            }
            None if literal.starts_with(self.rest) => Err(Miss::Cut),
            _ => Ok(false),
        }
    }

    #[inline]
    pub(crate) fn require<const N: usize>(&mut self, literal: &[u8; N]) -> Result<(), Miss> {
        self.eat(literal)?.then_some(()).ok_or(Miss::Unusual)
    }

    #[inline]
    pub(crate) fn skip_blanks(&mut self) {
        self.take_while(is_blank);
    }

    #[inline]
    pub(crate) fn take_while(&mut self, wanted: impl Fn(u8) -> bool) -> &'a [u8] {
        let length = self.rest.iter().take_while(|&&byte| wanted(byte)).count();
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    /// Passes the bytes up to `end`, and `end` too. An `escape` among them is unusual.
    #[inline]
    pub(crate) fn until(&mut self, end: u8, escape: u8) -> Result<&'a [u8], Miss> {
        let length = memchr::memchr2(end, escape, self.rest).ok_or(Miss::Cut)?;
        match self.rest.split_at(length) {
            (taken, [found, rest @ ..]) if *found == end => {
                self.rest = rest;
                Ok(taken)
            }
            _ => Err(Miss::Unusual),
        }
    }
}
