//! serde_json and sonic-rs, with derived types that borrow.

use std::borrow::Cow;

use fieldbridge_codec::ipgate::{Address, Flags, Kind, Point, Value};
use serde::Deserialize;

use super::{date_time, text};
use crate::record::{self, Sink};

pub fn serde_json(pieces: &[&[u8]], sink: &mut Sink) {
    serde_json::from_str::<GateReply>(text(pieces[0])).unwrap().yield_to(sink);
}

pub fn sonic_rs(pieces: &[&[u8]], sink: &mut Sink) {
    sonic_rs::from_str::<GateReply>(text(pieces[0])).unwrap().yield_to(sink);
}

/// The manual's way with a reply that grows: at each piece, close the brackets and parse all that has come.
pub fn parsing_again(pieces: &[&[u8]], sink: &mut Sink) {
    let (mut received, mut seen) = (String::new(), 0);
    for piece in pieces {
        received += text(piece);
        let length = received.len();
        if !received.ends_with("]}") {
            received += "]}";
        }
        let TestReply { states } = serde_json::from_str(&received).unwrap();
        for state in &states[seen..] {
            sink.take::<record::State>((state.code, state.ad_code, state.result, Some(&state.description)));
        }
        seen = states.len();
        received.truncate(length);
    }
}

#[derive(Default, Deserialize)]
#[serde(default, bound(deserialize = "'de: 'a"))]
struct GateReply<'a> {
    ts: Vec<Sample<'a>>,
    ti: Vec<Sample<'a>>,
    tii: Vec<Sample<'a>>,
    events: Vec<Event<'a>>,
    items: Vec<Node<'a>>,
}

#[derive(Deserialize)]
struct Sample<'a> {
    v: &'a str,
    l: Option<&'a str>,
    f: Option<&'a str>,
}

#[derive(Deserialize)]
struct Event<'a> {
    imp: u8,
    dat: &'a str,
    adr: &'a str,
    #[serde(borrow)]
    n: Cow<'a, str>,
    #[serde(borrow)]
    t: Cow<'a, str>,
    #[serde(borrow)]
    st: Cow<'a, str>,
}

#[derive(Deserialize)]
struct Node<'a> {
    id: u32,
    #[serde(borrow)]
    n: Cow<'a, str>,
}

#[derive(Deserialize)]
struct TestReply<'a> {
    #[serde(borrow, rename = "Result")]
    states: Vec<State<'a>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct State<'a> {
    code: Option<u16>,
    ad_code: Option<u16>,
    result: Option<f64>,
    #[serde(borrow, rename = "DescrRU")]
    description: Cow<'a, str>,
}

impl GateReply<'_> {
    fn yield_to(&self, sink: &mut Sink) {
        for (kind, samples) in [(Kind::Ts, &self.ts), (Kind::Ti, &self.ti), (Kind::Tii, &self.tii)] {
            for (index, Sample { v, l, f }) in samples.iter().enumerate() {
                sink.take::<record::Reading>((kind, index, value(v), l.map(value), f.map_or(Flags::NONE, flags)));
            }
        }
        for Event { imp, dat, adr, n, t, st } in &self.events {
            let time = date_time(dat, [6..10, 3..5, 0..2]);
            sink.take::<record::Event>((time, Some(*imp), point(adr), n.trim(), t.trim(), st.trim()));
        }
        for Node { id, n } in &self.items {
            sink.take::<record::Node>((*id, n.trim()));
        }
    }
}

/// The decimal comma becomes a point in a copy on the stack.
fn value(text: &str) -> Value {
    match text {
        "0" => Value::Number(0.0),
        "1" => Value::Number(1.0),
        "No" => Value::Undefined,
        _ => {
            let copy = &mut [0; 32][..text.len()];
            copy.iter_mut().zip(text.bytes()).for_each(|(to, byte)| *to = if byte == b',' { b'.' } else { byte });
            fast_float2::parse(copy).map_or(Value::Missing, Value::Number)
        }
    }
}

fn flags(letters: &str) -> Flags {
    let flag = |letter| match letter {
        b'E' => Flags::INVALID,
        b'R' => Flags::BLOCKED,
        b'M' => Flags::MANUAL,
        b'Z' => Flags::SUBSTITUTED,
        b'N' => Flags::ABNORMAL,
        b'U' => Flags::UNACKNOWLEDGED,
        b'1'..=b'4' => Flags::MARKS[usize::from(letter - b'1')],
        _ => Flags::UNKNOWN,
    };
    letters.bytes().fold(Flags::NONE, |all, letter| all | flag(letter))
}

fn point(address: &str) -> Option<Point> {
    let mut numbers = address.strip_prefix("#TC")?.split(':');
    let mut next = || numbers.next()?.parse().ok();
    Some(Point { kind: Kind::Ts, address: Address::new(next()?, next()?, next()?) })
}
