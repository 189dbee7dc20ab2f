//! Turns pieces of any size into whole tokens, and keeps the offset and the limits.

use std::mem;

use super::{Miss, Run, Stretch, plain::WINDOW, text::Charset};
use crate::{Error, ErrorKind, Limit, Progress};

/// How much of a piece is copied in the hope of finishing an item that was cut.
const JOINT: usize = 256;

/// The lexical side of a format.
pub(crate) trait Syntax {
    /// Whether the input is a stream, which has no limit of size.
    const ENDLESS: bool = false;

    /// Goes on through the current token, or starts one, and tells how many of `bytes` finish it.
    /// That is 0 only for a token that was started earlier. `bytes` is not empty.
    fn token_end(&mut self, bytes: &[u8]) -> Option<usize>;

    /// How many bytes at the end of the token just finished were only looked at. They are read again.
    fn take_lookahead(&mut self) -> usize {
        0
    }

    /// Finishes the current token, if the end of the input does that.
    fn ends_with_input(&mut self) -> bool {
        false
    }

    /// Whether the document has ended.
    fn is_complete(&self) -> bool;

    /// The encoding, by what has been read so far.
    fn charset(&self) -> Charset {
        Charset::default()
    }

    /// What has to come next, for an error message.
    fn expected(&self) -> &'static str;
}

/// The protocol's side.
pub(crate) trait Consumer<S> {
    /// Whether there is a fast path.
    const PLAIN: bool = false;

    /// Takes items for as long as they are spelt the usual way.
    fn plain(&mut self, _syntax: &mut S, _stretch: Stretch<'_>) -> Run {
        Run::NONE
    }

    /// Takes one whole token.
    fn token(&mut self, syntax: &mut S, token: &[u8]) -> Result<(), Fault>;
}

/// An error inside a token.
#[derive(Debug)]
pub(crate) struct Fault {
    at: usize,
    kind: ErrorKind,
}

impl Fault {
    /// `what` was expected where only `rest` of `token` is left.
    pub(super) fn expected(what: &'static str, token: &[u8], rest: &[u8]) -> Self {
        let at = token.len().saturating_sub(rest.len());
        Self { at, kind: ErrorKind::Expected(what) }
    }

    /// The same fault, counted from `bytes` earlier.
    pub(crate) fn after(self, bytes: usize) -> Self {
        Self { at: self.at + bytes, ..self }
    }
}

impl From<ErrorKind> for Fault {
    fn from(kind: ErrorKind) -> Self {
        Self { at: 0, kind }
    }
}

/// Takes a byte order mark off the start of the input.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Bom {
    matched: usize,
}

impl Bom {
    const UTF8: &[u8] = b"\xef\xbb\xbf";
    const PASSED: Self = Self { matched: Self::UTF8.len() };

    pub(crate) fn strip<'a>(&mut self, mut piece: &'a [u8]) -> Result<&'a [u8], Error> {
        while let (Some(wanted), [byte, rest @ ..]) = (Self::UTF8.get(self.matched), piece) {
            if byte == wanted {
                self.matched += 1;
                piece = rest;
            } else if self.matched == 0 && *byte < 0xfe {
                *self = Self::PASSED;
            } else {
                let expected = "a reply in UTF-8 or Windows-1251, not UTF-16 or binary data";
                return Err(Error::new(0, ErrorKind::Expected(expected)));
            }
        }
        Ok(piece)
    }
}

/// Drives a [`Consumer`] through one document.
#[derive(Debug, Default)]
pub(crate) struct Reader<S> {
    syntax: S,
    bom: Bom,
    /// The start of a token that the last piece did not finish.
    cut_token: Vec<u8>,
    /// Stands in for `cut_token` while the lookahead in that is read again.
    spare: Vec<u8>,
    /// The start of a usual item that the last piece did not finish. The syntax has not seen it.
    cut_item: String,
    /// What follows `cut_item`, if the piece ended inside a character.
    cut_character: Vec<u8>,
    /// The offset of the first byte that the consumer has not taken.
    offset: u64,
    size: u64,
    grammar_only: bool,
    error: Option<Error>,
}

impl<S: Syntax> Reader<S> {
    pub(crate) fn new(syntax: S) -> Self {
        Self {
            syntax,
            bom: Bom::default(),
            cut_token: Vec::new(),
            spare: Vec::new(),
            cut_item: String::new(),
            cut_character: Vec::new(),
            offset: 0,
            size: 0,
            grammar_only: false,
            error: None,
        }
    }

    /// How many bytes were fed.
    pub(crate) fn size(&self) -> u64 {
        self.size
    }

