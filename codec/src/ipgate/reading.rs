//! One value with its flags.

use std::fmt::{self, Write};

use serde::{Serialize, Serializer};

use super::Kind;
use crate::{
    number,
    scan::{
        Cursor, Miss,
        json::{plain_member, plain_string},
    },
};

/// A value of an `instant` reply, or a sample of a `retro` one. Even one that cannot be read has its place.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Reading {
    /// The list that it is in.
    pub kind: Kind,
    /// Its place among all the readings of that kind in the reply, from 0.
    pub index: usize,
    /// Which of that kind's arrays it is in, from 0. See [`Retro::series`](super::Retro::series).
    pub series: usize,
    /// The value.
    pub value: Value,
    /// The load of an integral measurement.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load: Option<Value>,
    /// What the server says of the value's quality.
    #[serde(skip_serializing_if = "Flags::is_empty")]
    pub flags: Flags,
}

/// What stands in the place of a number.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Value {
    /// `No`: the server has no such point.
    Undefined,
    /// A finite number.
    #[serde(untagged)]
    Number(f64),
    /// Nothing, or something other than a finite number.
    #[serde(untagged)]
    Missing,
}

impl Value {
    /// The number, if there is one.
    pub fn number(self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(number),
            _ => None,
        }
    }

    /// The state of a signal. Any number but 0 and 1 is no state.
    pub fn signal(self) -> Option<bool> {
        self.number().filter(|&n| n == 0.0 || n == 1.0).map(|n| n == 1.0)
    }

    fn parse(text: &str) -> Self {
        match number::decimal(text) {
            Some(number) => Self::Number(number),
            None if text.trim().eq_ignore_ascii_case("No") => Self::Undefined,
            None => Self::Missing,
        }
    }

    /// The rest of a string whose opening quote has been passed.
    #[inline(always)]
    fn plain(cursor: &mut Cursor<'_>) -> Result<Self, Miss> {
        if let [digit @ (b'0' | b'1'), b'"', rest @ ..] = cursor.rest {
            cursor.rest = rest;
            return Ok(Self::Number((digit - b'0').into()));
        }
        if let Some((number, length)) = number::padded_decimal(cursor.rest, b'"') {
            cursor.rest = cursor.rest.get(length + 1..).ok_or(Miss::Cut)?;
            return Ok(Self::Number(number));
        }
        if cursor.eat(b"No\"")? {
            return Ok(Self::Undefined);
        }
        plain_string(cursor).map(Self::parse)
    }
}

/// A reading that does not know its place yet.
#[derive(Debug, Clone, Copy)]
pub(super) struct Sample {
    pub value: Value,
    pub load: Option<Value>,
    pub flags: Flags,
}

impl Sample {
    pub const KEYS: &[&str] = &["v", "l", "f"];
    pub const UNREADABLE: Self = Self { value: Value::Missing, load: None, flags: Flags::NONE };

    #[inline]
    pub fn new([value, load, flags, ..]: super::item::Texts<'_>) -> Self {
        Self {
            value: value.map_or(Value::Missing, Value::parse),
            load: load.map(Value::parse),
            flags: flags.map_or(Flags::NONE, Flags::parse),
        }
    }

    /// The fast path.
    #[inline(always)]
    pub fn plain(cursor: &mut Cursor<'_>) -> Result<Self, Miss> {
        if !plain_member(cursor, br#"{"v":""#)? {
            return Err(Miss::Unusual);
        }
        let mut sample = Self { value: Value::plain(cursor)?, ..Self::UNREADABLE };
        if cursor.eat(b"}")? {
            return Ok(sample);
        }
        if plain_member(cursor, br#","l":""#)? {
            sample.load = Some(Value::plain(cursor)?);
        }
        if plain_member(cursor, br#","f":""#)? {
            while let [letter @ (b'A'..=b'Z' | b'1'..=b'4'), rest @ ..] = cursor.rest {
                (sample.flags, cursor.rest) = (sample.flags | Flags::BY_LETTER[usize::from(*letter)], rest);
            }
            cursor.require(b"\"")?;
        }
        cursor.require_after_blanks(b"}")?;
        Ok(sample)
    }
}

/// A set of quality flags. It displays as the gate's letters, in the order `ERMZNU1234`.
#[derive(Default, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Flags(u16);

impl Flags {
    /// No flag.
    pub const NONE: Self = Self(0);
    /// `E`: the hardware reports the value as invalid.
    pub const INVALID: Self = Self(1);
    /// `R`: an operator has blocked updates.
    pub const BLOCKED: Self = Self(1 << 1);
    /// `M`: set by hand.
    pub const MANUAL: Self = Self(1 << 2);
    /// `Z`: taken from a reserve source.
    pub const SUBSTITUTED: Self = Self(1 << 3);
    /// `N`: the signal is not in its normal state.
    pub const ABNORMAL: Self = Self(1 << 4);
    /// `U`: the signal is not acknowledged.
    pub const UNACKNOWLEDGED: Self = Self(1 << 5);
    /// `1` to `4`: marks whose meaning each site decides.
    pub const MARKS: [Self; 4] = [Self(1 << 6), Self(1 << 7), Self(1 << 8), Self(1 << 9)];
    /// `?`: a letter that is not documented.
    pub const UNKNOWN: Self = Self(1 << 10);

    const LETTERS: &[u8] = b"ERMZNU1234?";
    /// What each byte stands for. Blanks and commas only part the letters.
    const BY_LETTER: &[Self; 256] = &{
        let mut table = [Self::UNKNOWN; 256];
        let mut byte = 0_u8;
        while byte.is_ascii() {
            if byte.is_ascii_whitespace() || byte == b',' {
                table[byte as usize] = Self::NONE;
            }
            byte += 1;
        }
        let mut bit = 0;
        while bit < Self::LETTERS.len() {
            table[Self::LETTERS[bit] as usize] = Self(1 << bit);
            table[Self::LETTERS[bit].to_ascii_lowercase() as usize] = Self(1 << bit);
            bit += 1;
        }
        table
    };

    /// Whether all of `other` are set.
    pub fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    /// Whether none is set.
    pub fn is_empty(&self) -> bool {
        self.0 == 0
    }

    #[inline]
    fn parse(letters: &str) -> Self {
        letters.bytes().fold(Self::NONE, |all, letter| all | Self::BY_LETTER[usize::from(letter)])
    }
}

impl std::ops::BitOr for Flags {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl fmt::Display for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut set = Self::LETTERS.iter().enumerate().filter(|(bit, _)| self.0 >> bit & 1 == 1);
        set.try_for_each(|(_, &letter)| f.write_char(letter.into()))
    }
}

impl fmt::Debug for Flags {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Flags({self})")
    }
}

impl Serialize for Flags {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
