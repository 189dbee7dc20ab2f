//! Russian unit symbols and their international ones.

use std::borrow::Cow;

/// Letter case matters here: `МПа` and `мПа` are nine orders apart.
#[rustfmt::skip]
const SYMBOLS: &[(&str, &str)] = &[
    ("Па", "Pa"), ("гПа", "hPa"), ("кПа", "kPa"), ("МПа", "MPa"), ("бар", "bar"), ("мбар", "mbar"), ("атм", "atm"),
    ("ммртст", "mmHg"), ("ммводст", "mmH₂O"), ("мводст", "mH₂O"), ("кгс", "kgf"),
    ("°С", "°C"), ("°C", "°C"), ("градС", "°C"), ("градC", "°C"), ("К", "K"),
    ("мм", "mm"), ("см", "cm"), ("м", "m"), ("мм2", "mm²"), ("см2", "cm²"), ("м2", "m²"),
    ("см3", "cm³"), ("дм3", "dm³"), ("м3", "m³"), ("нм3", "Nm³"), ("стм3", "Sm³"), ("л", "l"), ("нл", "Nl"),
    ("мкг", "µg"), ("мг", "mg"), ("г", "g"), ("кг", "kg"), ("т", "t"), ("моль", "mol"),
    ("мс", "ms"), ("с", "s"), ("сек", "s"), ("мин", "min"), ("ч", "h"), ("час", "h"), ("сут", "d"),
    ("Дж", "J"), ("кДж", "kJ"), ("МДж", "MJ"), ("ГДж", "GJ"),
    ("кал", "cal"), ("ккал", "kcal"), ("Мкал", "Mcal"), ("Гкал", "Gcal"),
    ("Вт", "W"), ("кВт", "kW"), ("МВт", "MW"), ("Втч", "Wh"), ("кВтч", "kWh"), ("МВтч", "MWh"),
    ("мА", "mA"), ("А", "A"), ("мВ", "mV"), ("В", "V"), ("кВ", "kV"), ("Ом", "Ω"), ("Гц", "Hz"), ("кГц", "kHz"),
    ("промилле", "‰"),
];

/// The international symbol of a unit. One that is not known is returned as it came.
///
/// ```
/// use fieldbridge_codec::international_unit;
///
/// assert_eq!(international_unit("м3/ч"), "m³/h");
/// assert_eq!(international_unit("мм рт. ст."), "mmHg");
/// assert_eq!(international_unit("имп/л"), "имп/л");
/// ```
pub fn international_unit(unit: &str) -> Cow<'_, str> {
    translate(unit).map_or(Cow::Borrowed(unit.trim()), Cow::Owned)
}

fn translate(unit: &str) -> Option<String> {
    let bare: String = unit
        .chars()
        .filter(|&c| !c.is_whitespace() && !".*·".contains(c))
        .map(|c| match c {
            '²' => '2',
            '³' => '3',
            other => other,
        })
        .collect();
    let symbol = |part| SYMBOLS.iter().find(|(russian, _)| *russian == part).map(|pair| pair.1);
    let parts: Option<Vec<_>> = bare.split('/').map(symbol).collect();
    Some(parts?.join("/"))
}
