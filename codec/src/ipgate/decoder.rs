//! From JSON events to items.

use super::{
    Event, Item, Kind, Reading, Refusal,
    item::{MEMBERS, Texts},
    reading::Sample,
};
use crate::{
    Decode, Error,
    ErrorKind::{self, Expected},
    Progress, number,
    scan::{
        Consumer, Cursor, Fault, Miss, Reader, Run, Slot, Stretch,
        json::{Container, Event as Json, Quirks, Scanner, plain_object},
        lookup, position,
    },
    time,
};

/// Reads one reply to any request.
///
/// Names and states may come with their quotes and backslashes unescaped. If the last text of a reply ends in a
/// backslash or in `",`, only [`Decode::finish`] ends that reply.
#[derive(Debug)]
pub struct Decoder {
    reader: Reader<Scanner>,
    reply: Reply,
}

/// The lists that a reply can have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum List {
    /// Of [`Item::Reading`].
    Readings(Kind),
    /// Of [`Item::Event`].
    Events,
    /// Of [`Item::Node`].
    Nodes,
}

impl Decoder {
    /// A decoder at the start of a reply.
    pub fn new() -> Self {
        // The gate's documented replies have both.
        let quirks = Quirks { lost_opening_quote: true, split_list: true };
        Self { reader: Reader::new(Scanner::new(quirks)), reply: Reply::default() }
    }

    /// Leaves all the work to the general grammar, for tests that compare the two.
    #[doc(hidden)]
    pub fn without_fast_path(mut self) -> Self {
        self.reader.turn_fast_path_off();
        self
    }

    /// How many items of `list` have come. `None` if the reply has no such list, not even an empty one.
    pub fn count(&self, list: List) -> Option<usize> {
        let tally = self.reply.tallies[list.slot()];
        tally.present.then_some(tally.items)
    }
}

impl Default for Decoder {
    fn default() -> Self {
        Self::new()
    }
}

impl Decode for Decoder {
    type Item<'a> = Item<'a>;

    fn feed(&mut self, piece: &[u8], sink: impl FnMut(Item<'_>)) -> Result<Progress, Error> {
        let reply = &mut self.reply;
        let progress = self.reader.feed(piece, &mut Pass { reply, piece, sink });
        reply.members.iter_mut().for_each(|slot| slot.detach(piece));
        progress
    }

    fn finish(&mut self, sink: impl FnMut(Item<'_>)) -> Result<(), Error> {
        let reply = &mut self.reply;
        self.reader.finish(&mut Pass { reply, piece: &[], sink })
    }
}

impl List {
    const COUNT: usize = 5;

    #[inline]
    fn slot(self) -> usize {
        match self {
            Self::Readings(kind) => kind as usize,
            Self::Events => 3,
            Self::Nodes => 4,
        }
    }

    fn keys(self) -> &'static [&'static str] {
        match self {
            Self::Readings(_) => Sample::KEYS,
            Self::Events => Event::KEYS,
            Self::Nodes => Item::NODE_KEYS,
        }
    }
}

/// A key of the outermost object.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Section {
    List(List),
    Total,
    LastId,
    Ok,
    ServerTime,
    Id,
    Error,
    #[default]
    Unknown,
}

const SECTIONS: &[(&str, Section)] = &[
    ("ts", Section::List(List::Readings(Kind::Ts))),
    ("ti", Section::List(List::Readings(Kind::Ti))),
    ("tii", Section::List(List::Readings(Kind::Tii))),
    ("events", Section::List(List::Events)),
    ("items", Section::List(List::Nodes)),
    ("total", Section::Total),
    ("lastId", Section::LastId),
    ("ok", Section::Ok),
    ("serverTime", Section::ServerTime),
    ("id", Section::Id),
    ("error", Section::Error),
];

#[derive(Debug, Default, Clone, Copy)]
struct Tally {
    present: bool,
    items: usize,
    series: usize,
}

/// Where in a list the reply has got to.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Place {
    #[default]
    Outside,
    BetweenElements,
    /// Inside an element that opened at this depth.
    Element(usize),
}

