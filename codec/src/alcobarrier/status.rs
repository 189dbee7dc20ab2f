//! The device's status, and what its codes mean.

use std::borrow::Cow;

use serde::{Serialize, Serializer};

use super::object::{Field, View, card_as_text};
use crate::{international_unit, scan::lookup};

/// A whole status, or the part of it that has changed.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Status<'a> {
    /// `AnalyzerStat`. Absent from a whole status while the analyser is unplugged.
    #[serde(skip_serializing_if = "Field::is_absent")]
    pub analyzer: Field<Analyzer<'a>>,
    /// `BC01Stat`. Absent from a whole status while the interface block is unplugged.
    #[serde(skip_serializing_if = "Field::is_absent")]
    pub bc01: Field<Block<'a>>,
    /// `EthBlockStat`.
    #[serde(skip_serializing_if = "Field::is_absent")]
    pub ethernet: Field<Block<'a>>,
    /// `WiegandIN`: the last card code that came in.
    #[serde(skip_serializing_if = "Field::is_absent", serialize_with = "card_as_text")]
    pub wiegand_in: Field<u64>,
    /// `WiegandOUT`: the last card code that went out.
    #[serde(skip_serializing_if = "Field::is_absent", serialize_with = "card_as_text")]
    pub wiegand_out: Field<u64>,
    #[serde(flatten, serialize_with = "signals_by_name")]
    signals: Signals,
}

type Signals = [Field<bool>; Signal::ALL.len()];

fn signals_by_name<S: Serializer>(signals: &Signals, serializer: S) -> Result<S::Ok, S::Error> {
    let named = Signal::ALL.map(Signal::name).into_iter().zip(signals);
    serializer.collect_map(named.filter(|(_, state)| !state.is_absent()))
}

impl<'a> Status<'a> {
    /// The state of an input, an output or a tamper switch: true for `On`, but for a tamper switch for `Alert`.
    pub fn signal(&self, signal: Signal) -> Field<bool> {
        self.signals[signal as usize]
    }

    /// `None` if the object has nothing of a status.
    pub(super) fn read(view: View<'a>) -> Option<Self> {
        let block = |key, meaning: fn(u16) -> _| view.object(key).read(|block| Some(Block::read(block, meaning)));
        let card = |key| view.object(key).read(|code| code.card().known());
        let status = Self {
            analyzer: view.object("AnalyzerStat").read(|analyzer| Some(Analyzer::read(analyzer))),
            bc01: block("BC01Stat", Block::bc01_meaning),
            ethernet: block("EthBlockStat", Block::ethernet_meaning),
            wiegand_in: card("WiegandIN"),
            wiegand_out: card("WiegandOUT"),
            signals: Signal::ALL.map(|signal| view.text(signal.name()).read(|word| signal.state(word))),
        };
        let empty = status.analyzer.is_absent()
            && [status.bc01, status.ethernet].iter().all(Field::is_absent)
            && [status.wiegand_in, status.wiegand_out].iter().all(Field::is_absent)
            && status.signals.iter().all(Field::is_absent);
        (!empty).then_some(status)
    }
}

/// A two-state part of the interface block.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
#[non_exhaustive]
pub enum Signal {
    /// Input 1.
    In1,
    /// Input 2.
    In2,
    /// Input 3.
    In3,
    /// Input 4.
    In4,
    /// Output 1.
    Out1,
    /// Output 2.
    Out2,
    /// Output 3.
    Out3,
    /// Output 4.
    Out4,
    /// The red lamp.
    RedLamp,
    /// The green lamp.
    GreenLamp,
    /// The analyser has been taken out.
    AnalyzerTamper,
    /// The cover is open.
    CoverTamper,
    /// The external tamper switch.
    ExternalTamper,
}

impl Signal {
    /// Every signal.
    #[rustfmt::skip]
    pub const ALL: [Self; 13] = [
        Self::In1, Self::In2, Self::In3, Self::In4, Self::Out1, Self::Out2, Self::Out3, Self::Out4,
        Self::RedLamp, Self::GreenLamp, Self::AnalyzerTamper, Self::CoverTamper, Self::ExternalTamper,
    ];

    /// The signal that has this name on the wire.
    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|signal| signal.name() == name)
    }

    /// Its name on the wire, such as `OUT1`.
    pub const fn name(self) -> &'static str {
        self.words().0
    }

    /// What it is, in English.
    pub const fn description(self) -> &'static str {
        self.words().1
    }

    /// Whether `setInd` sets it.
    pub fn is_output(self) -> bool {
        (Self::Out1..=Self::GreenLamp).contains(&self)
    }

    /// Whether it is a tamper switch.
    pub fn is_tamper(self) -> bool {
        (Self::AnalyzerTamper..=Self::ExternalTamper).contains(&self)
    }

    const fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::In1 => ("IN1", "Input 1"),
            Self::In2 => ("IN2", "Input 2"),
            Self::In3 => ("IN3", "Input 3"),
            Self::In4 => ("IN4", "Input 4"),
            Self::Out1 => ("OUT1", "Output 1"),
            Self::Out2 => ("OUT2", "Output 2"),
            Self::Out3 => ("OUT3", "Output 3"),
            Self::Out4 => ("OUT4", "Output 4"),
            Self::RedLamp => ("LRED", "Red lamp"),
            Self::GreenLamp => ("LGREEN", "Green lamp"),
            Self::AnalyzerTamper => ("AnalyzerTamp", "Analyser removed"),
            Self::CoverTamper => ("CoverTamp", "Cover open"),
            Self::ExternalTamper => ("ExtTamp", "External tamper switch"),
        }
    }

    pub(super) fn state(self, word: &str) -> Option<bool> {
        let words: &[_] = match self {
            // Here `On` says that the analyser is in its place.
            Self::AnalyzerTamper => &[("Alert", true), ("On", false), ("Norm", false)],
            _ if self.is_tamper() => &[("Alert", true), ("Norm", false)],
            _ => &[("On", true), ("Off", false)],
        };
        lookup(words, word)
    }
}

