//! The analyser's event memory.

use jiff::civil::{Date, DateTime, Time};
use serde::{Serialize, Serializer};

use super::{
    Outcome,
    object::{Field, View, card_as_text},
};
use crate::time;

/// The oldest or the newest record of the memory.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct LogMark {
    /// `MemAddr`.
    pub address: u32,
    /// The record's date.
    pub date: Option<Date>,
}

impl LogMark {
    pub(super) fn read(view: View<'_>) -> Option<Self> {
        Some(Self { address: view.integer("MemAddr").known()?, date: view.text("Date").read(time::date).known() })
    }
}

/// One record of the memory. What is absent or cannot be read is `None`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct LogRecord<'a> {
    /// `MemAddr`. Nothing is known of its step, and it may wrap around.
    pub address: u32,
    /// By the device's clock.
    pub date: Option<Date>,
    /// By the device's clock.
    pub time: Option<Time>,
    /// What happened. See [`LogRecord::meaning`].
    pub code: Option<u16>,
    /// The device's own words, in English if it gives them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub description: Option<&'a str>,
    /// The concentration, always in [`LogRecord::UNIT`].
    #[serde(skip_serializing_if = "Option::is_none")]
    pub result: Option<f64>,
    /// The whole Wiegand code of a card.
    #[serde(skip_serializing_if = "Option::is_none", serialize_with = "optional_card")]
    pub card: Option<u64>,
    /// `BlockCode`: the add-on block that the record comes from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub block_code: Option<i64>,
    /// `ErrCode`: which fault.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error_code: Option<i64>,
    /// `ChangeCode`: which change of settings.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub change_code: Option<i64>,
    /// `AdCode`: which event of an add-on block.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ad_code: Option<i64>,
    /// `SN`: the serial number of an add-on block.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub serial: Option<&'a str>,
    /// `IntVal`: a service figure of an accuracy check.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub int_val: Option<f64>,
    /// `Temp`: a service figure of an accuracy check.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub temp: Option<f64>,
}

fn optional_card<S: Serializer>(card: &Option<u64>, serializer: S) -> Result<S::Ok, S::Error> {
    card_as_text(&card.map_or(Field::Absent, Field::Known), serializer)
}

impl<'a> LogRecord<'a> {
    /// The unit of every result in the memory, whatever the device is set to show.
    pub const UNIT: &'static str = "mg/l";

    /// The date and the time together.
    pub fn date_time(&self) -> Option<DateTime> {
        Some(self.date?.to_datetime(self.time?))
    }

    /// What `code` means, in English.
    pub fn meaning(&self) -> Option<&'static str> {
        const MEANINGS: &[&str] = &[
            "New day",
            "Switched on",
            "Fault",
            "Settings changed",
            "Result within the limit",
            "Result above the limit",
            "Test ended with no result",
            "Add-on block connected",
            "Add-on block event",
            "Access card",
            "Test ended by an interrupted breath",
            "Accuracy check",
        ];
        MEANINGS.get(usize::from(self.code?)).copied()
    }

    /// How the test ended, if the record tells. Code 6 does not: it stands both for no breath and for a stopped test.
    pub fn outcome(&self) -> Option<Outcome> {
        Some(match self.code? {
            4 => Outcome::Pass,
            5 => Outcome::Fail,
            10 => Outcome::Interrupted,
            _ => return None,
        })
    }

    pub(super) fn read(view: View<'a>) -> Option<Self> {
        let LogMark { address, date } = LogMark::read(view)?;
        Some(Self {
            address,
            date,
            time: view.text("Time").read(time::time).known(),
            code: view.integer("Code").known(),
            description: view.description(),
            result: view.decimal("Result").known(),
            card: view.card().known(),
            block_code: view.integer("BlockCode").known(),
            error_code: view.integer("ErrCode").known(),
            change_code: view.integer("ChangeCode").known(),
            ad_code: view.integer("AdCode").known(),
            serial: view.text("SN").known(),
            int_val: view.decimal("IntVal").known(),
            temp: view.decimal("Temp").known(),
        })
    }
}
