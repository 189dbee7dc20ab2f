//! What Home Assistant should make of a number. It fails an entity whose unit its device class does not list.

use crate::model::{Cadence, Medium, Point, Role, Unit};

/// Each class with those of our units that every supported release lists for it.
const CLASSES: &[(&str, &[&str])] = &[
    ("pressure", &["Pa", "hPa", "kPa", "bar", "mbar", "mmHg"]),
    ("temperature", &["°C", "K"]),
    ("volume_flow_rate", &["m³/h", "L/min"]),
    ("volume", &["m³", "L"]),
    ("weight", &["mg", "g", "kg"]),
    ("energy", &["J", "kJ", "MJ", "GJ", "cal", "kcal", "Mcal", "Gcal", "Wh", "kWh", "MWh"]),
    ("power", &["W", "kW", "MW"]),
    ("duration", &["ms", "s", "min", "h", "d"]),
    ("voltage", &["mV", "V", "kV"]),
    ("current", &["mA", "A"]),
    ("frequency", &["Hz", "kHz"]),
];

#[derive(Debug, PartialEq)]
pub struct Measure<'a> {
    pub unit: Option<&'a str>,
    /// What a value is multiplied by, to be in `unit`.
    pub factor: f64,
    pub device_class: Option<&'static str>,
    pub state_class: Option<&'static str>,
}

impl<'a> Measure<'a> {
    pub fn of(point: &'a Point) -> Self {
        let written = point.unit.as_ref().map(Unit::as_str);
        let metered = match point.role {
            Role::Total(Medium::Gas) => Some("gas"),
            Role::Total(Medium::Water) => Some("water"),
            _ => None,
        };
        // Not `total_increasing`, which takes any dip of a tenth for a new meter.
        let state_class = match point.role {
            _ if point.cadence == Cadence::Periodic => None,
            Role::Total(_) => Some("total"),
            Role::Setting | Role::Diagnostic => None,
            _ => Some("measurement"),
        };
        // The Energy dashboard takes gas and water only in plain cubic metres.
        if let Some((class, factor)) = metered.zip(written.and_then(cubic_metres)) {
            return Self { unit: Some("m³"), factor, device_class: Some(class), state_class };
        }
        let unit = written.map(|unit| match unit {
            "l" => "L",
            "l/min" => "L/min",
            other => other,
        });
        let listed =
            CLASSES.iter().find(|(_, units)| unit.is_some_and(|unit| units.contains(&unit))).map(|(class, _)| *class);
        let fits = |class: &&str| match (*class, state_class) {
            (_, None) | ("weight" | "duration", _) => true,
            (class, Some(state)) => matches!(class, "volume" | "energy") == (state == "total"),
        };
        Self { unit, factor: 1.0, device_class: listed.filter(fits), state_class }
    }
}

/// How many cubic metres a unit of volume is, whatever conditions they are reduced to.
fn cubic_metres(unit: &str) -> Option<f64> {
    let plain = unit.replace(['.', ' '], "").to_lowercase().replace('³', "3");
    let (thousands, rest) = plain.strip_prefix("тыс").map_or((1.0, plain.as_str()), |rest| (1000.0, rest));
    match rest {
        "m3" | "nm3" | "sm3" | "м3" | "нм3" | "стм3" => Some(thousands),
        "l" | "nl" | "л" | "нл" => Some(thousands / 1000.0),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::ValueType;

    #[test]
    fn a_class_is_given_only_where_the_unit_and_the_state_class_allow_it() {
        let cases = [
            ("kPa", Role::Measurement, ("kPa", 1.0, Some("pressure"), Some("measurement"))),
            ("MPa", Role::Measurement, ("MPa", 1.0, None, Some("measurement"))),
            ("m³", Role::Measurement, ("m³", 1.0, None, Some("measurement"))),
            ("m³", Role::Total(Medium::Water), ("m³", 1.0, Some("water"), Some("total"))),
            ("тыс.нм3", Role::Total(Medium::Gas), ("m³", 1000.0, Some("gas"), Some("total"))),
            ("t", Role::Total(Medium::Water), ("t", 1.0, None, Some("total"))),
            ("Gcal", Role::Total(Medium::Water), ("Gcal", 1.0, Some("energy"), Some("total"))),
            ("l", Role::Total(Medium::Other), ("L", 1.0, Some("volume"), Some("total"))),
            ("s", Role::Setting, ("s", 1.0, Some("duration"), None)),
        ];
        for (written, role, (unit, factor, device_class, state_class)) in cases {
            let point = Point::new("p", "", ValueType::Number).with_unit(Unit::new(written)).with_role(role);
            assert_eq!(Measure::of(&point), Measure { unit: Some(unit), factor, device_class, state_class });
        }
    }
}
