//! The typed values that both sides of a race must yield.

use std::{fmt::Debug, hint::black_box};

use fieldbridge_codec::{ipgate, xmlio};
use jiff::civil::DateTime;

/// The pipe, the name, the value, its text, the comment, the unit and the time.
pub type Tag<'a> = (u8, &'a str, xmlio::Value, &'a str, Option<&'a str>, Option<&'a str>, Option<DateTime>);

/// The list, the place in it, the value, the load and the flags.
pub type Reading = (ipgate::Kind, usize, ipgate::Value, Option<ipgate::Value>, ipgate::Flags);

/// The time, the importance, the point, the name, the type and the state.
pub type Event<'a> = (Option<DateTime>, Option<u8>, Option<ipgate::Point>, &'a str, &'a str, &'a str);

/// The id and the name.
pub type Node<'a> = (u32, &'a str);

/// The code, the refining code, the result and the description.
pub type State<'a> = (Option<u16>, Option<u16>, Option<f64>, Option<&'a str>);

/// Where a side puts its records.
pub enum Sink {
    /// Only makes sure that they are computed.
    Discard,
    Keep(Vec<String>),
}

impl Sink {
    #[inline]
    pub fn take<Record: Debug>(&mut self, record: Record) {
        match self {
            Self::Discard => _ = black_box(&record),
            Self::Keep(records) => keep(records, &record),
        }
    }
}

#[cold]
#[inline(never)]
fn keep(records: &mut Vec<String>, record: &dyn Debug) {
    records.push(format!("{record:?}"));
}
