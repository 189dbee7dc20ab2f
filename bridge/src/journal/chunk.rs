//! Many samples in one row. This encoding is stored: it may be added to, never changed.
//!
//! A chunk is its samples, then the CRC-32 of those bytes, little-endian. A sample is:
//!
//! | Part | Encoding |
//! |---|---|
//! | slot | a byte |
//! | head | a byte: the index in [`QUALITIES`], the kind of value times 16, and 128 if there are extras |
//! | time | milliseconds since the sample before, or since 1970: a signed varint |
//! | value | by kind: 0 none, 1 a little-endian double, 2 a signed varint, 3 false, 4 true, 5 text, 6 typed, 7 array |
//! | extras | the flags as text, the wording as text, and the period as a varint; each is empty or 0 if absent |
//!
//! A typed value is the index of its type in [`SCALARS`], as a byte, and then the value. An array is the index of its
//! elements' type, their count as a varint, and then each. There, a boolean is a byte, an unsigned integer a varint, and
//! a time its milliseconds since 1970 as a signed varint.
//!
//! A varint has seven bits a byte, low ones first. A signed one is zigzagged. Text is its length as a varint, then UTF-8.

use jiff::Timestamp;

use crate::model::{Flags, Quality, Reading, Sample, Value, ValueType};

const QUALITIES: [Quality; 10] = [
    Quality::Good,
    Quality::Manual,
    Quality::Substituted,
    Quality::Blocked,
    Quality::NoValue,
    Quality::DeviceFailure,
    Quality::Undefined,
    Quality::Waiting,
    Quality::Offline,
    Quality::Doubtful,
];
const SCALARS: [ValueType; 6] =
    [ValueType::Number, ValueType::Integer, ValueType::Boolean, ValueType::Text, ValueType::Unsigned, ValueType::Time];
const HAS_EXTRAS: u8 = 128;

/// A chunk is replayed and dropped as a whole, so it stays small.
const MAX_SAMPLES: u32 = 1024;
const MAX_BYTES: usize = 64 << 10;

/// The bit of a chunk's `slots` that stands for a slot.
pub fn slot_bit(slot: u8) -> i64 {
    1 << (slot / 4)
}

pub struct Chunk {
    pub count: u32,
    pub first: i64,
    pub last: i64,
    pub slots: i64,
    previous: i64,
    data: Vec<u8>,
}

impl Default for Chunk {
    fn default() -> Self {
        Self { count: 0, first: i64::MAX, last: i64::MIN, slots: 0, previous: 0, data: Vec::new() }
    }
}

impl Chunk {
    pub fn is_full(&self) -> bool {
        self.count >= MAX_SAMPLES || self.data.len() >= MAX_BYTES
    }

    pub fn push(&mut self, slot: u8, sample: &Sample, period: Option<u32>) {
        let (reading, time) = (&sample.reading, sample.time.as_millisecond());
        let quality = QUALITIES.iter().position(|&quality| quality == reading.quality()).unwrap_or_default() as u8;
        let kind = match reading.value() {
            None => 0,
            Some(Value::Number(_)) => 1,
            Some(Value::Integer(_)) => 2,
            Some(&Value::Boolean(boolean)) => 3 + u8::from(boolean),
            Some(Value::Text(_)) => 5,
            Some(Value::Unsigned(_) | Value::Time(_)) => 6,
            Some(Value::Array(_)) => 7,
        };
        let has_extras = !reading.flags().is_empty() || reading.text().is_some() || period.is_some();
        self.data.extend([slot, quality | kind << 4 | if has_extras { HAS_EXTRAS } else { 0 }]);
        self.signed(time - self.previous);
        match reading.value() {
            Some(Value::Boolean(_)) | None => {}
            Some(value @ (Value::Unsigned(_) | Value::Time(_))) => {
                self.scalar_type(value.value_type());
                self.value(value);
            }
            Some(value) => self.value(value),
        }
        if has_extras {
            self.text(reading.flags().as_str());
            self.text(reading.text().unwrap_or_default());
            self.varint(period.unwrap_or_default().into());
        }
        (self.first, self.last, self.previous) = (self.first.min(time), self.last.max(time), time);
        (self.count, self.slots) = (self.count + 1, self.slots | slot_bit(slot));
    }

    pub fn into_data(mut self) -> Vec<u8> {
        self.data.extend(crc32fast::hash(&self.data).to_le_bytes());
        self.data
    }

    fn scalar_type(&mut self, value_type: ValueType) {
        self.data.push(SCALARS.iter().position(|&known| known == value_type).unwrap_or_default() as u8);
    }

    fn value(&mut self, value: &Value) {
        match value {
            Value::Number(number) => self.data.extend(number.to_le_bytes()),
            &Value::Integer(integer) => self.signed(integer),
            &Value::Boolean(boolean) => self.data.push(boolean.into()),
            Value::Text(text) => self.text(text),
            &Value::Unsigned(integer) => self.varint(integer),
            Value::Time(time) => self.signed(time.as_millisecond()),
            Value::Array(array) => {
                self.scalar_type(array.element());
                self.varint(array.values().len() as u64);
                array.values().iter().for_each(|value| self.value(value));
            }
        }
    }

    fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.data.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.data.push(number as u8);
    }

    fn signed(&mut self, number: i64) {
        self.varint(((number << 1) ^ (number >> 63)).cast_unsigned());
    }

    fn text(&mut self, text: &str) {
        self.varint(text.len() as u64);
        self.data.extend(text.as_bytes());
    }
}

#[derive(Debug, PartialEq)]
pub struct Stored {
    pub slot: u8,
    pub sample: Sample,
    pub period: Option<u32>,
}

/// The samples of the slots that are `wanted`. `None` if the chunk is damaged.
pub fn read(data: &[u8], wanted: impl Fn(u8) -> bool) -> Option<Vec<Stored>> {
    let (samples, crc) = data.split_last_chunk()?;
    let mut input = (crc32fast::hash(samples) == u32::from_le_bytes(*crc)).then_some(Input(samples))?;
    let (mut found, mut time) = (Vec::new(), 0_i64);
    while !input.0.is_empty() {
        let [slot, head] = input.array()?;
        time = time.checked_add(input.signed()?)?;
        let value = match head >> 4 & 7 {
            0 => None,
            1 => Some(input.value(ValueType::Number)?),
            2 => Some(input.value(ValueType::Integer)?),
            kind @ (3 | 4) => Some((kind == 4).into()),
            5 => Some(input.value(ValueType::Text)?),
            kind => {
                let scalar = *SCALARS.get(usize::from(u8::from_le_bytes(input.array()?)))?;
                Some(input.value(if kind == 6 { scalar } else { scalar.array() })?)
            }
        };
        let (flags, text, period) =
            if head & HAS_EXTRAS == 0 { ("", "", 0) } else { (input.text()?, input.text()?, input.varint()?) };
        if wanted(slot) {
            let reading = Reading::new(value, *QUALITIES.get(usize::from(head & 15))?).with_flags(Flags::new(flags));
            let reading = if text.is_empty() { reading } else { reading.with_text(text) };
            let period = u32::try_from(period).ok().filter(|&period| period > 0);
            found.push(Stored { slot, sample: reading.at(Timestamp::from_millisecond(time).ok()?), period });
        }
    }
    Some(found)
}

struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    fn value(&mut self, value_type: ValueType) -> Option<Value> {
        Some(match value_type {
            ValueType::Number => f64::from_le_bytes(self.array()?).into(),
            ValueType::Integer => self.signed()?.into(),
            ValueType::Boolean => (self.array()? != [0]).into(),
            ValueType::Text => self.text()?.into(),
            ValueType::Unsigned => Value::Unsigned(self.varint()?),
            ValueType::Time => Value::Time(Timestamp::from_millisecond(self.signed()?).ok()?),
            ValueType::Array(&element) => {
                Value::array(element, (0..self.varint()?).map(|_| self.value(element)).collect::<Option<_>>()?)?
            }
        })
    }

    fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let [byte] = self.array()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    fn signed(&mut self) -> Option<i64> {
        self.varint().map(|number| (number >> 1).cast_signed() ^ -(number & 1).cast_signed())
    }

    fn text(&mut self) -> Option<&'a str> {
        let length = usize::try_from(self.varint()?).ok()?;
        str::from_utf8(self.0.split_off(..length)?).ok()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn stored() -> impl Strategy<Value = Stored> {
        let value = prop_oneof![
            any::<f64>().prop_map(Value::from),
            any::<i64>().prop_map(Value::from),
            any::<bool>().prop_map(Value::from),
            ".{0,200}".prop_map(Value::from),
            any::<u64>().prop_map(Value::Unsigned),
            (-1_i64 << 45..1 << 45).prop_map(|time| Value::Time(Timestamp::from_millisecond(time).unwrap())),
        ];
        let value = (value, prop::option::of(0..4_usize)).prop_map(|(value, count)| {
            count.and_then(|count| Value::array(value.value_type(), vec![value.clone(); count])).unwrap_or(value)
        });
        let reading = (value, prop::sample::select(&QUALITIES[..]), "[A-Z1]{0,3}", prop::option::of(".{1,9}"));
        let parts = (any::<u8>(), reading, -1_i64 << 45..1 << 45, prop::option::of(1_u32..));
        parts.prop_map(|(slot, (value, quality, flags, text), time, period)| {
            let reading = Reading::new(Some(value), quality).with_flags(Flags::new(&flags));
            let sample =
                text.into_iter().fold(reading, Reading::with_text).at(Timestamp::from_millisecond(time).unwrap());
            Stored { slot, sample, period }
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..Default::default() })]

        #[test]
        fn samples_come_back_whole_or_not_at_all(samples in prop::collection::vec(stored(), 0..20), flip: prop::sample::Index) {
            let mut chunk = Chunk::default();
            samples.iter().for_each(|stored| chunk.push(stored.slot, &stored.sample, stored.period));
            let mut data = chunk.into_data();
            prop_assert_eq!(read(&data, |_| true), Some(samples));
            let bit = flip.index(data.len() * 8);
            data[bit / 8] ^= 1 << (bit % 8);
            prop_assert_eq!(read(&data, |_| true), None);
        }
    }
}