#[derive(Debug, Default)]
struct Reply {
    section: Section,
    place: Place,
    tallies: [Tally; List::COUNT],
    /// Whether the last thing closed was an array, so that an array of arrays is not counted as a series itself.
    after_array: bool,
    members: [Slot; MEMBERS],
    /// The member whose value comes next.
    member: Option<usize>,
    /// Whether the element has a member twice, or one that is a container.
    doubtful: bool,
    total: Option<u32>,
    last_id: Option<u32>,
}

/// A reply, for the time of one piece.
struct Pass<'a, F> {
    reply: &'a mut Reply,
    piece: &'a [u8],
    sink: F,
}

impl<F: FnMut(Item<'_>)> Consumer<Scanner> for Pass<'_, F> {
    const PLAIN: bool = true;

    fn plain(&mut self, scanner: &mut Scanner, stretch: Stretch<'_>) -> Run {
        let (Section::List(list), Place::BetweenElements) = (self.reply.section, self.reply.place) else {
            return Run::NONE;
        };
        let tally = self.reply.tallies[list.slot()];
        match list {
            List::Readings(kind) => self.elements(scanner, stretch, list, move |cursor, items| {
                Ok(Tally { items, ..tally }.reading(kind, Sample::plain(cursor)?))
            }),
            List::Events => self.elements(scanner, stretch, list, |cursor, _| {
                Ok(Item::Event(Event::new(plain_object(cursor, Event::KEYS)?)))
            }),
            List::Nodes => self.elements(scanner, stretch, list, |cursor, _| {
                Item::node(plain_object(cursor, Item::NODE_KEYS)?).ok_or(Miss::Unusual)
            }),
        }
    }

    fn token(&mut self, scanner: &mut Scanner, token: &[u8]) -> Result<(), Fault> {
        scanner.token(token, |depth, event| self.event(depth, event))?;
        if token == b":" && self.reply.is_at_free_text() {
            // A node cannot end before its id.
            let [_, id, ..] = &self.reply.members;
            scanner.expect_free_text(self.reply.section == Section::List(List::Events) || id.is_filled());
        }
        Ok(())
    }
}

impl<F: FnMut(Item<'_>)> Pass<'_, F> {
    /// Yields a run of the list's elements. `read` is told each one's index.
    #[inline]
    fn elements<'a>(
        &mut self,
        scanner: &mut Scanner,
        stretch: Stretch<'a>,
        list: List,
        read: impl Fn(&mut Cursor<'a>, usize) -> Result<Item<'a>, Miss>,
    ) -> Run {
        let Reply { tallies, after_array, .. } = &mut *self.reply;
        let (count, sink) = (&mut tallies[list.slot()].items, &mut self.sink);
        scanner.plain_elements(stretch, move |cursor| {
            sink(read(cursor, *count)?);
            (*count, *after_array) = (*count + 1, false);
            Ok(())
        })
    }

    fn event(&mut self, depth: usize, event: Json<'_>) -> Result<(), ErrorKind> {
        let reply = &mut *self.reply;
        match (depth, event, reply.section, reply.place) {
            (0, Json::Close, ..) if reply.tallies[List::Nodes.slot()].present || reply.total.is_some() => {
                (self.sink)(Item::Page { total: reply.total, last_id: reply.last_id });
            }
            (0, ..) => {}
            (1, Json::Key(key), ..) => reply.section = lookup(SECTIONS, key).unwrap_or_default(),
            (_, _, Section::List(list), Place::Element(start)) => {
                self.within_element(list, depth - start, event)?;
            }
            (_, _, Section::List(list), _) => self.between_elements(list, depth, event)?,
            (1, Json::Scalar(text), ..) => self.scalar(text),
            // Were it skipped, a refused command would pass for a successful one.
            (1, Json::Open(_), Section::Error, _) => return Err(Expected("an error's text")),
            (1, Json::Open(_) | Json::Null, Section::Ok, _) => (self.sink)(Item::NotOk),
            _ => {}
        }
        Ok(())
    }

    fn scalar(&mut self, text: &str) {
        match self.reply.section {
            Section::Total => self.reply.total = number::integer(text),
            Section::LastId => self.reply.last_id = number::integer(text),
            Section::Ok if text == "true" || number::integer(text) == Some(1) => (self.sink)(Item::Ok),
            Section::Ok => (self.sink)(Item::NotOk),
            Section::ServerTime => {
                if let Some(time) = time::date_time(text) {
                    (self.sink)(Item::ServerTime { time });
                }
            }
            Section::Id => (self.sink)(Item::Id { id: text }),
            Section::Error => {
                let message = text.trim();
                (self.sink)(Item::Error { refusal: Refusal::classify(message), message });
            }
            _ => {}
        }
    }

    fn between_elements(&mut self, list: List, depth: usize, event: Json<'_>) -> Result<(), ErrorKind> {
        let reply = &mut *self.reply;
        let tally = &mut reply.tallies[list.slot()];
        match (depth, event, list) {
            (1 | 2, Json::Open(Container::Array), _) => {
                tally.present = true;
                reply.after_array = false;
                reply.place = Place::BetweenElements;
            }
            (_, Json::Close, _) => {
                tally.series += usize::from(!reply.after_array);
                reply.after_array = true;
                if depth == 1 {
                    reply.place = Place::Outside;
                }
            }
            (1, Json::Null, _) => {}
            (1, ..) => return Err(Expected("an array")),
            (_, Json::Open(Container::Object), _) => {
                reply.members.iter_mut().for_each(Slot::clear);
                (reply.member, reply.doubtful) = (None, false);
                reply.place = Place::Element(depth);
            }
            (_, Json::Scalar(_) | Json::Null, List::Readings(kind)) => {
                (self.sink)(tally.reading(kind, Sample::UNREADABLE));
                reply.count(list);
            }
            _ => return Err(Expected("an object")),
        }
        Ok(())
    }

    /// `level` is 0 for the element's own brace, and 1 for its members.
    fn within_element(&mut self, list: List, level: usize, event: Json<'_>) -> Result<(), ErrorKind> {
        let reply = &mut *self.reply;
        // An unescaped text may seem to hold the key of a later one, which then comes again.
        let may_repeat = reply.is_at_free_text();
        let member = reply.member.and_then(|member| reply.members.get_mut(member));
        match (level, event, member) {
            (0, ..) => {
                (self.sink)(reply.element(list, self.piece)?);
                reply.count(list);
                reply.place = Place::BetweenElements;
            }
            (1, Json::Key(key), _) => reply.member = position(list.keys(), key),
            (1, Json::Scalar(text), Some(slot)) if may_repeat || !slot.is_filled() => slot.set(text, self.piece),
            (1, Json::Scalar(_) | Json::Open(_), Some(_)) => reply.doubtful = true,
            _ => {}
        }
        Ok(())
    }
}

impl Reply {
    /// Whether the current member is one that people type: a name, a type or a state.
    fn is_at_free_text(&self) -> bool {
        let (Section::List(list), Place::Element(_), Some(member)) = (self.section, self.place, self.member) else {
            return false;
        };
        !self.doubtful && matches!(list.keys().get(member), Some(&("n" | "t" | "st")))
    }

    fn element<'a>(&'a self, list: List, piece: &'a [u8]) -> Result<Item<'a>, ErrorKind> {
        let tally = self.tallies[list.slot()];
        match (list, self.doubtful) {
            (List::Readings(kind), true) => Ok(tally.reading(kind, Sample::UNREADABLE)),
            (_, true) => Err(Expected("one plain value for each key")),
            (_, false) => {
                let texts = self.members.each_ref().map(|slot| slot.get(piece));
                tally.item(list, texts).ok_or(Expected("a whole number for the node's id"))
            }
        }
    }

    #[inline]
    fn count(&mut self, list: List) {
        self.tallies[list.slot()].items += 1;
        self.after_array = false;
    }
}

impl Tally {
    #[inline]
    fn reading(self, kind: Kind, Sample { value, load, flags }: Sample) -> Item<'static> {
        Item::Reading(Reading { kind, index: self.items, series: self.series, value, load, flags })
    }

    fn item(self, list: List, texts: Texts<'_>) -> Option<Item<'_>> {
        match list {
            List::Readings(kind) => Some(self.reading(kind, Sample::new(texts))),
            List::Events => Some(Item::Event(Event::new(texts))),
            List::Nodes => Item::node(texts),
        }
    }
}
