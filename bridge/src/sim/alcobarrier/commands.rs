//! The JSON commands of `/cmd`.

use std::{net::Ipv4Addr, time::Duration};

use jiff::civil::{Date, Time};
use serde_json::{Map, Value, json};
use tokio::time::Instant;

use super::{
    State,
    device::{OUTPUTS, Recording, object},
    memory,
};
use crate::sim::remember;

/// An HTTP status and the text of its `Error`. 400, 411 and 501 are the client's fault.
pub(super) type HttpError = (u16, String);

fn malformed(field: &str) -> HttpError {
    (400, format!("{field} is missing or invalid"))
}

fn analyzer_settings() -> Map<String, Value> {
    object(json!({
        "BlowTimeout": 30, "LowResViewTimeout": 3, "HightResViewTimeout": 10, "PorogValue": 0.16,
        "DispOn": 1, "SoundOn": 1, "AlwaysReady": 0, "TestBreak": 0, "SysTestAfter0": 0, "CheckDateVerify": 1,
        "WaitText": "Поднесите пропуск", "NullResText": "Проходите",
        "LowResText": "Допуск #,## мг/л", "HightResText": "Отказ #,## мг/л",
    }))
}

pub(super) fn factory_settings() -> Map<String, Value> {
    let network = object(json!({
        "DynamicIP": 0, "StaticIP": "192.0.2.42", "StaticMask": "255.255.255.0", "StaticGateway": "192.0.2.1",
        "Port": 80, "Mode": 0, "Protocol": 0, "LLMNR": 1, "Redirect": 0, "Auth": 0, "RusJSON": 1, "EngJSON": 1,
    }));
    analyzer_settings().into_iter().chain(network).collect()
}

fn fits_display(text: &Value) -> bool {
    text.as_str().is_some_and(|text| text.chars().count() <= 32)
}

fn is_valid_setting(name: &str, value: &Value) -> bool {
    let at_most = |limit| value.as_u64().is_some_and(|number| number <= limit);
    match name {
        "PorogValue" => value.as_f64().is_some_and(|limit| (0.0..10.0).contains(&limit)),
        "Port" => at_most(65_535),
        "Mode" => at_most(4),
        _ if name.ends_with("Timeout") => at_most(255),
        _ if name.ends_with("Text") => fits_display(value),
        _ if name.starts_with("Static") => value.as_str().is_some_and(|text| text.parse::<Ipv4Addr>().is_ok()),
        _ => at_most(1),
    }
}

impl State {
    pub(super) fn command(&mut self, request: &Value) -> Result<Value, HttpError> {
        let name = request["cmdType"].as_str().ok_or_else(|| malformed("cmdType"))?;
        remember(&mut self.requests, name.into());
        if !name.starts_with("get") {
            remember(&mut self.commands, request.clone());
        }
        if let Some(answer) = self.forced.get(name) {
            return Ok(self.verdict(name, answer));
        }
        match name {
            "getInf" => Ok(object(self.info.clone()).into_iter().filter(|(key, _)| self.has(key)).collect()),
            "getStat" => self.get_status(request),
            "setInd" => Ok(self.set_indication(request)),
            "startTest" | "stopTest" => Ok(self.start_or_stop(name, request)),
            "getLogInf" | "getLog" | "getTime" | "setTime" if !self.has("Analyzer") => {
                Err((422, "The analyzer does not answer".into()))
            }
            "getLogInf" => Ok(self.memory.summary()),
            "getLog" => self.get_log(request),
            "getConfig" => {
                let filter = request.get("Filter").map(|names| names.as_array().ok_or_else(|| malformed("Filter")));
                let filter = filter.transpose()?;
                self.last_filter = filter.cloned();
                let wanted = |name: &String| filter.is_none_or(|names| names.iter().any(|other| other == name));
                Ok(self.settings.clone().into_iter().filter(|(name, _)| wanted(name)).collect())
            }
            "setConf" => self.set_settings(request),
            "getTime" => Ok(self.time()),
            "setTime" => self.set_time(request),
            _ => Err(malformed("cmdType")),
        }
    }

    fn verdict(&self, name: &str, answer: &str) -> Value {
        match self.full_status().get("AnalyzerStat") {
            Some(analyzer) if answer == "Busy" => json!({name: answer, "AnalyzerStat": analyzer}),
            _ => json!({name: answer}),
        }
    }

    fn get_status(&mut self, request: &Value) -> Result<Value, HttpError> {
        let number = |key| request.get(key).map(|value| value.as_u64().ok_or_else(|| malformed(key))).transpose();
        let (id, seconds) = (number("recordID")?, number("recordTime")?);
        let now = Instant::now();
        self.recordings.retain(|recording| recording.expiry > now);
        let mut reply = match id {
            None => self.full_status(),
            Some(id) => {
                let index = self.recordings.iter().position(|recording| recording.id == id);
                let recording = index.and_then(|index| self.recordings.remove(index));
                let mut changes = recording.ok_or((422, "Unknown recordID".into()))?.changes;
                json!({"Records": std::iter::from_fn(|| changes.try_recv().ok()).collect::<Value>()})
            }
        };
        if let Some(seconds) = seconds {
            self.last_record_id += 1;
            reply["recordID"] = self.last_record_id.into();
            let expiry = now + Duration::from_secs(seconds.min(86_400));
            self.recordings.push_front(Recording {
                id: self.last_record_id,
                expiry,
                changes: self.changes.subscribe(),
            });
            self.recordings.truncate(16);
        }
        Ok(reply)
    }

    fn set_indication(&mut self, request: &Value) -> Value {
        let elements = object(request.clone()).into_iter().filter(|(key, _)| key != "cmdType");
        elements.map(|(key, value)| (key.clone(), self.indicate(&key, &value))).collect()
    }

