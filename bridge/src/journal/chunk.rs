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
//! Text is a string of UTF-8. Varints and strings are as in varint.rs.

use jiff::Timestamp;

use super::varint::{Input, Output};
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
/// The kinds of value that [`Packed::number`] holds.
pub const DOUBLE: u8 = 1;
pub const INTEGER: u8 = 2;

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
    data: Output,
}

impl Default for Chunk {
    fn default() -> Self {
        Self { count: 0, first: i64::MAX, last: i64::MIN, slots: 0, previous: 0, data: Output::default() }
    }
}

impl Chunk {
    pub fn is_full(&self) -> bool {
        self.count >= MAX_SAMPLES || self.data.0.len() >= MAX_BYTES
    }

    pub fn push(&mut self, slot: u8, sample: &Sample, period: Option<u32>) {
        let (reading, time) = (&sample.reading, sample.time.as_millisecond());
        let quality = QUALITIES.iter().position(|&quality| quality == reading.quality()).unwrap_or_default() as u8;
        let kind = match reading.value() {
            None => 0,
            Some(Value::Number(_)) => DOUBLE,
            Some(Value::Integer(_)) => INTEGER,
            Some(&Value::Boolean(boolean)) => 3 + u8::from(boolean),
            Some(Value::Text(_)) => 5,
            Some(Value::Unsigned(_) | Value::Time(_)) => 6,
            Some(Value::Array(_)) => 7,
        };
        let has_extras = !reading.flags().is_empty() || reading.text().is_some() || period.is_some();
        self.data.0.extend([slot, quality | kind << 4 | if has_extras { HAS_EXTRAS } else { 0 }]);
        self.data.signed(time - self.previous);
        match reading.value() {
            Some(Value::Boolean(_)) | None => {}
            Some(value @ (Value::Unsigned(_) | Value::Time(_))) => {
                self.scalar_type(value.value_type());
                self.value(value);
            }
            Some(value) => self.value(value),
        }
        if has_extras {
            self.data.string(reading.flags().as_str().as_bytes());
            self.data.string(reading.text().unwrap_or_default().as_bytes());
            self.data.varint(period.unwrap_or_default().into());
        }
        (self.first, self.last, self.previous) = (self.first.min(time), self.last.max(time), time);
        (self.count, self.slots) = (self.count + 1, self.slots | slot_bit(slot));
    }

    pub fn into_data(self) -> Vec<u8> {
        self.data.with_crc()
    }

    fn scalar_type(&mut self, value_type: ValueType) {
        self.data.0.push(SCALARS.iter().position(|&known| known == value_type).unwrap_or_default() as u8);
    }

    fn value(&mut self, value: &Value) {
        match value {
            Value::Number(number) => self.data.0.extend(number.to_le_bytes()),
            &Value::Integer(integer) => self.data.signed(integer),
            &Value::Boolean(boolean) => self.data.0.push(boolean.into()),
            Value::Text(text) => self.data.string(text.as_bytes()),
            &Value::Unsigned(integer) => self.data.varint(integer),
            Value::Time(time) => self.data.signed(time.as_millisecond()),
            Value::Array(array) => {
                self.scalar_type(array.element());
                self.data.varint(array.values().len() as u64);
                array.values().iter().for_each(|value| self.value(value));
            }
        }
    }
}

#[derive(Debug, PartialEq)]
pub struct Stored {
    pub slot: u8,
    pub sample: Sample,
    pub period: Option<u32>,
}

/// A sample that is split from its neighbours, but not decoded.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Packed<'a> {
    pub time: i64,
    pub head: u8,
    /// The bits of its double, or its integer, or else 0.
    pub number: i64,
    /// The bytes of any other value, and then those of the extras.
    pub tail: &'a [u8],
}

impl Packed<'_> {
    pub fn kind(&self) -> u8 {
        self.head >> 4 & 7
    }

    /// The sample and its period.
    pub fn unpack(&self) -> Option<(Sample, Option<u32>)> {
        let Tail { value, flags, text, period } = self.read_tail(&mut Input(self.tail))?;
        let reading = Reading::new(value, *QUALITIES.get(usize::from(self.head & 15))?).with_flags(Flags::new(flags));
        let reading = if text.is_empty() { reading } else { reading.with_text(text) };
        let period = u32::try_from(period).ok().filter(|&period| period > 0);
        Some((reading.at(Timestamp::from_millisecond(self.time).ok()?), period))
    }

    fn read_tail<'a>(&self, input: &mut Input<'a>) -> Option<Tail<'a>> {
        let value = match self.kind() {
            0 => None,
            DOUBLE => Some(f64::from_bits(self.number.cast_unsigned()).into()),
            INTEGER => Some(self.number.into()),
            kind @ (3 | 4) => Some((kind == 4).into()),
            5 => Some(read_value(input, ValueType::Text)?),
            kind => {
                let scalar = *SCALARS.get(usize::from(input.byte()?))?;
                Some(read_value(input, if kind == 6 { scalar } else { scalar.array() })?)
            }
        };
        Some(match self.head & HAS_EXTRAS {
            0 => Tail { value, flags: "", text: "", period: 0 },
            _ => Tail { value, flags: input.text()?, text: input.text()?, period: input.varint()? },
        })
    }
}

struct Tail<'a> {
    value: Option<Value>,
    flags: &'a str,
    text: &'a str,
    period: u64,
}

/// Each sample with its slot. `None` if the chunk is damaged.
pub fn packed(data: &[u8]) -> Option<Vec<(u8, Packed<'_>)>> {
    let mut input = Input::checked(data)?;
    let mut samples = Vec::new();
    let mut time = 0_i64;
    while !input.0.is_empty() {
        let [slot, head] = input.array()?;
        time = time.checked_add(input.signed()?)?;
        let mut sample = Packed { time, head, number: 0, tail: &[] };
        match sample.kind() {
            DOUBLE => sample.number = i64::from_le_bytes(input.array()?),
            INTEGER => sample.number = input.signed()?,
            _ => {}
        }
        if sample.kind() >= 5 || head & HAS_EXTRAS != 0 {
            let rest = input.0;
            sample.read_tail(&mut input)?;
            sample.tail = &rest[..rest.len() - input.0.len()];
        }
        samples.push((slot, sample));
    }
    Some(samples)
}

/// The samples of the slots that are `wanted`. `None` if the chunk is damaged.
pub fn read(data: &[u8], wanted: impl Fn(u8) -> bool) -> Option<Vec<Stored>> {
    let unpack = |(slot, packed): (u8, Packed)| packed.unpack().map(|(sample, period)| Stored { slot, sample, period });
    packed(data)?.into_iter().filter(|&(slot, _)| wanted(slot)).map(unpack).collect()
}

fn read_value(input: &mut Input, value_type: ValueType) -> Option<Value> {
    Some(match value_type {
        ValueType::Number => f64::from_le_bytes(input.array()?).into(),
        ValueType::Integer => input.signed()?.into(),
        ValueType::Boolean => (input.byte()? != 0).into(),
        ValueType::Text => input.text()?.into(),
        ValueType::Unsigned => Value::Unsigned(input.varint()?),
        ValueType::Time => Value::Time(Timestamp::from_millisecond(input.signed()?).ok()?),
        ValueType::Array(&element) => {
            Value::array(element, (0..input.varint()?).map(|_| read_value(input, element)).collect::<Option<_>>()?)?
        }
    })
}

#[cfg(test)]
pub mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    pub fn stored() -> impl Strategy<Value = Stored> {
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