    pub(crate) fn turn_fast_path_off(&mut self) {
        self.grammar_only = true;
    }

    pub(crate) fn feed(&mut self, piece: &[u8], consumer: &mut impl Consumer<S>) -> Result<Progress, Error> {
        if self.error.is_none() {
            self.error = self.read_within_limit(piece, consumer).err();
        }
        // A caller may stop at the document's end, so what follows it must not matter before `finish`.
        if self.syntax.is_complete() {
            return Ok(Progress::Complete);
        }
        self.error.clone().map_or(Ok(Progress::NeedMore), Err)
    }

    pub(crate) fn finish(&mut self, consumer: &mut impl Consumer<S>) -> Result<(), Error> {
        if self.error.is_none() {
            self.error = self.end(consumer).err();
        }
        self.error.clone().map_or(Ok(()), Err)
    }

    /// Ends a stream, which no token does: `end` judges what is left of the last one.
    pub(crate) fn finish_stream(&mut self, end: impl FnOnce(&[u8]) -> Result<(), Fault>) -> Result<(), Error> {
        if self.error.is_none() {
            let fault = end(&mem::take(&mut self.cut_token)).err();
            self.error = fault.map(|fault| Error::new(self.offset + fault.at as u64, fault.kind));
        }
        self.error.clone().map_or(Ok(()), Err)
    }

    fn end(&mut self, consumer: &mut impl Consumer<S>) -> Result<(), Error> {
        self.give_up_cut_item(consumer)?;
        while self.syntax.ends_with_input() {
            self.take_cut_token(consumer)?;
        }
        if self.syntax.is_complete() && self.cut_token.is_empty() {
            return Ok(());
        }
        Err(Error::new(self.size, ErrorKind::Truncated(self.syntax.expected())))
    }

    fn read_within_limit<C: Consumer<S>>(&mut self, piece: &[u8], consumer: &mut C) -> Result<(), Error> {
        let room = (Limit::Reply.max() as u64).saturating_sub(self.size);
        let allowed = if S::ENDLESS { piece } else { first(piece, room as usize) };
        self.size += allowed.len() as u64;
        let input = self.bom.strip(allowed)?;
        self.offset += (allowed.len() - input.len()) as u64;
        if C::PLAIN && !self.grammar_only {
            self.read(input, consumer)?;
        } else {
            self.read_tokens(input, consumer)?;
        }
        if allowed.len() == piece.len() {
            return Ok(());
        }
        self.give_up_cut_item(consumer)?;
        Err(Error::new(self.size, ErrorKind::Limit(Limit::Reply)))
    }

