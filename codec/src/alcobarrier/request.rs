//! The commands.

use std::fmt::Display;

use jiff::civil::{Date, Time};

use super::{MAX_TEXT_CHARS, Setting, SettingValue, Signal};
use crate::InvalidRequest;

/// A command to post to [`COMMAND_PATH`](super::COMMAND_PATH).
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    command: &'static str,
    /// Each key with its value as JSON.
    members: Vec<(&'static str, String)>,
}

/// Where `getLog` reads. Records always come oldest first.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LogPosition {
    /// From the oldest record on.
    FromFirst,
    /// Up to the newest record.
    ToLast,
    /// From the record at this address on, that one included.
    FromAddress(u32),
}

/// One element of a `setInd` command.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Indication<'a> {
    /// Switches an output or a lamp.
    Output(Signal, bool),
    /// Shows a text.
    Display {
        /// At most [`MAX_TEXT_CHARS`].
        text: &'a str,
        /// For how long; `None` until it is cleared.
        seconds: Option<u32>,
    },
    /// Takes that text away.
    ClearDisplay,
    /// Beeps.
    Buzzer {
        /// How many times.
        count: u32,
        /// The length of a beep.
        on_ms: u32,
        /// The pause between two.
        off_ms: u32,
    },
}

impl Indication<'_> {
    /// The subject of the [`Item::Verdict`](super::Item::Verdict) that answers it.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Output(signal, _) => signal.name(),
            Self::Display { .. } | Self::ClearDisplay => "DISPLAY",
            Self::Buzzer { .. } => "BUZZER",
        }
    }

    fn to_json(self) -> Result<String, InvalidRequest> {
        Ok(match self {
            Self::Output(signal, on) => {
                InvalidRequest::unless(signal.is_output(), "what is switched", "an output or a lamp")?;
                if on { r#""On""# } else { r#""Off""# }.to_owned()
            }
            Self::Display { text, seconds } => {
                let text = display_text("a text for the display", text)?;
                let time = seconds.map(|seconds| format!(r#","TimeInSec":{seconds}"#));
                format!(r#"{{"Text":{text}{}}}"#, time.unwrap_or_default())
            }
            Self::ClearDisplay => r#""Off""#.to_owned(),
            Self::Buzzer { count, on_ms, off_ms } => {
                format!(r#"{{"Count":{count},"TimeOnInMSec":{on_ms},"TimeOffInMSec":{off_ms}}}"#)
            }
        })
    }
}

/// `text` as JSON, if the display can hold it.
pub(super) fn display_text(subject: &'static str, text: &str) -> Result<String, InvalidRequest> {
    let fits = text.chars().nth(MAX_TEXT_CHARS).is_none();
    InvalidRequest::unless(fits, subject, format_args!("at most {MAX_TEXT_CHARS} characters"))?;
    Ok(serde_json::Value::from(text).to_string())
}

impl Request {
    /// `getInf`: serial numbers, versions and addresses.
    pub fn info() -> Self {
        Self::new("getInf")
    }

    /// `getStat`: the whole status or, given an earlier reply's [`Item::RecordId`](super::Item::RecordId), the
    /// changes since then. With `keep_seconds`, the module records changes for that long and gives a new id.
    pub fn status(since: Option<u32>, keep_seconds: Option<u32>) -> Self {
        Self::new("getStat").with("recordID", since).with("recordTime", keep_seconds)
    }

    /// `setInd`: sets outputs, lamps, the display and the buzzer. Each gets a verdict of its own.
    pub fn indicate<'a>(elements: impl IntoIterator<Item = Indication<'a>>) -> Result<Self, InvalidRequest> {
        let members = elements.into_iter().map(|element| Ok((element.name(), element.to_json()?)));
        Self::with_each_once("setInd", members)
    }

    /// `startTest`. With `wait`, the reply grows by a state at a time until the test ends.
    pub fn start_test(wait: bool) -> Self {
        Self::new("startTest").with_text("WaitResult", wait.then_some("On"))
    }

    /// `stopTest`.
    pub fn stop_test() -> Self {
        Self::new("stopTest")
    }

    /// `getLogInf`: how many records the memory has, and its two ends.
    pub fn log_info() -> Self {
        Self::new("getLogInf")
    }

    /// `getLog`: up to `count` records of the memory.
    pub fn log(position: LogPosition, count: u32) -> Result<Self, InvalidRequest> {
        InvalidRequest::unless(count > 0, "the number of records", "at least 1")?;
        let (word, address) = match position {
            LogPosition::FromFirst => ("fromFirst", None),
            LogPosition::ToLast => ("toLast", None),
            LogPosition::FromAddress(address) => ("fromAddr", Some(address)),
        };
        let request = Self::new("getLog").with_text("Position", Some(word));
        Ok(request.with("MemAddr", address).with("QTY", Some(count)))
    }

    /// `getConfig`: the settings in `only`, or all of them if it is empty.
    pub fn config(only: &[&Setting]) -> Self {
        let names = only.iter().map(|setting| setting.name);
        let filter = (!only.is_empty()).then(|| serde_json::Value::from_iter(names));
        Self::new("getConfig").with("Filter", filter)
    }

    /// `setConf`: changes settings. The device may restart to apply them.
    pub fn set_config<'a>(
        changes: impl IntoIterator<Item = (&'a Setting, SettingValue<'a>)>,
    ) -> Result<Self, InvalidRequest> {
        let members = changes.into_iter().map(|(setting, value)| Ok((setting.name, setting.write(value)?)));
        Self::with_each_once("setConf", members)
    }

    /// `getTime`: the analyser's clock, to the minute.
    pub fn time() -> Self {
        Self::new("getTime")
    }

    /// `setTime`: sets the date, the time or both. Seconds are not sent, and the device makes them 0.
    pub fn set_time(date: Option<Date>, time: Option<Time>) -> Result<Self, InvalidRequest> {
        InvalidRequest::unless(date.is_some() || time.is_some(), "setTime", "given a date or a time")?;
        let time = time.map(|time| time.strftime("%H-%M"));
        Ok(Self::new("setTime").with_text("Date", date).with_text("Time", time))
    }

    /// The command's name on the wire.
    pub fn name(&self) -> &'static str {
        self.command
    }

    /// The body to post.
    pub fn encode(&self) -> Vec<u8> {
        let members: String = self.members.iter().map(|(key, json)| format!(r#","{key}":{json}"#)).collect();
        format!(r#"{{"cmdType":"{}"{members}}}"#, self.command).into_bytes()
    }

    fn new(command: &'static str) -> Self {
        Self { command, members: Vec::new() }
    }

    /// Adds a member whose value displays as JSON.
    fn with(mut self, key: &'static str, value: Option<impl Display>) -> Self {
        self.members.extend(value.map(|value| (key, value.to_string())));
        self
    }

    /// Adds a string that needs no escaping.
    fn with_text(self, key: &'static str, value: Option<impl Display>) -> Self {
        self.with(key, value.map(|value| format!(r#""{value}""#)))
    }

    fn with_each_once(
        command: &'static str,
        members: impl Iterator<Item = Result<(&'static str, String), InvalidRequest>>,
    ) -> Result<Self, InvalidRequest> {
        let mut request = Self::new(command);
        for member in members {
            let (key, json) = member?;
            let is_new = request.members.iter().all(|(earlier, _)| *earlier != key);
            InvalidRequest::unless(is_new, key, "given only once")?;
            request.members.push((key, json));
        }
        InvalidRequest::unless(!request.members.is_empty(), command, "given something to set")?;
        Ok(request)
    }
}
