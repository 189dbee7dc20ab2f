//! The event log.

use std::collections::VecDeque;

use jiff::civil::DateTime;
use serde_json::{Map, Value, json};

/// A ring of records. When it is full, a new record takes the address of the oldest.
#[derive(Debug, Clone)]
pub struct Memory {
    /// The records, oldest first, without the descriptions that are added when they are sent.
    pub records: VecDeque<Value>,
    /// How many it holds. Addresses wrap at `capacity * stride`.
    pub capacity: usize,
    /// The distance between addresses.
    pub stride: usize,
    /// The most records in one reply, however many were asked for.
    pub page: usize,
    /// A read from an address ends where the addresses wrap.
    pub stops_at_wrap: bool,
    /// This many of the next reads from an address fail, as if there were no such address.
    pub refusals: usize,
    /// A read fails if it starts past this many of the oldest records.
    pub readable: usize,
    /// A read fails if it includes the record at this address.
    pub damaged: Option<u64>,
    written: usize,
}

impl Default for Memory {
    fn default() -> Self {
        Self {
            records: VecDeque::new(),
            capacity: 4096,
            stride: 16,
            page: usize::MAX,
            stops_at_wrap: false,
            refusals: 0,
            readable: usize::MAX,
            damaged: None,
            written: 0,
        }
    }
}

impl Memory {
    /// Erases every record. Addresses start again from 0.
    pub fn clear(&mut self) {
        self.records.clear();
        self.written = 0;
    }

    pub(super) fn write(&mut self, mut record: Map<String, Value>, now: DateTime) {
        let date = json!(now.date().to_string());
        if self.records.back().is_some_and(|last| last["Date"] != date) && record.get("Code") != Some(&json!(0)) {
            // The device marks each change of date with a record of its own.
            self.write(Map::from_iter([("Code".into(), 0.into())]), now);
        }
        record.insert("MemAddr".into(), (self.written % self.capacity.max(1) * self.stride).into());
        record.insert("Date".into(), date);
        record.insert("Time".into(), now.strftime("%H:%M:%S").to_string().into());
        self.written += 1;
        self.records.push_back(record.into());
        self.records.drain(..self.records.len().saturating_sub(self.capacity));
    }

    /// The reply to `getLogInf`.
    pub(super) fn summary(&self) -> Value {
        let brief = |record: &Value| json!({"MemAddr": record["MemAddr"], "Date": record["Date"]});
        match self.records.front().zip(self.records.back()) {
            Some((first, last)) => {
                json!({"QTY": self.records.len(), "FirstRecord": brief(first), "LastRecord": brief(last)})
            }
            None => json!({"QTY": 0}),
        }
    }
}

pub(super) fn descriptions(record: &Value) -> (&'static str, &'static str) {
    match record["Code"].as_u64() {
        Some(0) => ("Новые сутки", "New day"),
        Some(1) => ("Включение", "Switched on"),
        Some(2) => ("Неисправность", "Fault"),
        Some(3) => ("Настройки изменены", "Settings changed"),
        Some(4) => ("Ниже порога", "Below the limit"),
        Some(5) => ("Выше порога", "Above the limit"),
        Some(6) => ("Измерение отменено", "Test abandoned"),
        Some(9) => ("Карта доступа", "Access card"),
        Some(10) => ("Выдох прерван", "Breath interrupted"),
        _ => ("Служебная запись", "Service record"),
    }
}
