//! Character sets, and the text of an unfinished item.

use std::{borrow::Cow, ops::Range};

use crate::{ErrorKind, Limit};

/// The encoding of one document. It is judged a whole token at a time, so cutting cannot sway it.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Charset {
    #[default]
    Utf8,
    /// Kept for the rest of the document, because a short text in it, such as `Т°`, can pass for UTF-8.
    Windows1251,
}

impl Charset {
    pub(super) fn decode<'a>(&mut self, bytes: &'a [u8]) -> Cow<'a, str> {
        if (*self == Self::Utf8 || bytes.is_ascii())
            && let Some(text) = utf8(bytes)
        {
            return Cow::Borrowed(text);
        }
        match letters_before_cut(bytes).filter(|_| *self == Self::Utf8) {
            None => *self = Self::Windows1251,
            // This proves neither: `Т°С` in Windows-1251 looks like a letter and a half.
            Some(0 | 1) => {}
            Some(_) => return String::from_utf8_lossy(bytes),
        }
        encoding_rs::WINDOWS_1251.decode_without_bom_handling(bytes).0
    }

    /// As much of the start of `bytes` as needs no re-encoding.
    pub(super) fn plain_start(self, bytes: &[u8]) -> &str {
        let length = match self {
            Self::Utf8 => match simdutf8::compat::from_utf8(bytes) {
                Ok(text) => return text,
                Err(error) => error.valid_up_to(),
            },
            Self::Windows1251 => encoding_rs::Encoding::ascii_valid_up_to(bytes),
        };
        bytes.get(..length).and_then(utf8).unwrap_or_default()
    }
}

fn utf8(bytes: &[u8]) -> Option<&str> {
    simdutf8::basic::from_utf8(bytes).ok()
}

/// Counts the Russian letters of UTF-8 that ends in half a character, as a field of a fixed size leaves it.
fn letters_before_cut(bytes: &[u8]) -> Option<usize> {
    let cut = std::str::from_utf8(bytes).err().filter(|error| error.error_len().is_none())?;
    Some(bytes.iter().take(cut.valid_up_to()).filter(|&lead| lead & 0xfe == 0xd0).count())
}

/// `str::trim`, which decodes no character if the text has ASCII or Russian at both ends.
#[inline]
pub(crate) fn trim(text: &str) -> &str {
    let text = text.trim_ascii();
    let visible = |byte: u8| byte.is_ascii_graphic();
    let russian = |lead: u8| lead & 0xfe == 0xd0;
    match (text.as_bytes().first(), text.as_bytes().last_chunk()) {
        (Some(&first), Some(&[lead, last])) if (visible(first) | russian(first)) & (visible(last) | russian(lead)) => {
            text
        }
        _ => text.trim(),
    }
}

/// One text of an unfinished item. It points into the current piece for as long as it can.
///
/// Its owner calls [`Slot::detach`] before that piece goes away.
#[derive(Debug, Default)]
pub(crate) struct Slot {
    place: Place,
    copy: String,
}

#[derive(Debug, Default)]
enum Place {
    #[default]
    Vacant,
    Piece(Range<usize>),
    Copy,
}

impl Slot {
    pub(crate) fn clear(&mut self) {
        self.place = Place::Vacant;
    }

    pub(crate) fn is_filled(&self) -> bool {
        !matches!(self.place, Place::Vacant)
    }

    pub(crate) fn set(&mut self, text: &str, piece: &[u8]) {
        let start = text.as_ptr().addr().wrapping_sub(piece.as_ptr().addr());
        if start < piece.len() {
            self.place = Place::Piece(start..start + text.len());
        } else {
            self.set_copy(text);
        }
    }

    pub(crate) fn append(&mut self, text: &str, piece: &[u8]) -> Result<(), ErrorKind> {
        if !self.is_filled() || matches!(self.place, Place::Copy if self.copy.is_empty()) {
            self.set(text, piece);
            return Ok(());
        }
        self.detach(piece);
        if self.copy.len() + text.len() > Limit::Token.max() {
            return Err(ErrorKind::Limit(Limit::Token));
        }
        self.copy.push_str(text);
        Ok(())
    }

    pub(crate) fn get<'a>(&'a self, piece: &'a [u8]) -> Option<&'a str> {
        match &self.place {
            Place::Vacant => None,
            Place::Piece(range) => text_at(piece, range),
            Place::Copy => Some(&self.copy),
        }
    }

    #[inline]
    pub(crate) fn detach(&mut self, piece: &[u8]) {
        if let Place::Piece(range) = &self.place {
            self.set_copy(text_at(piece, range).unwrap_or_default());
        }
    }

    fn set_copy(&mut self, text: &str) {
        text.clone_into(&mut self.copy);
        self.place = Place::Copy;
    }
}

fn text_at<'a>(piece: &'a [u8], range: &Range<usize>) -> Option<&'a str> {
    utf8(piece.get(range.clone())?)
}