const BC01_MEANINGS: &[&str] = &["Setup mode", "Normal", "Boot error", "Protocol error", "Connection error"];
const ETHERNET_MEANINGS: &[&str] = &["Normal", "Boot error", "Protocol error", "Connection error"];

/// The state of the interface block or of the Ethernet module.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct Block<'a> {
    /// `Code`.
    #[serde(skip_serializing_if = "Field::is_absent")]
    pub code: Field<u16>,
    /// What a documented code means, in English.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub meaning: Option<&'static str>,
    /// The device's own words, in English if it gives them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<&'a str>,
}

impl<'a> Block<'a> {
    /// What a documented code of the interface block means, in English.
    pub fn bc01_meaning(code: u16) -> Option<&'static str> {
        BC01_MEANINGS.get(usize::from(code)).copied()
    }

    /// What a documented code of the Ethernet module means, in English.
    pub fn ethernet_meaning(code: u16) -> Option<&'static str> {
        ETHERNET_MEANINGS.get(usize::from(code)).copied()
    }

    fn read(view: View<'a>, meaning: fn(u16) -> Option<&'static str>) -> Self {
        let code = view.integer::<u16>("Code");
        Self { code, meaning: code.known().and_then(meaning), description: view.description() }
    }
}

/// What the analyser reports.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Analyzer<'a> {
    /// The codes and the result.
    #[serde(flatten)]
    pub state: AnalyzerState,
    /// The unit of the result as the device wrote it. See [`Analyzer::unit`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub measure: Option<&'a str>,
    /// The device's own words, in English if it gives them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<&'a str>,
}

impl<'a> Analyzer<'a> {
    /// The unit of the result in international symbols. It is a setting of the device, which need not tell it.
    pub fn unit(&self) -> Option<Cow<'a, str>> {
        self.measure.map(international_unit)
    }

    pub(super) fn read(view: View<'a>) -> Self {
        let unit = |key| view.text(key).known().filter(|unit| !unit.is_empty());
        Self {
            state: AnalyzerState {
                code: view.integer("Code"),
                ad_code: view.integer("AdCode"),
                result: view.decimal("Result"),
            },
            measure: unit("UnitEN").or(unit("UnitRU")),
            description: view.description(),
        }
    }
}

/// The analyser's numbers, which can be kept from one message to the next.
#[derive(Debug, Default, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct AnalyzerState {
    /// `Code`.
    #[serde(skip_serializing_if = "Field::is_absent")]
    pub code: Field<u16>,
    /// `AdCode`, which refines codes 0, 3 and 5.
    #[serde(skip_serializing_if = "Field::is_absent")]
    pub ad_code: Field<u16>,
    /// The concentration, with codes 6 and 7.
    #[serde(skip_serializing_if = "Field::is_absent")]
    pub result: Field<f64>,
}

impl AnalyzerState {
    /// The state after `change`. One with a code replaces it whole, so that a result never outlives its test.
    pub fn merged(self, change: Self) -> Self {
        if !change.code.is_absent() {
            return change;
        }
        Self { code: self.code, ad_code: change.ad_code.or(self.ad_code), result: change.result.or(self.result) }
    }

    /// Whether a test is under way.
    pub fn is_testing(&self) -> bool {
        self.code == Field::Known(5)
    }

    /// How the test ended, if this state is the end of one.
    pub fn outcome(&self) -> Option<Outcome> {
        Some(match self.code.known()? {
            6 => Outcome::Pass,
            7 => Outcome::Fail,
            8 => Outcome::Interrupted,
            9 => Outcome::NoBreath,
            _ => return None,
        })
    }

    /// What `code` means, in English.
    pub fn meaning(&self) -> Option<&'static str> {
        const MEANINGS: &[&str] = &[
            "Fault",
            "Setup mode",
            "Starting",
            "Preparing the sampling system",
            "Standby",
            "Testing",
            "Result within the limit",
            "Result above the limit",
            "Test ended by an interrupted breath",
            "No breath",
        ];
        MEANINGS.get(usize::from(self.code.known()?)).copied()
    }

    /// What `ad_code` means under this `code`, in English.
    pub fn detail(&self) -> Option<&'static str> {
        let details: &[&str] = match self.code.known()? {
            0 => &[
                "Alcohol left in the mouthpiece",
                "Wrong date or time",
                "Verification is due",
                "Settings memory failed",
                "Event memory failed",
                "Clock failed",
                "Measuring system error",
                "Too cold",
                "Too hot",
                "Add-on block error",
            ],
            3 => &["Checking the sampling system", "Purging the sampling system"],
            5 => &["Waiting for a breath", "Blowing", "Breath interrupted", "Analysing"],
            _ => return None,
        };
        details.get(usize::from(self.ad_code.known()?)).copied()
    }
}

/// How a test ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Outcome {
    /// At or below the limit.
    Pass,
    /// Above the limit.
    Fail,
    /// The breath broke off.
    Interrupted,
    /// Nobody blew.
    NoBreath,
}

impl Outcome {
    /// `pass`, `fail`, `interrupted` or `no_breath`.
    pub const fn name(self) -> &'static str {
        match self {
            Self::Pass => "pass",
            Self::Fail => "fail",
            Self::Interrupted => "interrupted",
            Self::NoBreath => "no_breath",
        }
    }
}

impl Serialize for Outcome {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.name())
    }
}