    fn indicate(&mut self, key: &str, value: &Value) -> String {
        let is_output = OUTPUTS.contains(&key);
        let well_formed = match key {
            "DISPLAY" => {
                value == "Off" || fits_display(&value["Text"]) && value.get("TimeInSec").is_none_or(Value::is_u64)
            }
            "BUZZER" => ["Count", "TimeOnInMSec", "TimeOffInMSec"].iter().all(|field| value[field].is_u64()),
            _ => is_output && (value == "On" || value == "Off"),
        };
        if !well_formed {
            remember(&mut self.complaints, format!("setInd with {key} {value}"));
            return "FormatErr".into();
        }
        if let Some(answer) = self.forced.get(key) {
            return answer.clone();
        }
        if !self.has(if is_output { key } else { "Analyzer" }) {
            return "Fail".into();
        }
        if is_output {
            self.set(key, value.clone());
        } else if key == "DISPLAY" {
            self.display = value["Text"].as_str().map(String::from);
        }
        "Ok".into()
    }

    fn start_or_stop(&mut self, name: &str, request: &Value) -> Value {
        if request.get("WaitResult").is_some_and(|wait| wait != "On" && wait != "Off") {
            remember(&mut self.complaints, "WaitResult is neither On nor Off".into());
            return self.verdict(name, "FormatErr");
        }
        match (name, self.phase()) {
            (_, None) => return self.verdict(name, "Fail"),
            ("startTest", Some((4 | 6..=9, _))) => self.step(5, Some(0)),
            ("startTest", Some((5, Some(0)))) if self.is_always_ready() => {}
            ("stopTest", Some((4..=9, _))) => self.rest(),
            _ => return self.verdict(name, "Busy"),
        }
        self.verdict(name, "Ok")
    }

    fn get_log(&mut self, request: &Value) -> Result<Value, HttpError> {
        let records = &self.memory.records;
        let quantity = request.get("QTY").map_or(Some(1), Value::as_u64).ok_or_else(|| malformed("QTY"))?;
        let mut quantity = usize::try_from(quantity).unwrap_or(usize::MAX).min(self.memory.page);
        let first = match (request["Position"].as_str(), request["MemAddr"].as_u64()) {
            (Some("fromFirst"), _) => 0,
            (Some("toLast"), _) => records.len().saturating_sub(quantity),
            (Some("fromAddr"), Some(address)) => {
                let index = records.iter().position(|record| record["MemAddr"] == address);
                let index = index.filter(|&index| self.memory.refusals == 0 && index < self.memory.readable);
                self.memory.refusals = self.memory.refusals.saturating_sub(1);
                let index = index.ok_or((422, "No record at this address".into()))?;
                if self.memory.stops_at_wrap {
                    let unwrapped = records.iter().skip(index).take_while(|it| it["MemAddr"].as_u64() >= Some(address));
                    quantity = quantity.min(unwrapped.count());
                }
                index
            }
            _ => return Err(malformed("Position or MemAddr")),
        };
        let page = records.iter().skip(first).take(quantity);
        if self.memory.damaged.is_some_and(|address| page.clone().any(|record| record["MemAddr"] == address)) {
            return Err((422, "The record cannot be read".into()));
        }
        let with_descriptions = |record: &Value| {
            let mut sent = record.clone();
            self.describe(&mut sent, "Descr", memory::descriptions(record));
            if record.get("Result").is_some() {
                self.describe(&mut sent, "Unit", ("мг/л", "mg/l"));
            }
            sent
        };
        Ok(json!({"Records": page.map(with_descriptions).collect::<Value>()}))
    }

    fn set_settings(&mut self, request: &Value) -> Result<Value, HttpError> {
        let mut changes = object(request.clone());
        changes.remove("cmdType");
        let is_valid = |name: &str, value| self.settings.contains_key(name) && is_valid_setting(name, value);
        if let Some((name, _)) = changes.iter().find(|(name, value)| !is_valid(name, value)) {
            return Err(malformed(name));
        }
        changes.retain(|name, value| self.settings.get(name) != Some(value));
        let of_analyzer = analyzer_settings();
        let analyzer = changes.keys().any(|name| of_analyzer.contains_key(name));
        let network = changes.keys().any(|name| !of_analyzer.contains_key(name));
        self.settings.extend(changes);
        if analyzer {
            self.log(json!({"Code": 3, "ChangeCode": 1}));
            self.step(2, None);
            self.rest();
        }
        let mut reply = json!({
            "Result": "Ok",
            "AnalyzerParamChange": u8::from(analyzer), "BC01ParamChange": 0, "EthParamChange": u8::from(network),
        });
        self.describe(&mut reply, "Descr", ("Настройки приняты", "Settings accepted"));
        Ok(reply)
    }

    fn time(&self) -> Value {
        let now = self.clock.local_now();
        json!({"Date": now.date().to_string(), "Time": now.strftime("%H-%M").to_string()})
    }

    fn set_time(&mut self, request: &Value) -> Result<Value, HttpError> {
        let now = self.clock.local_now();
        let date = request.get("Date").map_or(Some(now.date()), |date| Date::strptime("%Y-%m-%d", date.as_str()?).ok());
        let parse_time = |time: &Value| Time::strptime("%H-%M", time.as_str()?.replace(':', "-")).ok();
        let time = request.get("Time").map_or(Some(now.time()), parse_time);
        let moment = date.zip(time).and_then(|(date, time)| self.clock.instant(date.to_datetime(time)));
        self.clock.set(moment.ok_or_else(|| malformed("Date or Time"))?);
        let mut reply = self.time();
        reply["Result"] = "Ok".into();
        Ok(reply)
    }
}
