//! A list of integers in few bits. This encoding is stored: it may be added to, never changed.
//!
//! The reader knows the length, and an empty column has no bytes. Any other is:
//!
//! | Part | Encoding |
//! |---|---|
//! | order | a byte: 0 for the integers themselves, 1 for their differences, 2 for the differences of those |
//! | start | as many signed varints as the order: the first integer, and then the first difference |
//! | center | a signed varint |
//! | step | a varint. Each further item is `center + step * residual`. If it is 0, the column ends here |
//! | width | a byte, below 64 |
//! | residuals | a string of bits, low ones first, with the Rice code of each zigzagged residual |
//!
//! A Rice code is `residual >> width` zeros, a one, and the low `width` bits. If that would take [`ESCAPE`] zeros or
//! more, it is that many zeros, the residual's length less one in six bits, and its bits. All arithmetic wraps.

use super::varint::{Input, Output, unzigzag, zigzag};

const MAX_ORDER: usize = 2;
const ESCAPE: u32 = 12;
/// How many items the encoder looks at to choose its parameters. A poor choice costs only space.
const PROBES: usize = 32;

/// Some of the items, evenly spread.
pub fn probes<T: Copy>(items: &[T]) -> impl Iterator<Item = T> {
    items.iter().copied().step_by(items.len().div_ceil(PROBES).max(1))
}

pub fn write(output: &mut Output, mut items: Vec<i64>) {
    if items.is_empty() {
        return;
    }
    let mut best = (0, Spread::of(&items));
    let mut differences = items.clone();
    for order in 1..=MAX_ORDER.min(items.len() - 1) {
        for index in (order..differences.len()).rev() {
            differences[index] = differences[index].wrapping_sub(differences[index - 1]);
        }
        let spread = Spread::of(&differences[order..]);
        if spread.bits < best.1.bits {
            best = (order, spread);
            items.copy_from_slice(&differences);
        }
    }
    let (order, Spread { center, .. }) = best;
    let (start, rest) = items.split_at(order);
    let step = rest.iter().fold(0, |step, item| gcd(step, item.wrapping_sub(center).unsigned_abs()));
    output.0.push(order as u8);
    start.iter().for_each(|&item| output.signed(item));
    output.signed(center);
    output.varint(step);
    if step != 0 {
        let residual = |item: &i64| zigzag(item.wrapping_sub(center).wrapping_div(step.cast_signed()));
        write_residuals(output, &rest.iter().map(residual).collect::<Vec<_>>());
    }
}

pub fn read(input: &mut Input, length: usize) -> Option<Vec<i64>> {
    if length == 0 {
        return Some(Vec::new());
    }
    let order = Some(usize::from(input.byte()?)).filter(|&order| order <= MAX_ORDER && order < length)?;
    let mut items = (0..order).map(|_| input.signed()).collect::<Option<Vec<_>>>()?;
    let center = input.signed()?;
    let step = input.varint()?.cast_signed();
    items.resize(length, center);
    if step != 0 {
        let width = Some(u32::from(input.byte()?)).filter(|&width| width < 64)?;
        let mut bits = BitReader { bytes: input.string()?, buffer: 0, count: 0 };
        for item in &mut items[order..] {
            *item = center.wrapping_add(step.wrapping_mul(unzigzag(bits.rice(width)?)));
        }
    }
    for first in (1..=order).rev() {
        for index in first..length {
            items[index] = items[index].wrapping_add(items[index - 1]);
        }
    }
    Some(items)
}

/// An estimate of how some items lie around their median.
struct Spread {
    center: i64,
    /// What all the items would take.
    bits: usize,
}

impl Spread {
    /// `items` is not empty.
    fn of(items: &[i64]) -> Self {
        let mut probes: Vec<_> = probes(items).collect();
        let count = probes.len();
        let center = *probes.select_nth_unstable(count / 2).1;
        let bits: u32 = probes.iter().map(|probe| bit_length(zigzag(probe.wrapping_sub(center)))).sum();
        Self { center, bits: bits as usize * items.len() / count }
    }
}

fn gcd(mut divisor: u64, mut other: u64) -> u64 {
    while divisor > 1 {
        (divisor, other) = (other % divisor, divisor);
    }
    if divisor == 1 { 1 } else { other }
}

fn bit_length(number: u64) -> u32 {
    u64::BITS - number.leading_zeros()
}

