//! The device's settings as `config/…` points.

use std::sync::LazyLock;

use fieldbridge_codec::alcobarrier::{Item, MAX_TEXT_CHARS, Request, Setting, SettingKind, SettingValue};

use super::points::set_if_known;
use crate::hub::{Batch, Rules};
use crate::model::CommandErrorKind::OutOfRange;
use crate::model::{
    CommandError, FolderPath, Limits, Point, Quality, Reading, Role, Unit, Value, ValueType, WriteRule,
};

const PREFIX: &str = "config/";

/// In the order of [`Setting::ALL`].
static WRITE_RULES: LazyLock<Vec<WriteRule>> = LazyLock::new(|| {
    let rule = |setting: &Setting| WriteRule { limits: shape(setting).1, only_if_named: setting.network };
    Setting::ALL.iter().map(rule).collect()
});

fn shape(setting: &Setting) -> (ValueType, Limits) {
    match setting.kind {
        SettingKind::Boolean => (ValueType::Boolean, Limits::None),
        SettingKind::Integer { min, max } => (ValueType::Integer, Limits::Range { min: min as f64, max: max as f64 }),
        SettingKind::Decimal => (ValueType::Number, Limits::Range { min: 0.0, max: Setting::MAX_DECIMAL }),
        _ => (ValueType::Text, Limits::Length { max: MAX_TEXT_CHARS }),
    }
}

fn point_name(setting: &Setting) -> String {
    format!("{PREFIX}{}", setting.name)
}

pub fn of_point(point: &Point) -> Option<&'static Setting> {
    Setting::named(point.name.strip_prefix(PREFIX)?)
}

pub fn wanted(rules: &Rules) -> Vec<&'static Setting> {
    Setting::ALL.iter().filter(|setting| rules.wants(&point_name(setting))).collect()
}

pub fn always_ready(received: &[(&Setting, Reading)]) -> Option<bool> {
    let (_, reading) = received.iter().find(|(setting, _)| setting.name == "AlwaysReady")?;
    reading.value()?.as_boolean()
}

pub fn read(item: Item<'_>) -> Option<(&'static Setting, Reading)> {
    let Item::Setting { setting, value } = item else { return None };
    let value = value.map(|value| match value {
        SettingValue::Boolean(on) => Value::from(on),
        SettingValue::Integer(whole) => whole.into(),
        SettingValue::Number(number) => number.into(),
        SettingValue::Text(text) => text.into(),
    });
    Some((setting, Reading::new(value, Quality::Good)))
}

pub fn write(setting: &Setting, value: &Value) -> Result<Request, CommandError> {
    let value = match value {
        Value::Boolean(on) => SettingValue::Boolean(*on),
        Value::Integer(whole) => SettingValue::Integer(*whole),
        Value::Number(number) => SettingValue::Number(*number),
        Value::Text(text) => SettingValue::Text(text),
        _ => return Err(OutOfRange.because("no setting has such a type")),
    };
    Request::set_config([(setting, value)]).map_err(|invalid| OutOfRange.because(invalid.to_string()))
}

/// A setting becomes a point when the device first reports it. If it is missing later, its block is unplugged or restarting.
pub fn publish(batch: &mut Batch, received: &[(&Setting, Reading)]) {
    let place = FolderPath::default().join("config", "Settings");
    for (setting, rule) in Setting::ALL.iter().zip(&*WRITE_RULES) {
        let name = point_name(setting);
        if let Some((_, reading)) = received.iter().find(|(other, _)| *other == setting) {
            let point =
                Point::new(&name, setting.description, shape(setting).0).with_role(Role::Setting).placed(&place);
            if let Some(id) = batch.define(point.with_unit(setting.unit.and_then(Unit::new)).writable(rule)) {
                batch.set(id, reading.clone());
            }
        } else {
            set_if_known(batch, &name, Reading::bad(Quality::DeviceFailure));
        }
    }
}
