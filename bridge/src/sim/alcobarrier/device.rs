//! The breathalyser's status, and how it changes.

use std::collections::{BTreeMap, VecDeque};

use jiff::tz::TimeZone;
use serde_json::{Map, Value, json};
use tokio::{sync::broadcast, time::Instant};

use super::{Memory, commands::factory_settings};
use crate::sim::{Clock, Wire};

/// Where the manual leaves a choice. All are off in a new device.
#[derive(Debug, Clone, Default)]
pub struct Quirks {
    /// `/stat` is not found, so clients must poll.
    pub no_sse: bool,
    /// The name of the SSE events after the first. With none, they have no `event:` line.
    pub change_event: Option<String>,
    /// `/stat` and the growing `startTest` reply end with the connection, and are not chunked.
    pub until_close: bool,
    /// Each state in the growing reply is wrapped in `AnalyzerStat`.
    pub wrap_states: bool,
    /// The connection closes after each reply.
    pub close_after_reply: bool,
    /// A status `Result` is in g/l of blood, at twice the figure in mg/l of breath.
    pub grams_per_litre: bool,
    /// Quotes and backslashes in the texts of a reply are not escaped.
    pub unescaped: bool,
}

/// A part that can be unplugged.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Block {
    /// The analyser.
    Analyzer,
    /// The BC-01 block, with the inputs, outputs, lamps, tampers and card ports.
    Bc01,
}

impl Block {
    fn owns(self, key: &str) -> bool {
        match key {
            "Analyzer" | "AnalyzerStat" => self == Self::Analyzer,
            "EthBlock" | "EthBlockStat" => false,
            _ => self == Self::Bc01,
        }
    }
}

/// The whole state of the breathalyser.
#[derive(Debug)]
pub struct State {
    /// The full status, without the descriptions that are added when it is sent.
    pub status: Map<String, Value>,
    /// The reply to `getInf`.
    pub info: Value,
    /// The settings, by the manual's names.
    pub settings: Map<String, Value>,
    /// The event log.
    pub memory: Memory,
    /// The module's files, by name with no slash. All `.dcf` names read `settings.dcf`, and so on for each block.
    pub files: BTreeMap<String, Vec<u8>>,
    /// The text that `setInd` last put on the display.
    pub display: Option<String>,
    /// Answers such as `Busy` or `Fail`, by `setInd` element or by `cmdType`. Such a command is not executed.
    pub forced: BTreeMap<String, String>,
    /// Every request gets this HTTP status, such as 403, and an `Error`.
    pub refusal: Option<u16>,
    /// A request for any other host gets a 302 to this origin, such as `https://ab7000042:8443`.
    pub redirect: Option<String>,
    /// The shape of replies.
    pub quirks: Quirks,
    /// Each JSON command received that is not a `get…`, in order.
    pub commands: Vec<Value>,
    /// Each request received, in order: its `cmdType`, or else its method and path.
    pub requests: Vec<String>,
    /// The `Filter` of the last `getConfig`.
    pub last_filter: Option<Vec<Value>>,
    /// The clients' violations of the manual.
    pub complaints: Vec<String>,
    /// The analyser's clock.
    pub clock: Clock,
    /// Faults and connections.
    pub wire: Wire,
    pub(super) changes: broadcast::Sender<Value>,
    pub(super) recordings: VecDeque<Recording>,
    pub(super) last_record_id: u64,
    unplugged: Vec<Block>,
    card: Option<u64>,
}

/// The changes that are being kept for a client that polls.
#[derive(Debug)]
pub(super) struct Recording {
    pub id: u64,
    pub expiry: Instant,
    pub changes: broadcast::Receiver<Value>,
}

pub(super) const OUTPUTS: [&str; 6] = ["OUT1", "OUT2", "OUT3", "OUT4", "LRED", "LGREEN"];

pub(super) fn object(value: Value) -> Map<String, Value> {
    if let Value::Object(members) = value { members } else { Map::new() }
}

fn wiegand(card: u64) -> Value {
    match (card & 0xffff_ffff, card >> 32) {
        (low, 0) => json!({"WiegandLSB": low}),
        (low, high) => json!({"WiegandLSB": low, "WiegandMSB": high}),
    }
}

