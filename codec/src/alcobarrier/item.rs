//! What a reply or an event holds.

use jiff::civil::{Date, Time};
use serde::{Serialize, Serializer};

use super::{Analyzer, LogMark, LogRecord, Setting, SettingValue, Status};
use crate::scan::lookup;

/// One part of a reply or of the stream.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(tag = "type", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Item<'a> {
    /// The whole status, from `getStat` or from the stream's `initialState`.
    Status(Status<'a>),
    /// What has changed, from a later event of the stream or from the `Records` of `getStat`.
    Change(Status<'a>),
    /// What to pass to the next [`Request::status`](super::Request::status). It comes after the changes that it covers.
    RecordId {
        /// `recordID`.
        id: u32,
    },
    /// Whether a command, or one element of `setInd`, was carried out.
    Verdict {
        /// The key on the wire: an element such as `OUT1`, a command such as `startTest`, or `Result` for
        /// `setConf` and `setTime`. A command that reads may also fail this way, as `getLog`.
        subject: &'static str,
        /// What `text` means.
        verdict: Verdict,
        /// The device's word.
        text: &'a str,
    },
    /// The state that keeps the analyser from starting or stopping a test.
    BusyWith(Analyzer<'a>),
    /// One state of a test that is waited for.
    TestState(Analyzer<'a>),
    /// One fact from `getInf`.
    Info {
        /// `Analyzer`, `BC01` or `EthBlock`. One that is unplugged has no facts.
        block: &'static str,
        /// Such as `SN` or `Ver`.
        field: &'static str,
        /// Always text.
        value: &'a str,
    },
    /// The reply to `getLogInf`.
    LogInfo {
        /// How many records there are.
        count: Option<u32>,
        /// The oldest.
        first: Option<LogMark>,
        /// The newest.
        last: Option<LogMark>,
    },
    /// One record from `getLog`.
    Record(LogRecord<'a>),
    /// One setting from `getConfig`.
    Setting {
        /// Which one.
        #[serde(rename = "name", serialize_with = "by_name")]
        setting: &'static Setting,
        /// `None` if it is not of the setting's type.
        value: Option<SettingValue<'a>>,
    },
    /// Which blocks `setConf` has changed. Each of them restarts.
    Reconfigured {
        /// The analyser.
        analyzer: bool,
        /// The interface block.
        bc01: bool,
        /// The Ethernet module, which also closes every connection.
        ethernet: bool,
    },
    /// The analyser's clock, from `getTime` or `setTime`.
    Clock {
        /// `None` if absent or not understood.
        date: Option<Date>,
        /// Usually to the minute.
        time: Option<Time>,
    },
    /// The body of a reply whose HTTP status is not 200.
    Error {
        /// The module's own words.
        message: &'a str,
        /// The command on the inner bus that failed.
        #[serde(skip_serializing_if = "Option::is_none")]
        command: Option<&'a str>,
    },
}

fn by_name<S: Serializer>(setting: &&Setting, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(setting.name)
}

/// The device's answer to a command.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Verdict {
    /// Done.
    Ok,
    /// Not done.
    Fail,
    /// Not understood.
    FormatError,
    /// Not possible in the present state.
    Busy,
    /// A word that is not documented.
    Other,
}

impl Verdict {
    pub(super) fn read(word: &str) -> Self {
        const WORDS: &[(&str, Verdict)] = &[
            ("Ok", Verdict::Ok),
            // `setConf` is documented with the word in Cyrillic letters.
            ("Ок", Verdict::Ok),
            ("ОК", Verdict::Ok),
            ("Fail", Verdict::Fail),
            ("FormatErr", Verdict::FormatError),
            ("Busy", Verdict::Busy),
        ];
        lookup(WORDS, word).unwrap_or(Self::Other)
    }
}
