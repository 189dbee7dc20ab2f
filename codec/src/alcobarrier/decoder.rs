//! From JSON events to items.

use super::{
    Analyzer, Field, Item, LogMark, LogRecord, Setting, Signal, Status, Verdict,
    object::{INFO_BLOCKS, INFO_FIELDS, Object, TEXT_KEYS, VERDICT_KEYS, View},
    setting::switch,
};
use crate::{
    Decode, Error,
    ErrorKind::{self, Expected},
    Progress,
    scan::{
        Consumer, Fault, Reader,
        json::{Container, Event, Scanner},
    },
    time,
};

/// Reads one reply to any command.
///
/// A verdict comes as soon as it is read, an element of an array at its closing brace, and the rest at the reply's end.
#[derive(Debug, Default)]
pub struct Decoder {
    reader: Reader<Scanner>,
    reply: Reply,
}

impl Decoder {
    /// A decoder at the start of a reply.
    pub fn new() -> Self {
        Self::default()
    }

    /// Whether the reply has a `Records` array, even an empty one.
    pub fn has_records(&self) -> bool {
        self.reply.has_records
    }
}

impl Decode for Decoder {
    type Item<'a> = Item<'a>;

    fn feed(&mut self, piece: &[u8], sink: impl FnMut(Item<'_>)) -> Result<Progress, Error> {
        let reply = &mut self.reply;
        let progress = self.reader.feed(piece, &mut Pass { reply, piece, sink, in_stream: false });
        reply.detach(piece);
        progress
    }

    fn finish(&mut self, sink: impl FnMut(Item<'_>)) -> Result<(), Error> {
        let reply = &mut self.reply;
        self.reader.finish(&mut Pass { reply, piece: &[], sink, in_stream: false })
    }
}

/// The arrays whose elements are items.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum List {
    Records,
    TestStates,
}

/// One JSON document: a reply, or the data of an event.
#[derive(Debug, Default)]
pub(super) struct Reply {
    outer: Object,
    list: Option<List>,
    element: Object,
    has_records: bool,
    /// Whether it answers `startTest` or `stopTest`, where the analyser's state is not a status.
    is_about_test: bool,
}

/// A document, for the time of one piece.
pub(super) struct Pass<'a, F> {
    pub reply: &'a mut Reply,
    pub piece: &'a [u8],
    pub sink: F,
    /// In a stream, it is the end of the event and not the last brace that concludes a document.
    pub in_stream: bool,
}

