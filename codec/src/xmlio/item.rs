//! What a reply holds, and what its values mean.

use std::borrow::Cow;

use jiff::civil::DateTime;
use nom::{
    IResult, Parser,
    bytes::complete::take_while1,
    character::complete::{char, multispace0, u32},
    combinator::opt,
};
use serde::{Serialize, Serializer, ser::SerializeMap};

use super::Pipe;
use crate::{international_unit, number, scan::trim};

/// One part of a reply.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Item<'a> {
    /// A current value or a setting.
    Tag(Tag<'a>),
    /// A pipe that came with no tags, as an unused one does.
    EmptyPipe {
        /// Which one.
        pipe: Pipe,
    },
    /// The times of an archive record.
    Archive(Archive),
    /// A value of an archive record. Its name is the `Index`, such as `S` or `Pabs`.
    ArchiveValue(Tag<'a>),
}

/// The kinds of reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Response {
    /// To `GetTagValues`.
    TagValues,
    /// To `GetCurrentPipeValues` and to `GetPipeChart`, which the device answers under one name.
    Pipes,
    /// To `GetArchives`.
    Archives,
    /// To `GetCommon`.
    Common,
    /// To `GetDescription`.
    Description,
}

/// The times of an archive record, by the device's clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Archive {
    /// Whose record it is.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pipe: Option<Pipe>,
    /// The start of what was really summed. Absent when the span holds nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub begin: Option<DateTime>,
    /// The end of what was really summed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub end: Option<DateTime>,
    /// The first record after the span. Absent at the archive's end.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub next: Option<DateTime>,
    /// The moment of a snapshot.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub record: Option<DateTime>,
}

/// A named value. Its texts have no blanks around them, and an empty attribute counts as absent.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Tag<'a> {
    /// The pipe that it was listed under.
    pub pipe: Option<Pipe>,
    /// Such as `RP2_Pu`.
    pub name: &'a str,
    /// What `text` means.
    pub value: Value,
    /// The value as the device wrote it.
    pub text: &'a str,
    /// The device's description.
    pub comment: Option<&'a str>,
    /// The unit as the device wrote it. See [`Tag::unit`].
    pub measure: Option<&'a str>,
    /// An archive value's column heading.
    pub header: Option<&'a str>,
    /// When the device took the value, by its own clock.
    pub time: Option<DateTime>,
}

impl Serialize for Tag<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(None)?;
        if let Some(pipe) = &self.pipe {
            map.serialize_entry("pipe", pipe)?;
        }
        map.serialize_entry("name", self.name)?;
        match &self.value {
            Value::Text => map.serialize_entry("value", self.text)?,
            Value::Number(number) | Value::Seconds(number) => map.serialize_entry("value", number)?,
            Value::Code(code) => map.serialize_entry("value", code)?,
            Value::Missing => map.serialize_entry("value", &())?,
        }
        let worded = !matches!(self.value, Value::Text | Value::Number(_));
        let unit = self.unit();
        for (key, text) in [
            ("text", worded.then_some(self.text)),
            ("unit", unit.as_deref()),
            ("comment", self.comment),
            ("header", self.header),
        ] {
            if let Some(text) = text {
                map.serialize_entry(key, text)?;
            }
        }
        if let Some(time) = &self.time {
            map.serialize_entry("time", time)?;
        }
        map.end()
    }
}

/// The meaning of a [`Tag`]'s text.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum Value {
    /// The text is the value.
    Text,
    /// A finite number.
    Number(f64),
    /// A duration that was written in words, in seconds.
    Seconds(f64),
    /// The code of an enumeration, whose wording is the text.
    Code(i64),
    /// No value: dashes, nothing, or something other than a finite number where one belongs.
    Missing,
}

/// What a [`Tag`] is made from.
#[derive(Debug, Default)]
pub(super) struct RawTag<'a> {
    pub name: &'a str,
    pub comment: Option<&'a str>,
    pub measure: Option<&'a str>,
    pub header: Option<&'a str>,
    pub time: Option<DateTime>,
    pub text: &'a str,
    /// What `text` spells, if that is already known to be a number.
    pub number: Option<f64>,
    pub code: Option<&'a str>,
}

impl<'a> Tag<'a> {
    #[inline(always)]
    pub(super) fn new(pipe: Option<Pipe>, raw: RawTag<'a>) -> Self {
        let present = |text: Option<&'a str>| text.map(trim).filter(|text| !text.is_empty());
        let mut tag = Self {
            pipe,
            name: trim(raw.name),
            value: Value::Missing,
            text: if raw.number.is_some() { raw.text } else { trim(raw.text) },
            comment: present(raw.comment),
            measure: present(raw.measure),
            header: present(raw.header),
            time: raw.time,
        };
        tag.value = match (raw.code, raw.number) {
            (Some(code), _) => number::integer(code).map_or(Value::Missing, Value::Code),
            (None, Some(number)) if !tag.is_text() => Value::Number(number),
            (None, _) => tag.meaning(),
        };
        tag
    }