    /// Gives the fast path one more try at an item that was cut. With only one, tiny pieces cause no rescanning.
    ///
    /// Returns the rest of `input`, and the start of that which is known to be text. The joint is put together from
    /// valid text, so that a piece is validated in one go.
    fn join_cut_item<'a>(
        &mut self,
        input: &'a [u8],
        consumer: &mut impl Consumer<S>,
    ) -> Result<(&'a [u8], &'a str), Error> {
        if input.is_empty() || (self.cut_item.is_empty() && self.cut_character.is_empty()) {
            return Ok((input, ""));
        }
        let input = self.mend_cut_character(input);
        if self.cut_character.is_empty() {
            let held = self.cut_item.len();
            let text = self.syntax.charset().plain_start(input);
            self.cut_item.push_str(text.get(..text.floor_char_boundary(JOINT)).unwrap_or_default());
            let joint = Stretch { text: &self.cut_item, limit: held };
            if let Run { length: length @ 1.., .. } = consumer.plain(&mut self.syntax, joint) {
                self.cut_item.clear();
                self.offset += length as u64;
                let taken = length.saturating_sub(held);
                return Ok((after(input, taken), text.get(taken..).unwrap_or_default()));
            }
            self.cut_item.truncate(held);
        }
        self.give_up_cut_item(consumer)?;
        Ok((input, ""))
    }

    /// Moves a cut character to the cut item, if `input` finishes it. Returns the rest of `input`.
    fn mend_cut_character<'a>(&mut self, input: &'a [u8]) -> &'a [u8] {
        let Some(lead) = self.cut_character.first() else { return input };
        let held = self.cut_character.len();
        // The first byte of a character tells its length.
        let missing = (lead.leading_ones() as usize).saturating_sub(held);
        self.cut_character.extend(first(input, missing));
        let character = self.syntax.charset().plain_start(&self.cut_character);
        if character.len() < self.cut_character.len() {
            self.cut_character.truncate(held);
            return input;
        }
        self.cut_item.push_str(character);
        self.cut_character.clear();
        after(input, missing)
    }

    fn give_up_cut_item(&mut self, consumer: &mut impl Consumer<S>) -> Result<(), Error> {
        let (mut item, mut character) = (mem::take(&mut self.cut_item), mem::take(&mut self.cut_character));
        let outcome = self.read_tokens(item.as_bytes(), consumer).and_then(|()| self.read_tokens(&character, consumer));
        item.clear();
        character.clear();
        (self.cut_item, self.cut_character) = (item, character);
        outcome
    }

    /// Reads with the fast path, and gives the grammar a token whenever that declines.
    fn read(&mut self, input: &[u8], consumer: &mut impl Consumer<S>) -> Result<(), Error> {
        // `text` is the start of `input` that is known to be valid, so that it is not validated again.
        let (mut input, mut text) = self.join_cut_item(input, consumer)?;
        while !input.is_empty() {
            let (before, charset) = (input.len(), self.syntax.charset());
            if self.cut_token.is_empty() {
                if text.is_empty() {
                    text = charset.plain_start(input);
                }
                let Run { length, miss } = consumer.plain(&mut self.syntax, Stretch { text, limit: usize::MAX });
                self.offset += length as u64;
                input = after(input, length);
                let item = text.get(length..).unwrap_or_default();
                let character = after(input, item.len());
                if miss == Miss::Cut && input.len() < WINDOW && (character.is_empty() || is_cut_character(character)) {
                    self.cut_item.reserve(WINDOW + JOINT);
                    self.cut_item.push_str(item);
                    self.cut_character.extend(character);
                    break;
                }
            }
            if !input.is_empty() {
                input = self.read_token(input, consumer)?;
            }
            text = text.get(before - input.len()..).filter(|_| self.syntax.charset() == charset).unwrap_or_default();
        }
        Ok(())
    }

    fn read_tokens(&mut self, mut input: &[u8], consumer: &mut impl Consumer<S>) -> Result<(), Error> {
        while !input.is_empty() {
            input = self.read_token(input, consumer)?;
        }
        Ok(())
    }

    fn read_token<'a>(&mut self, input: &'a [u8], consumer: &mut impl Consumer<S>) -> Result<&'a [u8], Error> {
        let room = Limit::Token.max() - self.cut_token.len();
        let end = self.syntax.token_end(first(input, room + 1));
        let mut token = first(input, end.unwrap_or(input.len()));
        if token.len() > room {
            return Err(Error::new(self.offset, ErrorKind::Limit(Limit::Token)));
        }
        if end.is_none() || !self.cut_token.is_empty() {
            self.cut_token.extend_from_slice(token);
            if end.is_some() {
                self.take_cut_token(consumer)?;
            }
        } else {
            token = self.take_token(token, consumer)?;
        }
        Ok(after(input, token.len()))
    }

    /// Gives the consumer the token that starts `bytes`, and returns it.
    #[inline]
    fn take_token<'a>(&mut self, bytes: &'a [u8], consumer: &mut impl Consumer<S>) -> Result<&'a [u8], Error> {
        let token = first(bytes, bytes.len().saturating_sub(self.syntax.take_lookahead()));
        consumer
            .token(&mut self.syntax, token)
            .map_err(|fault| Error::new(self.offset + fault.at as u64, fault.kind))?;
        self.offset += token.len() as u64;
        Ok(token)
    }

    fn take_cut_token(&mut self, consumer: &mut impl Consumer<S>) -> Result<(), Error> {
        let mut held = mem::replace(&mut self.cut_token, mem::take(&mut self.spare));
        let token = self.take_token(&held, consumer)?;
        self.read_tokens(after(&held, token.len()), consumer)?;
        // The lookahead may end inside a token. That moves to the usual buffer, which has grown to its size.
        held.clear();
        held.append(&mut self.cut_token);
        self.spare = mem::replace(&mut self.cut_token, held);
        Ok(())
    }
}

/// Whether `bytes` may be the start of a UTF-8 character, and no more.
#[inline]
fn is_cut_character(bytes: &[u8]) -> bool {
    matches!(bytes, [0xc0..=0xff] | [0xe0..=0xff, 0x80..=0xbf] | [0xf0..=0xff, 0x80..=0xbf, 0x80..=0xbf])
}

#[inline]
fn first(bytes: &[u8], count: usize) -> &[u8] {
    bytes.get(..count).unwrap_or(bytes)
}

#[inline]
fn after(bytes: &[u8], count: usize) -> &[u8] {
    bytes.get(count..).unwrap_or_default()
}
