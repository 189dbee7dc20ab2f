//! The names of the topics.

use crate::model::payload::Verb;

/// A broker hangs up on a client that exceeds its topic limits, and does not announce them.
const MAX_RESPONSE_TOPIC: usize = 512;
const MAX_RESPONSE_LEVELS: usize = 32;

pub const ONLINE: &[u8] = b"online";
pub const OFFLINE: &[u8] = b"offline";

/// The embedded broker puts this before the topic of a command whose sender may not write.
pub const REFUSED: &str = "$fieldbridge/refused/";

#[derive(Clone)]
pub struct Topics {
    /// With its closing `/`.
    prefix: String,
    instance: String,
    /// Home Assistant's prefix, with its closing `/`.
    discovery: String,
}

impl Topics {
    pub fn new(prefix: &str, instance: &str, discovery: &str) -> Self {
        Self { prefix: format!("{prefix}/"), instance: instance.to_owned(), discovery: format!("{discovery}/") }
    }

    pub fn prefix(&self) -> &str {
        self.prefix.trim_end_matches('/')
    }

    pub fn own_status(&self) -> String {
        self.of(&self.instance, "status", "").concat()
    }

    /// The parts of `<prefix>/<device>/<verb><rest>`, which a publish joins without allocating.
    pub fn of<'a>(&'a self, device: &'a str, verb: &'a str, rest: &'a str) -> [&'a str; 5] {
        [&self.prefix, device, "/", verb, rest]
    }

    pub fn device_and_verb<'a>(&self, topic: &'a str) -> Option<(&'a str, &'a str)> {
        let mut levels = topic.strip_prefix(&self.prefix)?.split('/');
        levels.next().zip(levels.next())
    }

    pub fn verb<'a>(&self, topic: &'a str) -> Option<&'a str> {
        self.device_and_verb(topic).map(|(_, verb)| verb)
    }

    /// Whether only a bridge should publish there.
    pub fn is_own(&self, topic: &str) -> bool {
        matches!(self.verb(topic), Some("status" | "value" | "meta" | "event" | "history" | "result"))
    }

    /// Whether a client may have a result published there. It must not use our rights to impersonate us or to command.
    pub fn is_valid_response_topic(&self, topic: &str) -> bool {
        let is_foreign =
            ["$", "spBv1.0/", "homeassistant/", &self.discovery].iter().any(|start| topic.starts_with(start));
        let is_reserved = is_foreign || self.is_own(topic) || self.command(topic).is_some();
        let is_huge = topic.len() > MAX_RESPONSE_TOPIC || topic.split('/').count() > MAX_RESPONSE_LEVELS;
        let is_malformed = topic.is_empty() || topic.contains(|c: char| matches!(c, '+' | '#') || c.is_control());
        !(is_malformed || is_huge || is_reserved)
    }

    /// The device, the verb, and the point or method.
    pub fn command<'a>(&self, topic: &'a str) -> Option<(&'a str, Verb, &'a str)> {
        let (device, rest) = topic.strip_prefix(&self.prefix)?.split_once('/')?;
        match rest.split_once('/').unwrap_or((rest, "")) {
            ("set", point) => Some((device, Verb::Set, point)),
            ("call", method) => Some((device, Verb::Call, method)),
            _ => None,
        }
    }
}
