//! What the fast paths are made of.

use super::is_blank;

/// The longest item that a fast path is shown. It bounds the work that is wasted when the path declines.
pub(super) const WINDOW: usize = 512;

/// Why a fast path declined. It is never an error: the grammar has the last word.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Miss {
    /// The input ends inside what may be a usual item, and nothing in it is finished.
    Cut,
    Unusual,
}

/// Valid text that is offered to a fast path.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Stretch<'a> {
    pub(super) text: &'a str,
    /// No item is started at this byte or after it.
    pub(super) limit: usize,
}

/// How many bytes a fast path took, and why it took no more.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Run {
    pub(super) length: usize,
    pub(super) miss: Miss,
}

impl Run {
    pub(crate) const NONE: Self = Self { length: 0, miss: Miss::Unusual };
}

impl<'a> Stretch<'a> {
    /// Takes one `item` after another. When that declines, it must have changed nothing but the cursor.
    ///
    /// This is the hot loop. Each kind of item gets a copy of its own, with all the cursor's steps inlined,
    /// so that the cursor stays in registers.
    #[inline(never)]
    pub(crate) fn take(self, mut item: impl FnMut(&mut Cursor<'a>) -> Result<(), Miss>) -> Run {
        let Self { text, limit } = self;
        let mut length = 0;
        while let Some(rest) = text.as_bytes().get(length..).filter(|_| length < limit) {
            let mut cursor = Cursor { text, rest: rest.get(..WINDOW).unwrap_or(rest) };
            if let Err(miss) = item(&mut cursor) {
                return Run { length, miss };
            }
            length = cursor.position();
        }
        Run { length, miss: Miss::Unusual }
    }
}

/// A place in a [`Stretch`].
#[derive(Debug, Clone, Copy)]
pub(crate) struct Cursor<'a> {
    text: &'a str,
    pub(crate) rest: &'a [u8],
}

impl<'a> Cursor<'a> {
    #[inline(always)]
    fn position(&self) -> usize {
        self.rest.as_ptr().addr().wrapping_sub(self.text.as_ptr().addr())
    }

    /// Passes `literal` if it comes next.
    #[inline(always)]
    pub(crate) fn eat<const N: usize>(&mut self, literal: &[u8; N]) -> Result<bool, Miss> {
        match self.rest.split_first_chunk() {
            Some((next, rest)) if next == literal => {
                self.rest = rest;
                Ok(true)
            }
            None if is_start_of(literal, self.rest) => Err(Miss::Cut),
            _ => Ok(false),
        }
    }

    #[inline(always)]
    pub(crate) fn require<const N: usize>(&mut self, literal: &[u8; N]) -> Result<(), Miss> {
        self.eat(literal)?.then_some(()).ok_or(Miss::Unusual)
    }

    #[inline(always)]
    pub(crate) fn eat_after_blanks<const N: usize>(&mut self, literal: &[u8; N]) -> Result<bool, Miss> {
        self.skip_blanks();
        self.eat(literal)
    }

    /// Quickest when there are none.
    #[inline(always)]
    pub(crate) fn require_after_blanks<const N: usize>(&mut self, literal: &[u8; N]) -> Result<(), Miss> {
        if self.eat(literal)? {
            return Ok(());
        }
        self.skip_blanks();
        self.require(literal)
    }

    #[inline(always)]
    pub(crate) fn skip_blanks(&mut self) {
        while let [byte, rest @ ..] = self.rest
            && is_blank(*byte)
        {
            self.rest = rest;
        }
    }

    /// Passes a text of `length` bytes.
    #[inline(always)]
    pub(crate) fn pass(&mut self, length: usize) -> Result<&'a str, Miss> {
        let start = self.position();
        self.rest = self.rest.get(length..).ok_or(Miss::Cut)?;
        self.text.get(start..start + length).ok_or(Miss::Unusual)
    }
}

/// Kept out of line, since it is asked once a piece and would be copied into every step.
#[cold]
#[inline(never)]
fn is_start_of(literal: &[u8], rest: &[u8]) -> bool {
    literal.starts_with(rest)
}