    /// Whether the name is one that always holds text, be it `004217` or nothing at all.
    #[inline]
    pub fn is_text(&self) -> bool {
        let (group, member) = self.name_parts();
        group.eq_ignore_ascii_case(b"D")
            || member.eq_ignore_ascii_case(b"caption")
            || member.eq_ignore_ascii_case(b"NSS")
            || names_fault(member)
    }

    /// Whether this is a fault message, such as `RP2_ErrStr1`. The device lists one only while the fault lasts.
    #[inline]
    pub fn is_fault(&self) -> bool {
        names_fault(self.name_parts().1)
    }

    /// The value's unit in international symbols. That of a duration is `s`, also while it has no value.
    pub fn unit(&self) -> Option<Cow<'a, str>> {
        match (self.value, self.measure) {
            (Value::Seconds(_), _) => Some(Cow::Borrowed("s")),
            (Value::Missing, None) if self.is_duration() => Some(Cow::Borrowed("s")),
            (_, measure) => measure.map(international_unit),
        }
    }

    fn is_duration(&self) -> bool {
        let member = self.name_parts().1;
        member.eq_ignore_ascii_case(b"Twrk") || member.eq_ignore_ascii_case(b"Tnss")
    }

    /// What stands before and after the first `_`. An archive's names have no group.
    #[inline]
    fn name_parts(&self) -> (&[u8], &[u8]) {
        let mut parts = self.name.as_bytes().splitn(2, |&byte| byte == b'_');
        let first = parts.next().unwrap_or_default();
        parts.next().map_or((&[], first), |member| (first, member))
    }

    fn meaning(self) -> Value {
        if self.text.chars().all(|c| matches!(c, '-' | '–' | '—' | ' ')) {
            Value::Missing
        } else if self.is_text() {
            Value::Text
        } else if let Some(number) = number::decimal(self.text) {
            Value::Number(number)
        } else if let Some(seconds) = self.seconds() {
            Value::Seconds(seconds)
        } else if self.measure.is_some() || self.is_duration() || is_not_finite(self.text) {
            Value::Missing
        } else {
            Value::Text
        }
    }

    /// `5м` is a duration only where the unit does not say otherwise.
    fn seconds(&self) -> Option<f64> {
        let timed = self.measure.is_none_or(|unit| matches!(unit, "с" | "сек")) || self.is_duration();
        timed.then(|| plain_duration(self.text).or_else(|| duration(self.text)))?
    }
}

#[inline]
fn names_fault(member: &[u8]) -> bool {
    member.first_chunk::<6>().is_some_and(|start| start.eq_ignore_ascii_case(b"ErrStr"))
}

/// The ways in which C libraries print such a number.
fn is_not_finite(text: &str) -> bool {
    let unsigned = text.trim_start_matches(['+', '-']);
    let starts_with = |start: &str| unsigned.get(..start.len()).is_some_and(|s| s.eq_ignore_ascii_case(start));
    text.parse::<f64>().is_ok() || starts_with("1.#") || starts_with("nan(")
}

/// The device's own spelling of a duration: no blanks, small letters, and at least the seconds.
fn plain_duration(text: &str) -> Option<f64> {
    let text = text.strip_suffix("сек").or_else(|| text.strip_suffix('с'))?;
    let (mut rest, mut seconds) = (text.as_bytes(), 0);
    for (word, unit) in [("ч", 3600), ("м", 60), ("", 1)] {
        let mut value = 0;
        let after = number::push_digits(&mut value, rest);
        let 1..=9 = rest.len() - after.len() else { return None };
        if let Some(after) = after.strip_prefix(word.as_bytes()) {
            (rest, seconds) = (after, seconds + value * unit);
        }
    }
    rest.is_empty().then_some(seconds as f64)
}

/// Seconds in a text such as `7ч05м30с`. The units must descend.
fn duration(mut text: &str) -> Option<f64> {
    let (mut seconds, mut previous) = (0, u64::MAX);
    while !text.is_empty() {
        let word = take_while1(char::is_alphabetic);
        let part: IResult<_, _, ()> = (u32, multispace0, word, opt(char('.')), multispace0).parse(text);
        let (rest, (count, _, word, _, _)) = part.ok()?;
        let unit = seconds_in(word).filter(|&unit| unit < previous)?;
        seconds += u64::from(count) * unit;
        (previous, text) = (unit, rest);
    }
    Some(seconds as f64)
}

fn seconds_in(word: &str) -> Option<u64> {
    const WORDS: [(&str, u64); 9] = [
        ("с", 1),
        ("м", 60),
        ("ч", 3600),
        ("сек", 1),
        ("мин", 60),
        ("час", 3600),
        ("д", 86400),
        ("дн", 86400),
        ("сут", 86400),
    ];
    let is = |known: &str| word == known || word.chars().flat_map(char::to_lowercase).eq(known.chars());
    WORDS.iter().find(|(known, _)| is(known)).map(|(_, seconds)| *seconds)
}