impl<F: FnMut(Item<'_>)> Consumer<Scanner> for Pass<'_, F> {
    fn token(&mut self, scanner: &mut Scanner, token: &[u8]) -> Result<(), Fault> {
        let mut is_text_key = false;
        scanner.token(token, |depth, event| {
            is_text_key = matches!(event, Event::Key(key) if TEXT_KEYS.iter().any(|it| it.eq_ignore_ascii_case(key)));
            self.event(depth, event)
        })?;
        if is_text_key {
            scanner.expect_free_text_to_brace();
        }
        Ok(())
    }
}

impl<F: FnMut(Item<'_>)> Pass<'_, F> {
    fn event(&mut self, depth: usize, event: Event<'_>) -> Result<(), ErrorKind> {
        let (reply, piece) = (&mut *self.reply, self.piece);
        match (depth, event, reply.list) {
            (0, Event::Close, _) if !self.in_stream => reply.conclude(piece, true, &mut self.sink),
            (0, ..) => {}
            (1, Event::Close, _) => reply.list = None,
            (2, Event::Open(Container::Object), Some(_)) => reply.element.clear(),
            (2, Event::Close, Some(list)) => {
                if let Some(item) = list.item(reply.element.view(piece))? {
                    (self.sink)(item);
                }
            }
            (2, _, Some(_)) => return Err(Expected("an object")),
            (_, _, Some(_)) => reply.element.take(depth - 2, event, piece)?,
            (1, Event::Open(Container::Array), None) => reply.open_array(piece)?,
            (1, Event::Scalar(text), None) => match reply.verdict(text.trim()) {
                Some(verdict) => (self.sink)(verdict),
                None => reply.outer.take(depth, event, piece)?,
            },
            _ => reply.outer.take(depth, event, piece)?,
        }
        Ok(())
    }
}

impl List {
    fn item(self, view: View<'_>) -> Result<Option<Item<'_>>, ErrorKind> {
        Ok(match self {
            Self::TestStates => {
                // A state comes either bare or wrapped.
                let state = view.object("AnalyzerStat").known().unwrap_or(view);
                Some(Item::TestState(Analyzer::read(state)))
            }
            Self::Records if view.has("MemAddr") || view.has("Code") => {
                Some(Item::Record(LogRecord::read(view).ok_or(Expected("a record with a MemAddr"))?))
            }
            Self::Records => Status::read(view).map(Item::Change),
        })
    }
}

impl Reply {
    pub(super) fn detach(&mut self, piece: &[u8]) {
        self.outer.detach(piece);
        self.element.detach(piece);
    }

    /// Makes ready for another document, and keeps the buffers.
    pub(super) fn clear(&mut self) {
        self.outer.clear();
        (self.list, self.has_records, self.is_about_test) = (None, false, false);
    }

    fn open_array(&mut self, piece: &[u8]) -> Result<(), ErrorKind> {
        self.list = match self.outer.key() {
            Some("Records") => Some(List::Records),
            Some("Result") => Some(List::TestStates),
            _ => None,
        };
        self.has_records |= self.list == Some(List::Records);
        self.outer.take(1, Event::Open(Container::Array), piece)
    }

    /// An output's key serves both for its state and for a verdict. The word tells which it is.
    fn verdict<'a>(&mut self, text: &'a str) -> Option<Item<'a>> {
        let (subject, verdict) = (self.outer.key()?, Verdict::read(text));
        let is_output = Signal::named(subject).is_some_and(Signal::is_output);
        self.is_about_test |= matches!(subject, "startTest" | "stopTest");
        let is_verdict = VERDICT_KEYS.contains(&subject) || (is_output && verdict != Verdict::Other);
        is_verdict.then_some(Item::Verdict { subject, verdict, text })
    }

    /// Yields what the outermost object holds. `whole` tells whether a status in it is a whole one.
    pub(super) fn conclude(&self, piece: &[u8], whole: bool, sink: &mut impl FnMut(Item<'_>)) {
        let view = self.outer.view(piece);
        let status = Status::read(view).and_then(|status| {
            if self.is_about_test {
                status.analyzer.known().map(Item::BusyWith)
            } else if whole && !self.has_records {
                Some(Item::Status(status))
            } else {
                Some(Item::Change(status))
            }
        });
        let record_id = view.integer("recordID").known().map(|id| Item::RecordId { id });
        [error(view), status, log_info(view), reconfigured(view), clock(view), record_id]
            .into_iter()
            .flatten()
            .chain(info(view))
            .chain(settings(view))
            .for_each(sink);
    }
}

fn error(view: View<'_>) -> Option<Item<'_>> {
    view.has("Error").then(|| Item::Error {
        message: view.text("Error").known().unwrap_or_default(),
        command: view.text("Command").known(),
    })
}

fn log_info(view: View<'_>) -> Option<Item<'_>> {
    let mark = |key| view.object(key).read(LogMark::read).known();
    let present = view.has("LastRecord") || (view.has("QTY") && !view.has("Records"));
    present.then(|| Item::LogInfo {
        count: view.integer("QTY").known(),
        first: mark("FirstRecord"),
        last: mark("LastRecord"),
    })
}

fn reconfigured(view: View<'_>) -> Option<Item<'_>> {
    let changes = ["AnalyzerParamChange", "BC01ParamChange", "EthParamChange"].map(|key| view.text(key).read(switch));
    let [analyzer, bc01, ethernet] = changes.map(|change| change == Field::Known(true));
    (!changes.iter().all(Field::is_absent)).then_some(Item::Reconfigured { analyzer, bc01, ethernet })
}

fn clock(view: View<'_>) -> Option<Item<'_>> {
    (view.has("Date") || view.has("Time")).then(|| Item::Clock {
        date: view.text("Date").read(time::date).known(),
        time: view.text("Time").read(time::time).known(),
    })
}

fn info(view: View<'_>) -> impl Iterator<Item = Item<'_>> {
    let blocks = INFO_BLOCKS.iter().filter_map(move |&block| Some((block, view.object(block).known()?)));
    blocks.flat_map(|(block, facts)| {
        INFO_FIELDS.iter().filter_map(move |&field| {
            let value = facts.text(field).known()?;
            Some(Item::Info { block, field, value })
        })
    })
}

fn settings(view: View<'_>) -> impl Iterator<Item = Item<'_>> {
    let present = Setting::ALL.iter().filter(move |setting| view.has(setting.name));
    present.map(move |setting| {
        let value = view.verbatim(setting.name).read(|text| setting.read(text)).known();
        Item::Setting { setting, value }
    })
}
