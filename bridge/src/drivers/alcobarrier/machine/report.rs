//! The device's status, copied out of the reply that carried it.

use fieldbridge_codec::alcobarrier::{self as wire, AnalyzerState, Block, Field, Item, Signal};

use crate::model::Unit;

/// A full status, or a change. It holds card numbers, so it is not `Debug`.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Status {
    pub analyzer: Field<AnalyzerState>,
    pub bc01: Field<u16>,
    pub ethernet: Field<u16>,
    pub card_in: Field<u64>,
    pub card_out: Field<u64>,
    /// In the order of [`Signal::ALL`].
    pub signals: [Field<bool>; Signal::ALL.len()],
}

impl Status {
    pub fn after(self, change: Self) -> Self {
        let analyzer = match (self.analyzer, change.analyzer) {
            (Field::Known(state), Field::Known(change)) => Field::Known(state.merged(change)),
            (state, change) => change.or(state),
        };
        let mut signals = change.signals;
        signals.iter_mut().zip(self.signals).for_each(|(signal, earlier)| *signal = signal.or(earlier));
        Self {
            analyzer,
            bc01: change.bc01.or(self.bc01),
            ethernet: change.ethernet.or(self.ethernet),
            card_in: change.card_in.or(self.card_in),
            card_out: change.card_out.or(self.card_out),
            signals,
        }
    }

    /// Whether the analyser and the interface block are plugged in.
    pub fn blocks(&self) -> [bool; 2] {
        [!self.analyzer.is_absent(), !self.bc01.is_absent()]
    }

    pub fn analyzer_code(&self) -> Field<u16> {
        self.analyzer.known().unwrap_or_default().code
    }

    pub fn is_testing(&self) -> bool {
        self.analyzer.known().is_some_and(|state| state.is_testing())
    }

    pub fn is_busy(&self) -> bool {
        self.analyzer.known().is_some_and(is_busy)
    }
}

/// Whether the analyser is testing, or is preparing its sampling system, as it may at the start of a test.
pub fn is_busy(state: AnalyzerState) -> bool {
    state.is_testing() || state.code == Field::Known(3)
}

/// The concentration, in the two states that have one.
pub fn measured(state: AnalyzerState) -> Option<f64> {
    state.result.known().filter(|_| matches!(state.outcome(), Some(wire::Outcome::Pass | wire::Outcome::Fail)))
}

/// One message about the status.
#[derive(Clone)]
pub struct Report {
    pub status: Status,
    /// A field that a full status omits is absent. A field that a change omits is unchanged.
    pub is_full: bool,
    /// The unit of the result, if the device sends it.
    pub unit: Option<Unit>,
}

impl Report {
    /// `None` for an item of another kind, and for a full status with no block in it.
    pub fn of(item: &Item<'_>) -> Option<Self> {
        let (status, is_full) = match item {
            Item::Status(status) => (status, true),
            Item::Change(status) => (status, false),
            _ => return None,
        };
        if is_full && status.analyzer.is_absent() && status.bc01.is_absent() && status.ethernet.is_absent() {
            return None;
        }
        let code = |block: Field<Block<'_>>| match block {
            Field::Known(block) if is_full => block.code.or(Field::Unreadable),
            Field::Known(block) => block.code,
            Field::Unreadable => Field::Unreadable,
            Field::Absent => Field::Absent,
        };
        let unit = status.analyzer.known().as_ref().and_then(unit);
        let status = Status {
            analyzer: match status.analyzer {
                Field::Known(analyzer) => Field::Known(analyzer.state),
                Field::Unreadable => Field::Unreadable,
                Field::Absent => Field::Absent,
            },
            bc01: code(status.bc01),
            ethernet: code(status.ethernet),
            card_in: status.wiegand_in,
            card_out: status.wiegand_out,
            signals: Signal::ALL.map(|signal| status.signal(signal)),
        };
        Some(Self { status, is_full, unit })
    }

    /// The card that has just been read. A full status, or a block that is plugged in again, repeats the last one.
    pub fn swipe(&self, earlier: &Status) -> Option<u64> {
        let is_repeated =
            !self.status.bc01.is_absent() && (earlier.bc01.is_absent() || self.status.card_in == earlier.card_in);
        self.status.card_in.known().filter(|&card| card != 0 && !self.is_full && !is_repeated)
    }

    /// How many events this report may make: a swipe, and the end of a test.
    pub fn events(&self, earlier: &Status) -> usize {
        let status = self.applied_to(*earlier);
        let has_outcome = status.analyzer.known().is_some_and(|state| state.outcome().is_some());
        let is_new_outcome = has_outcome && status.analyzer_code() != earlier.analyzer_code();
        let is_end = is_new_outcome || (earlier.is_busy() && !status.is_busy());
        usize::from(is_end) + usize::from(self.swipe(earlier).is_some())
    }

    /// The status that results from `earlier` and this report.
    pub fn applied_to(&self, earlier: Status) -> Status {
        if self.is_full { self.status } else { earlier.after(self.status) }
    }
}

pub fn unit(analyzer: &wire::Analyzer<'_>) -> Option<Unit> {
    Unit::new(&analyzer.unit()?)
}
