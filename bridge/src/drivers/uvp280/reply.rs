//! A reply's tags, buffered until the reply is complete.

use std::collections::BTreeSet;
use std::ops::Range;

use fieldbridge_codec::xmlio::{Archive, Item, Pipe, Tag, Value};
use jiff::{SignedDuration, Timestamp, civil::DateTime, tz::TimeZone};

use super::name::{Group, Name};
use crate::drivers::Fault;
use crate::drivers::clock::{self, ClockSample};
use crate::model::{Quality, Reading, ValueType};

const MAX_ROWS: usize = 20_000;
const MAX_TEXT_BYTES: usize = 8 << 20;

/// A tag. Its texts are borrowed, owned, or byte ranges in a [`Reply`].
#[derive(Debug, Clone)]
pub struct Row<T> {
    pub name: T,
    pub label: T,
    /// The unit as the device wrote it, or `s` for a duration.
    pub measure: T,
    pub text: T,
    pub value: Value,
    pub time: Option<Timestamp>,
}

impl<T> Row<T> {
    pub fn map<'a, U>(&'a self, mut convert: impl FnMut(&'a T) -> U) -> Row<U> {
        let [name, label, measure, text] = [&self.name, &self.label, &self.measure, &self.text].map(&mut convert);
        Row { name, label, measure, text, value: self.value, time: self.time }
    }
}

impl Row<&str> {
    /// `None` for a blank setting, which may be either a text or a number.
    pub fn value_type(&self) -> Option<ValueType> {
        match self.value {
            Value::Code(_) => Some(ValueType::Integer),
            Value::Number(_) | Value::Seconds(_) => Some(ValueType::Number),
            Value::Text => Some(ValueType::Text),
            _ => {
                let is_numeric = !self.measure.is_empty() || !self.text.is_empty();
                Name::parse(self.name).usual_type().or(is_numeric.then_some(ValueType::Number))
            }
        }
    }

    /// The reading for a point of the given type.
    pub fn reading(&self, value_type: ValueType) -> Reading {
        match (value_type, self.value) {
            (ValueType::Number, Value::Number(number) | Value::Seconds(number)) => Reading::good(number),
            (ValueType::Integer, Value::Code(code)) => Reading::good(code).with_text(self.text),
            (ValueType::Text, Value::Missing) if Name::parse(self.name).is_fault() => Reading::good(""),
            (ValueType::Text, value) if value != Value::Missing => Reading::good(self.text),
            _ => Reading::bad(Quality::NoValue),
        }
    }
}

#[derive(Default)]
pub struct Reply {
    /// All texts in one buffer, to avoid an allocation for each tag.
    texts: String,
    rows: Vec<Row<Range<usize>>>,
    /// The pipes that came with tags.
    pub used_pipes: BTreeSet<Pipe>,
    /// The pipes that came with none.
    pub empty_pipes: BTreeSet<Pipe>,
    pub archive: Option<Archive>,
    /// The newest timestamp, in the device's local time.
    pub clock: Option<DateTime>,
    asked: Timestamp,
    answered: Timestamp,
}

impl Reply {
    pub fn asked_at(asked: Timestamp) -> Self {
        Self { asked, ..Self::default() }
    }

    pub fn push(&mut self, item: Item<'_>, zone: &TimeZone) {
        match item {
            _ if self.is_too_large() => {}
            Item::Tag(tag) | Item::ArchiveValue(tag) => {
                self.used_pipes.extend(tag.pipe);
                self.clock = self.clock.max(tag.time);
                let row = Row {
                    name: self.store_text(tag.name),
                    label: self.store_text(tag.comment.or(tag.header).unwrap_or_default()),
                    measure: self.store_text(measure(&tag)),
                    text: self.store_text(tag.text),
                    value: tag.value,
                    time: tag.time.and_then(|local| clock::nearest(zone, local, self.asked)),
                };
                self.rows.push(row);
            }
            Item::EmptyPipe { pipe } => self.empty_pipes.extend([pipe]),
            Item::Archive(archive) => self.archive = Some(archive),
            _ => {}
        }
    }

    /// `asked` is given again, because the bridge's clock may have been stepped since.
    pub fn finish(self, asked: Timestamp, answered: Timestamp) -> Result<Self, Fault> {
        if self.is_too_large() {
            return Err(Fault::new("the reply is far larger than any from a UVP-280.01: check what answers there"));
        }
        Ok(Self { asked, answered, ..self })
    }

    fn is_too_large(&self) -> bool {
        self.rows.len() > MAX_ROWS || self.texts.len() > MAX_TEXT_BYTES
    }

    pub fn clock_sample(&self) -> Option<ClockSample> {
        let shown = self.rows.iter().filter_map(|row| row.time).max()?;
        let resolution = SignedDuration::from_millis(if shown.subsec_nanosecond() == 0 { 1000 } else { 1 });
        Some(ClockSample { shown, resolution, asked: self.asked, answered: self.answered })
    }

    pub fn rows(&self) -> impl ExactSizeIterator<Item = Row<&str>> {
        self.rows.iter().map(|row| row.map(|range| self.texts.get(range.clone()).unwrap_or_default()))
    }

    pub fn has_tags(&self) -> bool {
        !self.rows.is_empty()
    }

    /// Whether it has a tag of such a group.
    pub fn lists(&self, is_sought: fn(Group) -> bool) -> bool {
        self.rows().any(|row| is_sought(Name::parse(row.name).group))
    }

    fn store_text(&mut self, text: &str) -> Range<usize> {
        let start = self.texts.len();
        self.texts.push_str(text);
        start..self.texts.len()
    }
}

fn measure<'a>(tag: &Tag<'a>) -> &'a str {
    match (tag.value, tag.measure) {
        (Value::Seconds(_), _) => "s",
        (_, Some(measure)) => measure,
        // Only a duration has a unit that the device does not write.
        (_, None) => tag.unit().map_or("", |_| "s"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_with_no_value_is_typed_by_its_name_or_its_unit() {
        let cases = [
            ("RP2_K", "", "", Some(ValueType::Number)),
            ("O_GnN2", "%", "", Some(ValueType::Number)),
            ("O_inp_Pb", "", "---", Some(ValueType::Integer)),
            ("P2_carrier", "", "", Some(ValueType::Integer)),
            ("P2_caption", "", "---", Some(ValueType::Text)),
            ("D_tel", "", "", Some(ValueType::Text)),
            ("L3_top", "кПа", "", Some(ValueType::Number)),
            ("L3_scale", "", "---", Some(ValueType::Number)),
            ("L3_note", "", "", None),
        ];
        for (name, measure, text, value_type) in cases {
            let row = Row { name, label: "", measure, text, value: Value::Missing, time: None };
            assert_eq!(row.value_type(), value_type, "{name}");
        }
    }
}
