//! Who reads what, against whom.

use fastrand::Rng;

use crate::{
    ours,
    peers::{json, xml},
    record::Sink,
    replies,
};

/// How many different replies of the usual size a side reads in a lap. A branch predictor learns a single one by heart.
const REPLIES: usize = 100;
const SEGMENT: Cut = Cut::Every(1460);

type Read = fn(pieces: &[&[u8]], &mut Sink);
type Write = fn(&mut Rng, items: usize) -> String;

/// Two ways through the same kind of reply.
pub struct Race {
    pub work: &'static str,
    pub ours: Side,
    pub theirs: Side,
}

/// A reader with its input.
pub struct Side {
    pub name: &'static str,
    read: Read,
    replies: Vec<Vec<&'static [u8]>>,
    /// How many records a lap yields.
    pub items: usize,
}

#[derive(Clone, Copy)]
enum Cut {
    Whole,
    Every(usize),
    /// After each state of a test, as the device sends them.
    States,
}

#[derive(Clone, Copy)]
struct Work {
    name: &'static str,
    ours: Read,
    write: Write,
    items: usize,
    replies: usize,
    cut: Cut,
}

const TAGS: Work = Work::new("XMLio, 140 tags", ours::xmlio, replies::tags, 140);
const BARE_TAGS: Work = Work::new("XMLio, names and values only", ours::xmlio, replies::bare_tags, 140);
const INDENTED_TAGS: Work = Work::new("XMLio, pretty-printed", ours::xmlio, replies::indented_tags, 140);
const VALUES: Work = Work::new("IP-gate, 1,000 values", ours::ipgate, replies::values, 1000);
const INDENTED_VALUES: Work = Work::new("IP-gate, pretty-printed", ours::ipgate, replies::indented_values, 1000);
const EVENTS: Work = Work::new("IP-gate, 200 events", ours::ipgate, replies::events, 200);
const NODES: Work = Work::new("IP-gate, 255 tree nodes", ours::ipgate, replies::nodes, 255);
const STATES: Work = Work {
    replies: 1,
    cut: Cut::States,
    ..Work::new("startTest, 1,000 states", ours::alcobarrier, replies::states, 1000)
};

/// The codec against other libraries, in the works whose name has `filter` in it.
pub fn against_peers(filter: &str) -> Vec<Race> {
    let xml = [TAGS, BARE_TAGS, INDENTED_TAGS].map(|work| (work, "quick-xml", xml::quick_xml as Read));
    let json = [VALUES, INDENTED_VALUES, EVENTS, NODES]
        .into_iter()
        .flat_map(|work| [(work, "serde_json", json::serde_json as Read), (work, "sonic-rs", json::sonic_rs)]);
    let all = xml.into_iter().chain(json).chain([(STATES, "parsing again", json::parsing_again as Read)]);
    all.filter(|(work, ..)| work.name.contains(filter)).map(|(work, peer, read)| work.against(peer, read)).collect()
}

/// The codec against itself: what cutting costs, and whether time is linear in size.
pub fn against_itself(filter: &str) -> Vec<Race> {
    let wanted = |work: &Work| work.name.contains(filter);
    let cut = [TAGS, VALUES].into_iter().filter(wanted).map(|work| {
        Race::checked(work.name, Work { cut: SEGMENT, ..work }.ours("1,460-byte pieces"), work.ours("one piece"))
    });
    let scaled = [TAGS, VALUES, Work { cut: Cut::Whole, replies: REPLIES, ..STATES }]
        .into_iter()
        .filter(wanted)
        .flat_map(|work| {
            let bytewise = Work { cut: Cut::Every(1), replies: 10, ..work };
            [
                (work.times(10).ours("10× the size"), work.ours("1×")),
                (work.times(100).ours("100× the size"), work.ours("1×")),
                (bytewise.times(10).ours("10×, a byte at a time"), bytewise.ours("1×, a byte at a time")),
                (bytewise.times(100).ours("100×, a byte at a time"), bytewise.ours("1×, a byte at a time")),
            ]
            .map(|(ours, theirs)| Race { work: work.name, ours, theirs })
        });
    cut.chain(scaled).collect()
}

impl Race {
    fn checked(work: &'static str, ours: Side, theirs: Side) -> Self {
        for (our, their) in ours.records().iter().zip(theirs.records()) {
            assert_eq!(*our, their, "{work}: {} and {} disagree", ours.name, theirs.name);
        }
        Self { work, ours, theirs }
    }
}

impl Side {
    /// Reads every reply once.
    pub fn lap(&self) {
        self.read_into(&mut Sink::Discard);
    }

    fn records(&self) -> Vec<String> {
        let mut sink = Sink::Keep(Vec::new());
        self.read_into(&mut sink);
        let Sink::Keep(records) = sink else { unreachable!() };
        assert_eq!(records.len(), self.items, "{} has miscounted", self.name);
        records
    }

    fn read_into(&self, sink: &mut Sink) {
        self.replies.iter().for_each(|pieces| (self.read)(pieces, sink));
    }
}

impl Work {
    const fn new(name: &'static str, ours: Read, write: Write, items: usize) -> Self {
        Self { name, ours, write, items, replies: REPLIES, cut: Cut::Whole }
    }

    fn times(self, factor: usize) -> Self {
        Self { items: self.items * factor, replies: self.replies.div_ceil(factor), ..self }
    }

    fn against(self, peer: &'static str, read: Read) -> Race {
        Race::checked(self.name, self.ours("fieldbridge"), self.side(peer, read))
    }

    fn ours(self, name: &'static str) -> Side {
        self.side(name, self.ours)
    }

    fn side(self, name: &'static str, read: Read) -> Side {
        let rng = &mut Rng::with_seed(280);
        let replies = (0..self.replies).map(|_| self.cut.apply((self.write)(rng, self.items).leak())).collect();
        Side { name, read, replies, items: self.items * self.replies }
    }
}

impl Cut {
    fn apply(self, reply: &str) -> Vec<&[u8]> {
        match self {
            Self::Whole => vec![reply.as_bytes()],
            Self::Every(size) => reply.as_bytes().chunks(size).collect(),
            Self::States => reply.split_inclusive('}').map(str::as_bytes).collect(),
        }
    }
}