fn descriptions(key: &str, block: &Value) -> Option<(&'static str, &'static str)> {
    Some(match (key, block["Code"].as_u64()?, block["AdCode"].as_u64()) {
        ("BC01Stat", 1, _) | ("EthBlockStat", 0, _) => ("Норма", "Normal"),
        ("BC01Stat", 0, _) | ("AnalyzerStat", 1, _) => ("Настройка", "Setup"),
        ("BC01Stat" | "EthBlockStat", ..) | (_, 0, _) => ("Неисправность", "Fault"),
        (_, 2, _) => ("Загрузка", "Starting"),
        (_, 3, _) => ("Самопроверка", "Self-check"),
        (_, 4, _) => ("Ожидание", "Standby"),
        (_, 5, Some(0)) => ("Ожидание выдоха", "Waiting for breath"),
        (_, 5, Some(1)) => ("Выдох", "Blowing"),
        (_, 5, Some(2)) | (_, 8, _) => ("Выдох прерван", "Breath interrupted"),
        (_, 5, _) => ("Анализ", "Analysing"),
        (_, 6, _) => ("Ниже порога", "Below the limit"),
        (_, 7, _) => ("Выше порога", "Above the limit"),
        _ => ("Выдоха не было", "No breath"),
    })
}

impl State {
    pub(super) fn new(zone: TimeZone) -> Self {
        let mut status = object(json!({
            "AnalyzerStat": {"Code": 4}, "BC01Stat": {"Code": 1}, "EthBlockStat": {"Code": 0},
            "AnalyzerTamp": "On", "CoverTamp": "Norm", "ExtTamp": "Norm",
            "WiegandIN": wiegand(0), "WiegandOUT": wiegand(0),
        }));
        status.extend(["IN1", "IN2", "IN3", "IN4"].into_iter().chain(OUTPUTS).map(|key| (key.into(), "Off".into())));
        let info = json!({
            "Analyzer": {
                "SN": "0310457", "Ver": "1.30 2024-02-12",
                "ProductionDate": "2024-05-20", "ValidationDate": "2026-06-03", "ValidationInterval": "12",
            },
            "BC01": {"SN": "0520118", "Ver": "1.10 2023-09-04"},
            "EthBlock": {
                "SN": "7000042", "Ver": "2.05 2024-01-29", "HostName": "ab7000042", "MAC": "02:00:00:70:00:42",
                "IP": "192.0.2.42", "SubnetMask": "255.255.255.0", "Gateway": "192.0.2.1", "User": "Проходная",
            },
        });
        let file = |extension| (format!("settings.{extension}"), format!("[{extension}]\r\nH1.9=30\r\n").into_bytes());
        let mut state = Self {
            status,
            info,
            settings: factory_settings(),
            memory: Memory::default(),
            files: ["acf", "dcf", "ccf", "ecf"].map(file).into(),
            display: None,
            forced: BTreeMap::new(),
            refusal: None,
            redirect: None,
            quirks: Quirks::default(),
            commands: Vec::new(),
            requests: Vec::new(),
            last_filter: None,
            complaints: Vec::new(),
            clock: Clock::new(zone),
            wire: Wire::new(4),
            changes: broadcast::Sender::new(4096),
            recordings: VecDeque::new(),
            last_record_id: 0,
            unplugged: Vec::new(),
            card: None,
        };
        state.log(json!({"Code": 1}));
        state
    }

