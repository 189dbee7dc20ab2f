//! How the gate names a point.

use std::{fmt, str::FromStr};

use nom::{
    IResult, Parser,
    character::complete::{char, u32},
    combinator::all_consuming,
};
use serde::{Serialize, Serializer};

use crate::{InvalidRequest, scan::trim};

/// The three kinds of point. Each has addresses of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// A signal, 0 or 1.
    Ts,
    /// A measurement.
    Ti,
    /// An integral measurement, which also has a load.
    Tii,
}

impl Kind {
    /// Every kind.
    pub const ALL: [Self; 3] = [Self::Ts, Self::Ti, Self::Tii];

    /// `ts`, `ti` or `tii`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Ts => "ts",
            Self::Ti => "ti",
            Self::Tii => "tii",
        }
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// A place in the telemetry tree, written `channel.rtu.object`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Address {
    /// The channel.
    pub channel: u32,
    /// The remote terminal unit on that channel.
    pub rtu: u32,
    /// The object in that unit.
    pub object: u32,
}

impl Address {
    /// An address from its parts.
    pub const fn new(channel: u32, rtu: u32, object: u32) -> Self {
        Self { channel, rtu, object }
    }

    #[inline]
    fn parse(text: &str, separator: char) -> Option<Self> {
        let parsed: IResult<_, _, ()> =
            all_consuming((u32, char(separator), u32, char(separator), u32)).parse(trim(text).as_bytes());
        let (_, (channel, _, rtu, _, object)) = parsed.ok()?;
        Some(Self::new(channel, rtu, object))
    }

    /// The length of its written form.
    pub(super) fn width(self) -> usize {
        let digits = |part: u32| part.checked_ilog10().unwrap_or(0) as usize + 1;
        digits(self.channel) + digits(self.rtu) + digits(self.object) + "..".len()
    }
}

impl FromStr for Address {
    type Err = InvalidRequest;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text, '.').ok_or_else(|| InvalidRequest::new("an address", "channel.rtu.object, such as 3.1.10"))
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}.{}", self.channel, self.rtu, self.object)
    }
}

impl Serialize for Address {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// A kind and an address, written `ti/3.1.10`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Point {
    /// The kind.
    pub kind: Kind,
    /// The address among the points of that kind.
    pub address: Address,
}

impl Point {
    /// The point behind an event's address, such as `#TC3:1:10`. All zeros stand for none.
    pub(super) fn of_event(text: &str) -> Option<Self> {
        let (prefix, address) = text.split_at_checked(3)?;
        let kind = match prefix.as_bytes() {
            [b'#', b'T' | b't', b'C' | b'c'] => Kind::Ts,
            [b'#', b'T' | b't', b'T' | b't'] => Kind::Ti,
            [b'#', b'T' | b't', b'I' | b'i'] => Kind::Tii,
            _ => return None,
        };
        let address = Address::parse(address, ':')?;
        (address != Address::new(0, 0, 0)).then_some(Self { kind, address })
    }
}

impl fmt::Display for Point {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.kind, self.address)
    }
}

impl Serialize for Point {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}