fn write_residuals(output: &mut Output, residuals: &[u64]) {
    let code_length = |residual: u64, width: u32| match residual >> width {
        zeros if zeros < ESCAPE.into() => zeros + u64::from(1 + width),
        _ => u64::from(ESCAPE + 6 + bit_length(residual)),
    };
    let mean = residuals.iter().map(|&residual| bit_length(residual) as usize).sum::<usize>() / residuals.len();
    let widths = (mean as u32).saturating_sub(1)..=(mean as u32 + 1).min(63);
    let total = |width: &u32| residuals.iter().map(|&residual| code_length(residual, *width)).sum::<u64>();
    let width = widths.min_by_key(total).unwrap_or_default();
    let mut bits = BitWriter::default();
    residuals.iter().for_each(|&residual| bits.rice(residual, width));
    output.0.push(width as u8);
    output.string(&bits.finish());
}

fn low_bits(number: u128, count: u32) -> u128 {
    number & ((1 << count) - 1)
}

#[derive(Default)]
struct BitWriter {
    bytes: Vec<u8>,
    buffer: u128,
    /// Of the bits in `buffer`: below 64 between calls.
    count: u32,
}

impl BitWriter {
    fn put(&mut self, number: u64, count: u32) {
        self.buffer |= low_bits(number.into(), count) << self.count;
        self.count += count;
        if self.count >= 64 {
            self.bytes.extend((self.buffer as u64).to_le_bytes());
            self.buffer >>= 64;
            self.count -= 64;
        }
    }

    fn rice(&mut self, residual: u64, width: u32) {
        let zeros = residual >> width;
        if zeros < ESCAPE.into() {
            self.put(1 << zeros, zeros as u32 + 1);
            self.put(residual, width);
        } else {
            let length = bit_length(residual);
            self.put(u64::from(length - 1) << ESCAPE, ESCAPE + 6);
            self.put(residual, length);
        }
    }

    fn finish(mut self) -> Vec<u8> {
        self.bytes.extend(&self.buffer.to_le_bytes()[..self.count.div_ceil(8) as usize]);
        self.bytes
    }
}

struct BitReader<'a> {
    bytes: &'a [u8],
    buffer: u128,
    /// Of the bits in `buffer`.
    count: u32,
}

impl BitReader<'_> {
    fn take(&mut self, count: u32) -> Option<u64> {
        self.count = self.count.checked_sub(count)?;
        let number = low_bits(self.buffer, count) as u64;
        self.buffer >>= count;
        Some(number)
    }

    fn rice(&mut self, width: u32) -> Option<u64> {
        // The buffer holds the longest code.
        while self.count <= 120
            && let Some(&byte) = self.bytes.split_off_first()
        {
            self.buffer |= u128::from(byte) << self.count;
            self.count += 8;
        }
        let zeros = self.buffer.trailing_zeros();
        if zeros < ESCAPE {
            self.take(zeros + 1)?;
            Some(u64::from(zeros) << width | self.take(width)?)
        } else {
            let length = (self.take(ESCAPE + 6)? >> ESCAPE) as u32 + 1;
            self.take(length)
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn written(items: &[i64]) -> Vec<u8> {
        let mut output = Output::default();
        write(&mut output, items.to_vec());
        output.0
    }

    #[test]
    fn regular_integers_take_a_few_bytes_in_all() {
        let shapes: [fn(i64) -> i64; 3] = [|_| 7, |n| 1_700_000_000_000 + 1000 * n, |n| n * n];
        for shape in shapes {
            assert!(written(&(0..1000).map(shape).collect::<Vec<_>>()).len() <= 10);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(4), failure_persistence: None, ..Default::default() })]

        #[test]
        fn integers_come_back(
            items in prop::collection::vec(prop_oneof![9 => -9_i64..9, 1 => any::<i64>(), 1 => Just(i64::MIN)], 0..99),
            sums in 0..3,
            shift in 0..64,
        ) {
            let mut items: Vec<i64> = items.into_iter().map(|item| item << shift).collect();
            for _ in 0..sums {
                (1..items.len()).for_each(|index| items[index] = items[index].wrapping_add(items[index - 1]));
            }
            let bytes = written(&items);
            let mut input = Input(&bytes);
            prop_assert_eq!(read(&mut input, items.len()), Some(items));
            prop_assert!(input.0.is_empty());
        }
    }
}
