//! The breathalyser's events: their types, fields and wording.

use fieldbridge_codec::alcobarrier::{LogRecord, Outcome};
use jiff::Timestamp;

use super::machine::{TestEnd, TestResult};
use crate::model::ValueType::{Integer, Number, Text};
use crate::model::{Event, EventType, ValueType};

pub const TYPES: &[EventType] = &[TEST, CARD, LOG];
pub const TEST_FIELDS: &[(&str, ValueType)] = &[("outcome", Text), ("result", Number), ("unit", Text)];

const TEST: EventType = EventType {
    name: "test",
    label: "Breath test",
    outcomes: &["pass", "fail", "interrupted", "no_breath"],
    fields: TEST_FIELDS,
};
const CARD: EventType = EventType { name: "card", label: "Card read", outcomes: &[], fields: &[("card", Text)] };
const LOG: EventType = EventType {
    name: "log",
    label: "Record of the event memory",
    outcomes: &[],
    fields: &[
        ("code", Integer),
        ("address", Integer),
        ("result", Number),
        ("unit", Text),
        ("card", Text),
        ("block_code", Integer),
        ("error_code", Integer),
        ("change_code", Integer),
        ("ad_code", Integer),
        ("serial", Text),
        ("int_val", Number),
        ("temp", Number),
    ],
};

const ROUTINE: u16 = 100;
const NOTABLE: u16 = 300;
const ALARMING: u16 = 700;

/// `number` distinguishes the events of one millisecond.
pub fn test(device: &str, number: u64, ending: TestEnd, result: &TestResult) -> Event {
    let (outcome, severity, message) = match ending {
        TestEnd::Reported(Outcome::Pass) => (Outcome::Pass, ROUTINE, "Test passed"),
        TestEnd::Reported(Outcome::Fail) => (Outcome::Fail, ALARMING, "Test failed: above the limit"),
        TestEnd::Reported(Outcome::NoBreath) => (Outcome::NoBreath, NOTABLE, "Test ended with no breath"),
        TestEnd::Reported(_) => (Outcome::Interrupted, NOTABLE, "Test ended by an interrupted breath"),
        TestEnd::PassWithoutBreath => (Outcome::Pass, NOTABLE, "A pass is shown, but its breath was not seen"),
        TestEnd::Aborted => (Outcome::Interrupted, NOTABLE, "Test cut short"),
        TestEnd::Unseen => (Outcome::Interrupted, NOTABLE, "The end of the test was not seen"),
    };
    Event::new(device, &TEST, result.time, number)
        .saying(severity, message)
        .with("outcome", outcome.name())
        .with_optional("result", result.value)
        .with_optional("unit", result.value.and(result.unit.as_ref()).map(|unit| unit.as_str()))
}

pub fn card(device: &str, number: u64, card: u64, time: Timestamp) -> Event {
    Event::new(device, &CARD, time, number).saying(ROUTINE, CARD.label).with("card", card.to_string())
}

/// The caller sets the time. The id depends only on the record, so a change of time zone cannot change it.
pub fn log(device: &str, record: &LogRecord<'_>, fingerprint: &str) -> Event {
    let severity = match record.code {
        Some(2 | 5) => ALARMING,
        Some(3 | 6 | 10) => NOTABLE,
        _ => ROUTINE,
    };
    Event::new(device, &LOG, Timestamp::UNIX_EPOCH, format_args!("{}/{fingerprint}", record.address))
        .saying(severity, record.meaning().or(record.description).unwrap_or(LOG.label))
        .with_optional("code", record.code.map(i64::from))
        .with("address", i64::from(record.address))
        .with_optional("result", record.result)
        .with_optional("unit", record.result.map(|_| LogRecord::UNIT))
        .with_optional("card", record.card.map(|card| card.to_string()))
        .with_optional("block_code", record.block_code)
        .with_optional("error_code", record.error_code)
        .with_optional("change_code", record.change_code)
        .with_optional("ad_code", record.ad_code)
        .with_optional("serial", record.serial)
        .with_optional("int_val", record.int_val)
        .with_optional("temp", record.temp)
}
