//! The description of each entity. Each has a topic of its own, so that a refused one does not affect the others.

use std::collections::HashMap;
use std::fmt::Write as _;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::measure::Measure;
use crate::hub::Device;
use crate::model::{EventType, Limits, Method, Point, Role, ValueType};
use crate::outputs::mqtt::topics::Topics;

/// A state may be this long.
const MAX_STATE: usize = 255;
/// Home Assistant wants limits for every number.
const NO_LIMIT: f64 = 1e15;
/// The start of every template. The payload is empty when a topic is cleared.
const VALUE: &str = "{% set v = value_json.value if value_json is defined else None %}";
const ATTRIBUTES: &str = "{{ dict((value_json | default({})).items() | selectattr(0, 'in', ['quality', 'reason', 'flags', 'text'])) | to_json }}";

pub enum Subject {
    Point(Box<str>),
    Other,
}

pub struct Entity {
    pub topic: String,
    pub payload: String,
    pub subject: Subject,
}

pub struct Entities<'a> {
    /// Home Assistant's prefix.
    pub discovery: &'a str,
    pub topics: &'a Topics,
}

/// Only `[a-zA-Z0-9_]`, and different for different names.
pub fn slug(name: &str) -> String {
    name.bytes().fold(String::new(), |mut slug, byte| {
        let _ = if byte.is_ascii_alphanumeric() { slug.write_char(byte.into()) } else { write!(slug, "_{byte:02x}") };
        slug
    })
}