    /// Sets one member of the status, such as `IN1` to `"On"`, and announces it if it differs.
    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        let value = value.into();
        if self.status.get(key) != Some(&value) {
            self.announce(json!({key: value}));
        }
    }

    /// Sends this change as it is, and puts its members in the status.
    pub fn announce(&mut self, change: Value) {
        let change = object(change);
        self.status.extend(change.clone());
        let change = self.with_descriptions(change);
        if !change.is_empty() {
            self.changes.send(change.into()).ok();
        }
    }

    /// The analyser's `Code` and `AdCode`, unless it is unplugged.
    pub fn phase(&self) -> Option<(u64, Option<u64>)> {
        let analyzer = self.status.get("AnalyzerStat").filter(|_| self.has("AnalyzerStat"))?;
        Some((analyzer["Code"].as_u64()?, analyzer["AdCode"].as_u64()))
    }

    /// Moves the analyser on: 5 with 0, 1 or 3 is a test under way, 8 and 9 end one with no result, and 4 is standby.
    pub fn step(&mut self, code: u8, detail: Option<u8>) {
        let was_testing = matches!(self.phase(), Some((5, _)));
        self.set(
            "AnalyzerStat",
            detail.map_or(json!({"Code": code}), |detail| json!({"Code": code, "AdCode": detail})),
        );
        match code {
            0 => self.log(json!({"Code": 2, "BlockCode": 0, "ErrCode": detail.unwrap_or(0)})),
            8 => self.log_test(json!({"Code": 10})),
            4 | 9 if was_testing => {
                self.card = None;
                self.log(json!({"Code": 6}));
            }
            _ => {}
        }
    }

    /// Ends a test with a result in mg/l, which passes or fails by `PorogValue`, and logs it.
    pub fn finish(&mut self, result: f64) {
        let shown = if self.quirks.grams_per_litre { result * 2.0 } else { result };
        let passed = self.settings.get("PorogValue").and_then(Value::as_f64).is_some_and(|limit| shown <= limit);
        self.announce(json!({"AnalyzerStat": {"Code": if passed { 6 } else { 7 }, "Result": shown}}));
        self.log_test(json!({"Code": if passed { 4 } else { 5 }, "Result": result}));
    }

    /// A whole test at once, or the rest of one that is waiting for breath, and back to rest.
    pub fn breath_test(&mut self, result: f64) {
        for detail in [0, 1, 3] {
            self.step(5, Some(detail));
        }
        self.finish(result);
        self.rest();
    }

    /// Goes to standby, or with the setting `AlwaysReady` to waiting for a breath.
    pub fn rest(&mut self) {
        if self.is_always_ready() { self.step(5, Some(0)) } else { self.step(4, None) }
    }

    pub(super) fn is_always_ready(&self) -> bool {
        self.settings.get("AlwaysReady") == Some(&json!(1))
    }

    /// Reads a card, announces it even if it is the same as the last, and logs it. The next result also carries it.
    pub fn swipe(&mut self, card: u64) {
        self.announce(json!({"WiegandIN": wiegand(card)}));
        let mut record = wiegand(card);
        record["Code"] = 9.into();
        self.log(record);
        self.card = Some(card);
    }

    /// Takes a block out of the full status and `getInf`. No change announces this, except the analyser's tamper.
    pub fn unplug(&mut self, block: Block) {
        self.unplugged.push(block);
        if block == Block::Analyzer {
            self.set("AnalyzerTamp", "Alert");
        }
    }

    /// Puts a block back, and announces its status.
    pub fn plug(&mut self, block: Block) {
        self.unplugged.retain(|&other| other != block);
        if block == Block::Analyzer {
            self.set("AnalyzerTamp", "On");
        }
        self.announce(self.status.clone().into_iter().filter(|(key, _)| block.owns(key)).collect());
    }

    /// Another device takes this one's place: its serial numbers are `serial`, and its event log starts again.
    pub fn replace(&mut self, serial: &str) {
        for block in ["/Analyzer/SN", "/EthBlock/SN"] {
            self.info.pointer_mut(block).into_iter().for_each(|number| *number = serial.into());
        }
        self.memory.clear();
        self.log(json!({"Code": 1}));
        self.wire.cut();
    }

    /// Writes a record such as `{"Code": 1}` to the event log, with the next address and the present date and time.
    pub fn log(&mut self, record: Value) {
        self.memory.write(object(record), self.clock.local_now());
    }

    fn log_test(&mut self, mut record: Value) {
        if let Some(card) = self.card.take() {
            record["WiegandLSB"] = (card & 0xffff_ffff).into();
        }
        self.log(record);
    }

    /// Whether the block that this member of the status or of `getInf` belongs to is plugged in.
    pub(super) fn has(&self, key: &str) -> bool {
        !self.unplugged.iter().any(|block| block.owns(key))
    }

    /// Adds `{prefix}RU` and `{prefix}EN` to an object, as far as the settings ask for them.
    pub(super) fn describe(&self, target: &mut Value, prefix: &str, (russian, english): (&str, &str)) {
        for (setting, language, text) in [("RusJSON", "RU", russian), ("EngJSON", "EN", english)] {
            if let Some(target) = target.as_object_mut().filter(|_| self.settings.get(setting) == Some(&json!(1))) {
                target.insert(format!("{prefix}{language}"), text.into());
            }
        }
    }

    /// Members of the status as they are sent.
    pub(super) fn with_descriptions(&self, mut members: Map<String, Value>) -> Map<String, Value> {
        members.retain(|key, _| self.has(key));
        for (key, block) in &mut members {
            if let Some(words) = descriptions(key, block) {
                self.describe(block, "Descr", words);
            }
            if block.get("Result").is_some() {
                self.describe(
                    block,
                    "Unit",
                    if self.quirks.grams_per_litre { ("г/л", "g/l") } else { ("мг/л", "mg/l") },
                );
            }
        }
        members
    }

    pub(super) fn full_status(&self) -> Value {
        self.with_descriptions(self.status.clone()).into()
    }
}
