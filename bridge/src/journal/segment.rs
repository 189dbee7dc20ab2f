//! A run of one series' samples, in columns. This encoding is stored: it may be added to, never changed.
//!
//! A sample's form is all of it but its time and its double or integer, so most series have one form or a few.
//!
//! | Part | Encoding |
//! |---|---|
//! | count | of the samples: a varint |
//! | forms | their count as a varint, and then the head and the tail of each, as a byte and a string: see [`Packed`] |
//! | form | a column, as in column.rs: each sample's index among the forms |
//! | time | a column: milliseconds since 1970 |
//! | integer | a column, for the samples that have one |
//! | scale | a byte: the index in [`SCALES`] |
//! | scaled | a column, for the samples that have a double: about that double times the scale |
//! | correction | a column, for the same samples: the double's bits minus those of `scaled / scale`, wrapping |
//! | CRC-32 | of all the bytes before it, little-endian |
//!
//! Devices give short decimals, whose corrections are all 0. Other doubles are kept whole in their corrections.

use std::collections::HashMap;

use super::chunk::{DOUBLE, INTEGER, Packed};
use super::column;
use super::varint::{Input, Output};

/// Each is exact as a double.
const SCALES: [f64; 16] = [1e0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9, 1e10, 1e11, 1e12, 1e13, 1e14, 1e15];
/// With more digits than this, a double would look like a decimal by chance.
const MAX_SCALED: u64 = 100_000_000_000_000;
/// A decimal that a device has computed may be off by this many units in the last place.
const MAX_CORRECTION: u64 = 2;
/// The most samples that a reader accepts.
const MAX_COUNT: usize = 1 << 16;

pub fn write(samples: &[Packed]) -> Vec<u8> {
    let mut output = Output::default();
    output.varint(samples.len() as u64);
    write_forms(&mut output, samples);
    column::write(&mut output, samples.iter().map(|sample| sample.time).collect());
    let numbers = |kind| samples.iter().filter(|sample| sample.kind() == kind).map(|sample| sample.number).collect();
    column::write(&mut output, numbers(INTEGER));
    write_doubles(&mut output, numbers(DOUBLE));
    output.with_crc()
}

/// `None` if the segment is damaged.
pub fn read(data: &[u8]) -> Option<Vec<Packed<'_>>> {
    let input = &mut Input::checked(data)?;
    let count = usize::try_from(input.varint()?).ok().filter(|&count| count <= MAX_COUNT)?;
    let form_count = input.varint()?;
    let form = |_| Some(Packed { head: input.byte()?, tail: input.string()?, time: 0, number: 0 });
    let forms = (0..form_count).map(form).collect::<Option<Vec<_>>>()?;
    let indexes = column::read(input, count)?;
    let times = column::read(input, count)?;
    let sample = |(index, time)| Some(Packed { time, ..*forms.get(usize::try_from(index).ok()?)? });
    let mut samples = indexes.into_iter().zip(times).map(sample).collect::<Option<Vec<_>>>()?;
    let count_of = |kind| samples.iter().filter(|sample| sample.kind() == kind).count();
    let integers = column::read(input, count_of(INTEGER))?;
    let doubles = read_doubles(input, count_of(DOUBLE))?;
    for (kind, numbers) in [(INTEGER, integers), (DOUBLE, doubles)] {
        let of_kind = samples.iter_mut().filter(|sample| sample.kind() == kind);
        of_kind.zip(numbers).for_each(|(sample, number)| sample.number = number);
    }
    Some(samples)
}

fn write_forms(output: &mut Output, samples: &[Packed]) {
    let mut known = HashMap::new();
    let mut forms = Output::default();
    let mut indexes = Vec::with_capacity(samples.len());
    // Slices are compared by a call, which the usual empty tail does not need.
    let is_same = |a: &Packed, b: &Packed| a.head == b.head && (a.tail.len() + b.tail.len() == 0 || a.tail == b.tail);
    for alike in samples.chunk_by(is_same) {
        let Packed { head, tail, .. } = alike[0];
        let next = known.len() as i64;
        let index = *known.entry((head, tail)).or_insert_with(|| {
            forms.0.push(head);
            forms.string(tail);
            next
        });
        indexes.resize(indexes.len() + alike.len(), index);
    }
    output.varint(known.len() as u64);
    output.0.extend(forms.0);
    column::write(output, indexes);
}

/// Doubles are passed as their bits, so that every NaN stays as it is.
fn write_doubles(output: &mut Output, doubles: Vec<i64>) {
    let scale = best_scale(&doubles);
    let (scaled, corrections) = match scale {
        Some(scale) => doubles.iter().map(|&bits| split(bits, SCALES[scale])).unzip(),
        None => (vec![0; doubles.len()], doubles),
    };
    output.0.push(scale.unwrap_or_default() as u8);
    column::write(output, scaled);
    column::write(output, corrections);
}

