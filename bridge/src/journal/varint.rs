//! The integers and byte strings of which chunks and segments are made.
//!
//! A varint has seven bits a byte, low ones first. A signed one is zigzagged. A string is its length as a varint, and
//! then its bytes.

/// Maps 0, -1, 1, -2… to 0, 1, 2, 3…
pub fn zigzag(number: i64) -> u64 {
    ((number << 1) ^ (number >> 63)).cast_unsigned()
}

pub fn unzigzag(number: u64) -> i64 {
    (number >> 1).cast_signed() ^ -(number & 1).cast_signed()
}

#[derive(Default)]
pub struct Output(pub Vec<u8>);

impl Output {
    pub fn varint(&mut self, mut number: u64) {
        while number >= 0x80 {
            self.0.push(number as u8 | 0x80);
            number >>= 7;
        }
        self.0.push(number as u8);
    }

    pub fn signed(&mut self, number: i64) {
        self.varint(zigzag(number));
    }

    pub fn string(&mut self, bytes: &[u8]) {
        self.varint(bytes.len() as u64);
        self.0.extend(bytes);
    }

    /// The bytes, and then their CRC-32, little-endian.
    pub fn with_crc(mut self) -> Vec<u8> {
        self.0.extend(crc32fast::hash(&self.0).to_le_bytes());
        self.0
    }
}

pub struct Input<'a>(pub &'a [u8]);

impl<'a> Input<'a> {
    /// Undoes [`Output::with_crc`]. `None` if the data is damaged.
    pub fn checked(data: &'a [u8]) -> Option<Self> {
        let (bytes, crc) = data.split_last_chunk()?;
        (crc32fast::hash(bytes) == u32::from_le_bytes(*crc)).then_some(Self(bytes))
    }

    pub fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.0.split_off(..N)?.try_into().ok()
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn varint(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    pub fn signed(&mut self) -> Option<i64> {
        self.varint().map(unzigzag)
    }

    pub fn string(&mut self) -> Option<&'a [u8]> {
        let length = usize::try_from(self.varint()?).ok()?;
        self.0.split_off(..length)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.string()?).ok()
    }
}
