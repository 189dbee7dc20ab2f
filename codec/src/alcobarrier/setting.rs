//! The settings that `getConfig` reads and `setConf` writes.

use std::net::Ipv4Addr;

use serde::Serialize;

use super::request::display_text;
use crate::{InvalidRequest, number, scan::lookup};

/// One setting of the device.
#[derive(Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Setting {
    /// Its name on the wire.
    pub name: &'static str,
    /// Its type and range.
    pub kind: SettingKind,
    /// What it is for, in English.
    pub description: &'static str,
    /// Its unit, where that is fixed.
    pub unit: Option<&'static str>,
    /// Whether a change can cut the module off the network.
    pub network: bool,
}

/// The type of a [`Setting`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SettingKind {
    /// 0 or 1 on the wire; a [`SettingValue::Boolean`].
    Boolean,
    /// A [`SettingValue::Integer`].
    Integer {
        /// The least.
        min: i64,
        /// The greatest.
        max: i64,
    },
    /// A [`SettingValue::Number`] from 0 to [`Setting::MAX_DECIMAL`], in hundredths.
    Decimal,
    /// A [`SettingValue::Text`] of at most [`MAX_TEXT_CHARS`](super::MAX_TEXT_CHARS).
    Text,
    /// A [`SettingValue::Text`] that is a dotted IPv4 address.
    Ipv4,
}

/// The value of a [`Setting`].
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(untagged)]
pub enum SettingValue<'a> {
    /// On or off.
    Boolean(bool),
    /// A whole number.
    Integer(i64),
    /// A number with a fraction.
    Number(f64),
    /// A text or an address.
    Text(&'a str),
}

const fn setting(name: &'static str, kind: SettingKind, description: &'static str) -> Setting {
    Setting { name, kind, description, unit: None, network: false }
}

const fn timer(name: &'static str, description: &'static str) -> Setting {
    let kind = SettingKind::Integer { min: 0, max: 255 };
    Setting { unit: Some("s"), ..setting(name, kind, description) }
}

const fn network(name: &'static str, kind: SettingKind, description: &'static str) -> Setting {
    Setting { network: true, ..setting(name, kind, description) }
}

impl Setting {
    /// The greatest value of a [`SettingKind::Decimal`].
    pub const MAX_DECIMAL: f64 = 9.99;

    /// Every setting.
    #[rustfmt::skip]
    pub const ALL: &'static [Self] = {
        use SettingKind::{Boolean, Decimal, Integer, Ipv4, Text};
        &[
            timer("BlowTimeout", "Wait for a breath (0: no limit)"),
            timer("LowResViewTimeout", "Time to show a result within the limit (0: no limit)"),
            timer("HightResViewTimeout", "Time to show a result above the limit (0: no limit)"),
            setting("PorogValue", Decimal, "Alcohol limit, in the unit that the device shows"),
            setting("DispOn", Boolean, "Display on"),
            setting("SoundOn", Boolean, "Sound on"),
            setting("AlwaysReady", Boolean, "Always ready for a breath"),
            setting("TestBreak", Boolean, "End the test after a weak breath"),
            setting("SysTestAfter0", Boolean, "Check the sampling system after a zero result"),
            setting("CheckDateVerify", Boolean, "Warn when verification is due"),
            setting("WaitText", Text, "Text in standby"),
            setting("NullResText", Text, "Text for a zero result"),
            setting("LowResText", Text, "Text for a result within the limit"),
            setting("HightResText", Text, "Text for a result above the limit"),
            network("DynamicIP", Boolean, "Use DHCP"),
            network("StaticIP", Ipv4, "Static IP address"),
            network("StaticMask", Ipv4, "Static subnet mask"),
            network("StaticGateway", Ipv4, "Static gateway"),
            network("Port", Integer { min: 1, max: 65535 }, "TCP port"),
            network("Mode", Integer { min: 0, max: 4 }, "Link (0: auto; 1, 2: 10 Mbit/s half, full; 3, 4: 100 Mbit/s half, full)"),
            network("Protocol", Boolean, "Use HTTPS"),
            network("LLMNR", Boolean, "Answer LLMNR queries"),
            network("Redirect", Boolean, "Redirect from port 80"),
            network("Auth", Boolean, "Ask for a client certificate"),
            setting("RusJSON", Boolean, "Russian descriptions in replies"),
            setting("EngJSON", Boolean, "English descriptions in replies"),
        ]
    };

    /// The setting that has this name on the wire.
    pub fn named(name: &str) -> Option<&'static Self> {
        Self::ALL.iter().find(|setting| setting.name == name)
    }

    /// What the device says is taken as it is, even outside the range that may be written.
    pub(super) fn read<'a>(&self, text: &'a str) -> Option<SettingValue<'a>> {
        match self.kind {
            SettingKind::Boolean => switch(text).map(SettingValue::Boolean),
            SettingKind::Integer { .. } => number::integer(text).map(SettingValue::Integer),
            SettingKind::Decimal => number::decimal(text).map(SettingValue::Number),
            SettingKind::Text => Some(SettingValue::Text(text)),
            SettingKind::Ipv4 => Some(SettingValue::Text(text.trim())),
        }
    }

    /// `value` as JSON, if the setting can hold it.
    pub(super) fn write(&self, value: SettingValue<'_>) -> Result<String, InvalidRequest> {
        let number = match value {
            SettingValue::Integer(whole) => Some(whole as f64),
            SettingValue::Number(number) => Some(number),
            _ => None,
        };
        let invalid = |rule: &str| InvalidRequest::new(self.name, rule);
        match (self.kind, value) {
            (SettingKind::Boolean, SettingValue::Boolean(on)) => Ok(u8::from(on).to_string()),
            (SettingKind::Boolean, _) => whole(number, 0, 1).ok_or_else(|| invalid("on or off")),
            (SettingKind::Integer { min, max }, _) => {
                whole(number, min, max).ok_or_else(|| invalid(&format!("a whole number from {min} to {max}")))
            }
            (SettingKind::Decimal, _) => number
                .filter(|number| (0.0..=Self::MAX_DECIMAL).contains(number))
                // The margin lets in a value that has been through an `f32`.
                .filter(|number| (number * 100.0 - (number * 100.0).round()).abs() < 1e-3)
                .map(|number| format!("{:.2}", number.abs()))
                .ok_or_else(|| invalid(&format!("from 0 to {} in steps of 0.01", Self::MAX_DECIMAL))),
            (SettingKind::Text, SettingValue::Text(text)) => display_text(self.name, text),
            (SettingKind::Text, _) => Err(invalid("a text")),
            (SettingKind::Ipv4, SettingValue::Text(text)) if text.trim().parse::<Ipv4Addr>().is_ok() => {
                Ok(format!(r#""{}""#, text.trim()))
            }
            (SettingKind::Ipv4, _) => Err(invalid("an IPv4 address, such as 192.168.0.10")),
        }
    }
}

fn whole(number: Option<f64>, min: i64, max: i64) -> Option<String> {
    let whole = number.filter(|number| number.fract() == 0.0)? as i64;
    (min..=max).contains(&whole).then(|| whole.to_string())
}

/// A 0 or a 1.
pub(super) fn switch(text: &str) -> Option<bool> {
    match number::integer::<u8>(text) {
        Some(number) => (number <= 1).then_some(number == 1),
        None => lookup(&[("true", true), ("false", false)], text.trim()),
    }
}