fn read_doubles(input: &mut Input, count: usize) -> Option<Vec<i64>> {
    let scale = *SCALES.get(usize::from(input.byte()?))?;
    let scaled = column::read(input, count)?;
    let corrections = column::read(input, count)?;
    let join = |(scaled, correction)| unscaled_bits(scaled, scale).wrapping_add(correction);
    Some(scaled.into_iter().zip(corrections).map(join).collect())
}

/// `None` unless most of the doubles are short decimals.
fn best_scale(doubles: &[i64]) -> Option<usize> {
    let fits = |(scaled, correction): (i64, i64)| {
        scaled.unsigned_abs() < MAX_SCALED && correction.unsigned_abs() <= MAX_CORRECTION
    };
    let smallest_scale = |bits| SCALES.iter().position(|&scale| fits(split(bits, scale)));
    let scales: Vec<_> = column::probes(doubles).map(smallest_scale).collect();
    let decimals = scales.iter().flatten().count();
    scales.iter().copied().max().flatten().filter(|_| decimals * 4 > scales.len() * 3)
}

/// The scaled integer and the correction.
fn split(bits: i64, scale: f64) -> (i64, i64) {
    let scaled = (f64::from_bits(bits.cast_unsigned()) * scale).round() as i64;
    (scaled, bits.wrapping_sub(unscaled_bits(scaled, scale)))
}

fn unscaled_bits(scaled: i64, scale: f64) -> i64 {
    (scaled as f64 / scale).to_bits().cast_signed()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::super::chunk::{self, Chunk};
    use super::*;

    fn doubles(bits: impl IntoIterator<Item = u64>) -> Vec<Packed<'static>> {
        let sample = |(n, bits): (i64, u64)| Packed {
            time: 1_700_000_000_000 + 1000 * n,
            head: DOUBLE << 4,
            number: bits.cast_signed(),
            tail: &[],
        };
        (0..).zip(bits).map(sample).collect()
    }

    #[test]
    fn drifting_values_take_little_more_than_their_noise() {
        type Shape = fn(f64) -> f64;
        let shapes: [(Shape, usize); 3] =
            [(|n| n / 100.0, 1000), (|n| n * 0.01, 1250), (|n| f64::from(n as f32 / 100.0), 2500)];
        for (shape, limit) in shapes {
            let mut random = fastrand::Rng::with_seed(1);
            let mut hundredths = 40_000;
            let samples = doubles((0..1000).map(|_| {
                hundredths += random.i32(-32..=32);
                shape(hundredths.into()).to_bits()
            }));
            let size = write(&samples).len();
            assert!(size < limit, "{size} bytes, not under {limit}");
        }
    }

    fn double() -> impl Strategy<Value = u64> {
        let special = vec![-0.0, f64::NAN, -f64::NAN, f64::INFINITY, f64::MAX, f64::MIN, 5e-324, 0.1 + 0.2, 9.3e18];
        prop_oneof![
            20 => (-99_999..99_999, 0..4_usize).prop_map(|(n, scale)| (f64::from(n) / SCALES[scale]).to_bits()),
            1 => prop::sample::select(special).prop_map(f64::to_bits),
            1 => any::<u64>(),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..Default::default() })]

        #[test]
        fn every_bit_of_a_double_comes_back(
            bits in prop_oneof![prop::collection::vec(double(), 0..99), prop::collection::vec(any::<u64>(), 0..99)],
        ) {
            let samples = doubles(bits);
            let data = write(&samples);
            prop_assert_eq!(read(&data), Some(samples));
        }

        #[test]
        fn samples_come_back_whole_or_not_at_all(
            samples in prop::collection::vec(chunk::tests::stored(), 1..9),
            picks in prop::collection::vec(any::<prop::sample::Index>(), 0..40),
            flip: prop::sample::Index,
        ) {
            let samples: Vec<_> = picks.iter().map(|pick| pick.get(&samples)).collect();
            let mut chunk = Chunk::default();
            samples.iter().for_each(|stored| chunk.push(0, &stored.sample, stored.period));
            let chunk = chunk.into_data();
            let mut data = write(&chunk::packed(&chunk).unwrap().into_iter().map(|it| it.1).collect::<Vec<_>>());
            let found: Option<Vec<_>> = read(&data).unwrap().iter().map(Packed::unpack).collect();
            prop_assert_eq!(found, Some(samples.iter().map(|it| (it.sample.clone(), it.period)).collect()));
            let bit = flip.index(data.len() * 8);
            data[bit / 8] ^= 1 << (bit % 8);
            prop_assert_eq!(read(&data), None);
        }
    }
}
