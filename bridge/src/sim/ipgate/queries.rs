//! The gate's queries and commands.

use std::fmt::Write;

use jiff::{Timestamp, civil::DateTime};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::plant::{event_address, parse_address, position, retro_value};
use super::time;
use super::{Address, Event, Kind, LongRequest, MAX_REQUEST_BYTES, Quirks, State};
use crate::sim::remember;

const APPLIED_WITHOUT_EVENT: &str = "ERROR: command event was added";
const UNDEFINED: &str = r#"{"v":"No"}"#;

enum Refusal {
    /// The client broke a rule of the manual. The gate puts `ERROR: ` before this message.
    Invalid(&'static str),
    /// The request is valid, but the gate cannot serve it.
    Failed(String),
}
use Refusal::{Failed, Invalid};

/// The members of the reply, without its braces.
type Reply = Result<String, Refusal>;

impl State {
    /// The reply to `length` bytes, which were `request` if they were JSON.
    pub(super) fn answer(&mut self, request: Option<&Value>, length: usize) -> Vec<u8> {
        if length > MAX_REQUEST_BYTES {
            remember(&mut self.complaints, format!("a request longer than {MAX_REQUEST_BYTES} bytes"));
        }
        let reply = match request {
            _ if length == 0 => Err(Failed("No data".into())),
            _ if length > self.max_request => Err(Failed(match self.quirks.long_request {
                LongRequest::Named => "Query too long".into(),
                _ => "ERROR: invalid format".into(),
            })),
            Some(request) if request.is_object() => self.query(request),
            _ => Err(Invalid("invalid format")),
        };
        let members = reply.unwrap_or_else(|refusal| match refusal {
            Failed(message) => format!(r#""error":{}"#, json!(message)),
            Invalid(message) => {
                remember(&mut self.complaints, message.into());
                format!(r#""error":"ERROR: {message}""#)
            }
        });
        let id = request.and_then(|request| request.get("id")).map(|id| format!(r#""id":{id},"#)).unwrap_or_default();
        let text = format!("{{{id}{members}}}");
        let encoding = if self.quirks.windows_1251 { encoding_rs::WINDOWS_1251 } else { encoding_rs::UTF_8 };
        encoding.encode(&text).0.into_owned()
    }

    fn query(&mut self, request: &Value) -> Reply {
        let query = request["query"].as_str().ok_or(Invalid("query type missing"))?;
        remember(&mut self.queries, query.into());
        if let Some(outage) = &self.outage {
            return Err(Failed(outage.clone()));
        }
        match query {
            "test" => Ok(self.clock.local_now().strftime(r#""ok":"1","serverTime":"%d.%m.%Y %H:%M:%S""#).to_string()),
            "instant" => self.instant(request),
            "retro" => self.retro(request),
            "events-latest" | "events-archive" if !self.supports_events => {
                Err(Failed("Events not supported by server".into()))
            }
            "events-latest" => {
                let quantity = number(&request["quantity"]).filter(|quantity| (1..=2000).contains(quantity));
                let quantity = quantity.ok_or(Invalid("events quantity missing or invalid"))? as usize;
                Ok(self.event_list(self.events.iter().skip(self.events.len().saturating_sub(quantity))))
            }
            "events-archive" => self.events_archive(request),
            "tms-ch" => Ok(self.quirks.page(self.channels.iter().map(|(&id, name)| (id, name)), 0)),
            "tms-rtu" => {
                let channel = channel(request)?;
                Ok(self
                    .quirks
                    .page(self.rtus.range((channel, 0)..=(channel, u32::MAX)).map(|(key, name)| (key.1, name)), 0))
            }
            "set-ts" | "switch-ts" | "ack-ts" | "set-ti" => self.command(query, request),
            _ => {
                let kind = query.strip_prefix("tms-").and_then(Kind::parse).ok_or(Invalid("query type unknown"))?;
                let channel = channel(request)?;
                let rtu = number(&request["rtu"]).ok_or(Invalid("RTU ID is missing or invalid"))?;
                let from = request.get("from").map_or(Some(0), number).ok_or(Invalid("invalid starting point ID"))?;
                let points = self.points.range((kind, (channel, rtu, 0))..=(kind, (channel, rtu, u32::MAX)));
                Ok(self.quirks.page(points.map(|((_, address), point)| (address.2, &point.name)), from))
            }
        }
    }

    fn instant(&mut self, request: &Value) -> Reply {
        let kinds = [
            ("ts", Kind::Ts, "too many TS in query"),
            ("ti", Kind::Ti, "too many TI in query"),
            ("tii", Kind::Tii, "too many TII in query"),
        ];
        let separator = if self.quirks.bracket_each_value { "],[" } else { "," };
        let mut lists = Vec::new();
        for (key, kind, too_many) in kinds {
            let Some(addresses) = request[key].as_array() else { continue };
            if addresses.len() > 1000 {
                return Err(Invalid(too_many));
            }
            let mut list = format!(r#""{key}":["#);
            for (index, text) in addresses.iter().enumerate() {
                list += if index > 0 { separator } else { "" };
                let Some(point) = address(text).and_then(|address| self.points.get_mut(&(kind, address))) else {
                    list += UNDEFINED;
                    continue;
                };
                if self.changes_on_read && kind == Kind::Ti {
                    point.value = match address(text) {
                        Some(super::TIMESTAMP_POINT) => jiff::Timestamp::now().as_microsecond() as f64,
                        _ => point.value + 1.0,
                    };
                }
                let load = (kind == Kind::Tii).then_some(point.load);
                self.quirks.write_value(&mut list, point.value, load, &point.flags);
            }
            lists.push(list + "]");
        }
        Ok(lists.join(","))
    }

    fn window(&self, request: &Value) -> Result<(DateTime, DateTime), Refusal> {
        let now = self.clock.local_now();
        let time = |key: &str| request[key].as_str().and_then(|text| time::parse(text, now));
        let start = time("start").ok_or(Invalid("start time missing or invalid"))?;
        let end = time("end").ok_or(Invalid("end time missing or invalid"))?;
        if end < start { Err(Invalid("invalid start-end times")) } else { Ok((start, end)) }
    }

    fn retro(&self, request: &Value) -> Reply {
        let (start, end) = self.window(request)?;
        let second = |local| self.clock.instant(local).map(|time| time.as_second());
        let (start, end) = second(start).zip(second(end)).ok_or(Invalid("invalid start-end times"))?;
        let step = number(&request["step"]).filter(|step| (1..=2_678_400).contains(step));
        let step = step.ok_or(Invalid("step missing or invalid"))?;
        let addresses = request["ti"].as_array().ok_or(Invalid("TI missing or invalid"))?;
        if addresses.len() > 5 {
            return Err(Invalid("too many TI in query"));
        }
        if (end - start) / i64::from(step) >= 1000 {
            return Err(Invalid("retrospective is too large"));
        }
        if (end - start) / i64::from(step) >= self.max_samples {
            return Err(Failed("ERROR: retrospective is too large".into()));
        }
        let mut points = addresses.iter().filter_map(|text| self.points.get(&(Kind::Ti, address(text)?)));
        if points.any(|point| point.is_unarchived) {
            return Err(Failed("ERROR: no archive".into()));
        }
        let times = (start..=end).step_by(step as usize).filter_map(|second| Timestamp::from_second(second).ok());
        let separator = if self.quirks.bracket_each_value && addresses.len() == 1 { "],[" } else { "," };
        let series = |text| times.clone().map(|time| self.sample(text, time)).collect::<Vec<_>>().join(separator);
        let moment = |time| addresses.iter().map(|text| self.sample(text, time)).collect::<Vec<_>>().join(",");
        let all: Vec<_> = if self.quirks.retro_by_moment {
            times.clone().map(|time| format!("[{}]", moment(time))).collect()
        } else {
            addresses.iter().map(|text| format!("[{}]", series(text))).collect()
        };
        Ok(format!(r#""ti":[{}]"#, all.join(",")))
    }

    fn sample(&self, text: &Value, time: Timestamp) -> String {
        let Some(point) = address(text).and_then(|address| self.points.get(&(Kind::Ti, address))) else {
            return UNDEFINED.into();
        };
        let (value, flags) = if time < self.retro_since || self.retro_hole.contains(&time) || time > self.clock.now() {
            (0.0, "E")
        } else if self.is_animated {
            let swing = 100.0 + 2.0 * (time.as_second() as f64 / 3000.0).sin();
            (point.nominal.map_or(point.value, |nominal| (nominal * swing).round() / 100.0), "")
        } else {
            (retro_value(text.as_str().unwrap_or_default(), time), "")
        };
        let mut sample = String::new();
        self.quirks.write_value(&mut sample, value, None, flags);
        sample
    }

    fn events_archive(&self, request: &Value) -> Reply {
        let (start, mut end) = self.window(request)?;
        if self.quirks.refuses_future && end > self.clock.local_now() {
            return Err(Failed("ERROR: invalid start-end times".into()));
        }
        if self.quirks.whole_end_minute {
            end = end.date().at(end.hour(), end.minute(), 59, 999_999_999);
        }
        let mask = |key: &str, all: u32| match request.get(key).map_or(Some(0), number)? {
            0 => Some(all),
            mask => (mask <= all).then_some(mask),
        };
        let importances = mask("imp", 15).ok_or(Invalid("invalid importance filter"))?;
        let classes = mask("type", 63).ok_or(Invalid("invalid type filter"))?;
        let signal = request.get("addr").map(|text| address(text).ok_or(Invalid("invalid address filter")));
        let signal = signal.transpose()?.map(|address| event_address(Kind::Ts, address));
        let events = self.events.iter().filter(|event| {
            (start..=end).contains(&self.clock.local(event.time))
                && importances & (1 << event.importance.min(3)) != 0
                && classes & u32::from(event.class) != 0
                && signal.as_ref().is_none_or(|signal| *signal == event.address)
        });
        if events.clone().count() > self.max_events {
            return Err(Failed("ERROR: events archive is too large".into()));
        }
        Ok(self.event_list(events))
    }

    fn event_list<'a>(&self, events: impl Iterator<Item = &'a Event>) -> String {
        let object = |event: &Event| {
            let time = self.clock.local(event.time).strftime("%d.%m.%Y %H:%M:%S%.3f").to_string();
            let Event { importance, address, name, kind, state, .. } = event;
            let [name, kind, state] = [name, kind, state].map(|text| self.quirks.quote(text));
            let address = json!(address);
            format!(r#"{{"imp":{importance},"dat":"{time}","adr":{address},"n":{name},"t":{kind},"st":{state}}}"#)
        };
        format!(r#""events":[{}]"#, events.map(object).collect::<Vec<_>>().join(","))
    }

    fn check_signature(&self, request: &Value) -> Result<(), Refusal> {
        let key = self.command_key.as_ref().ok_or(Failed("Commands not supported".into()))?;
        let hash =
            request["hash"].as_str().filter(|hash| hash.len() == 64).ok_or(Invalid("hash missing or invalid"))?;
        let in_milliseconds = request["timestamp"].as_u64().filter(|&timestamp| timestamp >= 1_000_000_000_000);
        let timestamp = in_milliseconds.ok_or(Invalid("timestamp missing or invalid"))?;
        let digest = Sha256::digest(format!("!IP-gate@{key}@{timestamp}!"));
        let expected: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
        if hash == expected { Ok(()) } else { Err(Failed("ERROR: incorrect hash".into())) }
    }

    fn command(&mut self, query: &str, request: &Value) -> Reply {
        self.check_signature(request)?;
        remember(&mut self.commands, request.clone());
        let key = match query {
            "set-ti" => (Kind::Ti, address(&request["ti"]).ok_or(Invalid("TI missing or invalid"))?),
            _ => (Kind::Ts, address(&request["ts"]).ok_or(Invalid("TS missing or invalid"))?),
        };
        if self.commands_not_ok {
            return Ok(r#""ok":"0""#.into());
        }
        if let Some(error) = self.command_error.clone().filter(|error| error != APPLIED_WITHOUT_EVENT) {
            return Err(Failed(error));
        }
        let point = self.points.get_mut(&key).ok_or(Failed("ERROR: command failure".into()))?;
        let (value, class) = match (query, request["value"].as_f64(), request["value"].as_u64()) {
            ("ack-ts", ..) => (point.value, 8),
            ("switch-ts", ..) => (f64::from(point.value == 0.0), 16),
            ("set-ts", Some(value), Some(0 | 1)) => (value, 16),
            ("set-ti", Some(value), _) => (value, 32),
            _ => return Err(Invalid("command failure")),
        };
        (point.value, point.nominal) = (value, None);
        let state = match query {
            "ack-ts" => {
                point.flags.retain(|flag| flag != 'U');
                String::new()
            }
            "set-ti" => format!("{} РУЧН.", value.to_string().replace('.', ",")),
            _ => format!("{} РУЧН.", position(value)),
        };
        if self.command_error.is_some() {
            return Err(Failed(APPLIED_WITHOUT_EVENT.into()));
        }
        self.log_event(key, 1, class, &state);
        Ok(r#""ok":"1""#.into())
    }
}

impl Quirks {
    fn quote(&self, text: &str) -> String {
        if self.unescaped_text { format!(r#""{text}""#) } else { json!(text).to_string() }
    }

    /// Up to 255 of a level's items, from id `from` on.
    fn page<'a>(&self, level: impl Iterator<Item = (u32, &'a String)> + Clone, from: u32) -> String {
        let shown = level.clone().filter(|&(id, _)| id >= from).take(255);
        let last = shown.clone().last().map_or(0, |(id, _)| id);
        let items: Vec<_> = shown.map(|(id, name)| format!(r#"{{"n":{},"id":{id}}}"#, self.quote(name))).collect();
        format!(r#""total":{},"lastId":{last},"items":[{}]"#, level.count(), items.join(","))
    }

    fn write_value(&self, out: &mut String, value: f64, load: Option<f64>, flags: &str) {
        *out += if self.drop_opening_quote && !flags.is_empty() { r#"{"v":"# } else { r#"{"v":""# };
        *out += if self.pad_values { " " } else { "" };
        write_decimal(out, value);
        if let Some(load) = load {
            *out += r#"","l":""#;
            write_decimal(out, load);
        }
        if !flags.is_empty() {
            *out += r#"","f":""#;
            *out += flags;
        }
        *out += r#""}"#;
    }
}

/// Writes a number with a decimal comma.
fn write_decimal(out: &mut String, number: f64) {
    let start = out.len();
    write!(out, "{number}").ok();
    if let Some(dot) = out.get(start..).and_then(|digits| digits.find('.')) {
        out.replace_range(start + dot..=start + dot, ",");
    }
}

fn number(value: &Value) -> Option<u32> {
    value.as_u64()?.try_into().ok()
}

fn address(value: &Value) -> Option<Address> {
    parse_address(value.as_str()?)
}

fn channel(request: &Value) -> Result<u32, Refusal> {
    number(&request["ch"]).ok_or(Invalid("channel ID is missing or invalid"))
}