impl Entities<'_> {
    pub fn filter(&self) -> String {
        format!("{}/+/{}/+/config", self.discovery, slug(self.topics.prefix()))
    }

    /// The device and subject of an entity that this bridge announced. Another may use the same prefix.
    pub fn recognise(&self, topic: &str, payload: &[u8]) -> Option<(Arc<str>, Subject)> {
        topic.strip_prefix(self.discovery)?.strip_suffix("/config")?;
        let is_ours = |entity: &Json| entity["availability"][0]["topic"] == self.topics.own_status();
        let entity = serde_json::from_slice(payload).ok().filter(is_ours)?;
        let id = entity["unique_id"].as_str()?.strip_prefix(self.topics.prefix())?.strip_prefix('/')?;
        let (device, rest) = id.split_at(id.find(['/', '#'])?);
        Some((device.into(), rest.strip_prefix('/').map_or(Subject::Other, |point| Subject::Point(point.into()))))
    }

    pub fn of(&self, device: &Device, points: &[Arc<Point>]) -> Vec<Entity> {
        let mut uses = HashMap::new();
        points.iter().for_each(|point| *uses.entry(&point.label).or_insert(0) += 1);
        let points = points.iter().map(|point| {
            let title = match &*point.label {
                "" => point.name.to_string(),
                label if uses.get(&point.label) == Some(&1) => label.to_owned(),
                label => format!("{label} ({})", point.name),
            };
            let (component, fields) = self.point(device.name(), point);
            self.entity(device, component, &format!("/{}", point.name), &title, fields)
        });
        let is_button =
            |method: &&Method| !method.arguments.iter().any(|argument| argument.required) && device.may_call(method);
        let buttons = device.profile().methods.iter().filter(is_button).map(|method| {
            let fields = json!({ "command_topic": self.topics.of(device.name(), "call/", method.name).concat(), "payload_press": "{}" });
            self.entity(device, "button", &format!("#{}", method.name), method.label, fields)
        });
        let events = device.profile().events.iter().map(|kind| {
            self.entity(device, "event", &format!("#{}", kind.name), kind.label, self.event(device.name(), kind))
        });
        [self.connection(device)].into_iter().chain(points).chain(buttons).chain(events).collect()
    }

    /// `rest` follows the device's name in the unique id. Of `fields`, the null ones are left out.
    fn entity(&self, device: &Device, component: &str, rest: &str, title: &str, fields: Json) -> Entity {
        let prefix = self.topics.prefix();
        let name = &**device.name();
        let plain = |c: char| if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { '_' };
        let words = format!("{name}{rest}").chars().map(plain).collect::<String>();
        let words: Vec<_> = words.split('_').filter(|word| !word.is_empty()).collect();
        let mut entity = json!({
            "name": title.chars().take(120).collect::<String>(),
            "unique_id": format!("{prefix}/{name}{rest}"),
            "device": { "identifiers": [format!("{prefix}/{name}")], "name": name, "model": device.profile().model },
            "origin": { "name": "fieldbridge", "sw_version": env!("CARGO_PKG_VERSION") },
            "availability": [{ "topic": self.topics.own_status() }, { "topic": self.topics.of(name, "status", "").concat() }],
            "availability_mode": "all",
        });
        // Home Assistant transliterates other names better than we could.
        if name.is_ascii() && rest.is_ascii() && words.len() < 20 {
            entity["default_entity_id"] = format!("{component}.{}", words.join("_")).into();
            // The name of this key before release 2025.10.
            entity["object_id"] = words.join("_").into();
        }
        for (key, value) in fields.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null()) {
            entity[key] = value.clone();
        }
        Entity {
            topic: format!("{}/{component}/{}/{}-{}/config", self.discovery, slug(prefix), slug(name), slug(rest)),
            payload: entity.to_string(),
            subject: rest.strip_prefix('/').map_or(Subject::Other, |point| Subject::Point(point.into())),
        }
    }

    fn connection(&self, device: &Device) -> Entity {
        let fields = json!({
            "state_topic": self.topics.of(device.name(), "status", "").concat(),
            "payload_on": "online",
            "payload_off": "offline",
            "device_class": "connectivity",
            "entity_category": "diagnostic",
            "availability": [{ "topic": self.topics.own_status() }],
        });
        self.entity(device, "binary_sensor", "#online", "Connection", fields)
    }

    fn event(&self, device: &str, kind: &EventType) -> Json {
        let (event_type, types) = match kind.outcomes {
            [] => ("value_json.type", std::slice::from_ref(&kind.name)),
            outcomes => ("value_json.outcome", outcomes),
        };
        json!({
            "state_topic": self.topics.of(device, "event/", kind.name).concat(),
            "event_types": types,
            "value_template": format!("{{{{ dict(value_json, event_type={event_type}, late=value_json.late | default(false)) | to_json }}}}"),
            "qos": 1,
        })
    }

    fn point(&self, device: &str, point: &Point) -> (&'static str, Json) {
        const SWITCH: &str = "{{ None if v is none else 'ON' if v else 'OFF' }}";
        let measure = Measure::of(point);
        let (component, template, mut fields) = match (point.value_type, point.write.map(|rule| rule.limits)) {
            (ValueType::Boolean, Some(_)) => ("switch", SWITCH.into(), json!({})),
            (ValueType::Boolean, None) => {
                let class = (point.role == Role::Tamper).then_some("tamper");
                ("binary_sensor", SWITCH.into(), json!({ "device_class": class }))
            }
            (ValueType::Text, Some(limits)) => {
                let max = if let Limits::Length { max } = limits { max.min(MAX_STATE) } else { MAX_STATE };
                // A text entity has no unknown state. In JSON, blanks, quotes and braces arrive as they were typed.
                let fields = json!({ "max": max, "command_template": "{{ {'value': value} | to_json }}" });
                ("text", format!("{{{{ (v or '')[:{max}] }}}}"), fields)
            }
            (value_type @ (ValueType::Number | ValueType::Integer | ValueType::Unsigned), Some(limits)) => {
                let (min, max) =
                    if let Limits::Range { min, max } = limits { (min, max) } else { (-NO_LIMIT, NO_LIMIT) };
                let step = if value_type == ValueType::Number { 0.001 } else { 1.0 };
                let fields =
                    json!({ "min": min, "max": max, "step": step, "mode": "box", "unit_of_measurement": measure.unit });
                ("number", format!("{{{{ v if v is number and {min} <= v <= {max} else None }}}}"), fields)
            }
            (value_type @ (ValueType::Number | ValueType::Integer | ValueType::Unsigned), None) => {
                let Measure { unit, factor, device_class, state_class } = measure;
                // An integer with no unit is a code, and its mean would mean nothing.
                let state_class =
                    state_class.filter(|&class| value_type == ValueType::Number || unit.is_some() || class == "total");
                let template = if factor == 1.0 {
                    "{{ v }}".into()
                } else {
                    format!("{{{{ None if v is none else (v * {factor}) | round(6) }}}}")
                };
                let fields =
                    json!({ "unit_of_measurement": unit, "device_class": device_class, "state_class": state_class });
                ("sensor", template, fields)
            }
            (ValueType::Time, _) => ("sensor", "{{ v }}".into(), json!({ "device_class": "timestamp" })),
            (ValueType::Array(_), _) => {
                ("sensor", format!("{{{{ None if v is none else (v | to_json)[:{MAX_STATE}] }}}}"), json!({}))
            }
            _ => ("sensor", format!("{{{{ None if v is none else (v | string)[:{MAX_STATE}] }}}}"), json!({})),
        };
        let state = self.topics.of(device, "value/", &point.name).concat();
        fields["state_topic"] = state.clone().into();
        fields["json_attributes_topic"] = state.into();
        fields["value_template"] = format!("{VALUE}{template}").into();
        fields["json_attributes_template"] = ATTRIBUTES.into();
        let is_control = !component.ends_with("sensor");
        fields["command_topic"] = is_control.then(|| self.topics.of(device, "set/", &point.name).concat()).into();
        fields["entity_category"] = match point.role {
            Role::Setting if is_control => "config".into(),
            Role::Setting | Role::Diagnostic => "diagnostic".into(),
            _ => Json::Null,
        };
        (component, fields)
    }
}
