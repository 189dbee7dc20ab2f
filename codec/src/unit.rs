//! Russian unit symbols and their international ones.

use std::borrow::Cow;

/// Each symbol and its spellings, written without dots and blanks and with plain digits for powers.
const SYMBOLS: &[(&str, &[&str])] = &[
    ("Pa", &["Па"]),
    ("hPa", &["гПа"]),
    ("kPa", &["кПа"]),
    ("MPa", &["МПа"]),
    ("bar", &["бар"]),
    ("mbar", &["мбар"]),
    ("atm", &["атм"]),
    ("mmHg", &["ммртст"]),
    ("mmH₂O", &["ммводст", "ммвдст"]),
    ("mH₂O", &["мводст"]),
    ("kgf", &["кгс"]),
    // The second is written with a Cyrillic С.
    ("°C", &["ºC", "°С", "ºС", "℃", "градС", "градC", "грС", "degC"]),
    ("K", &["К"]),
    ("mm", &["мм"]),
    ("cm", &["см"]),
    ("m", &["м"]),
    ("cm²", &["см2", "cm2"]),
    ("m²", &["м2", "m2"]),
    ("m³", &["м3", "m3", "кубм", "мкуб"]),
    ("mm²", &["мм2", "mm2"]),
    ("cm³", &["см3", "cm3"]),
    ("dm³", &["дм3", "dm3"]),
    ("Nm³", &["нм3", "Nm3"]),
    ("Sm³", &["стм3", "Sm3"]),
    ("l", &["л", "L"]),
    ("Nl", &["нл"]),
    ("µg", &["мкг"]),
    ("mg", &["мг"]),
    ("g", &["г"]),
    ("kg", &["кг"]),
    ("t", &["т", "тонн"]),
    ("mol", &["моль"]),
    ("ms", &["мс"]),
    ("s", &["с", "сек"]),
    ("min", &["мин"]),
    ("h", &["ч", "час"]),
    ("d", &["сут", "сутки"]),
    ("J", &["Дж"]),
    ("kJ", &["кДж"]),
    ("MJ", &["МДж"]),
    ("GJ", &["ГДж"]),
    ("cal", &["кал"]),
    ("kcal", &["ккал"]),
    ("Mcal", &["Мкал"]),
    ("Gcal", &["Гкал"]),
    ("W", &["Вт"]),
    ("kW", &["кВт"]),
    ("MW", &["МВт"]),
    ("Wh", &["Втч"]),
    ("kWh", &["кВтч"]),
    ("MWh", &["МВтч"]),
    ("V", &["В"]),
    ("mV", &["мВ"]),
    ("kV", &["кВ"]),
    ("A", &["А"]),
    ("mA", &["мА"]),
    ("Ω", &["Ом"]),
    ("Hz", &["Гц"]),
    ("kHz", &["кГц"]),
    ("‰", &["промилле"]),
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
    let symbols: Option<Vec<_>> = unit.split('/').map(symbol).collect();
    symbols.map_or(Cow::Borrowed(unit.trim()), |symbols| symbols.join("/").into())
}

fn symbol(written: &str) -> Option<&'static str> {
    let bare: String = written
        .chars()
        .filter(|c| !c.is_whitespace() && !matches!(c, '.' | '^' | '·' | '*'))
        .map(|c| match c {
            '²' => '2',
            '³' => '3',
            other => other,
        })
        .collect();
    let find = |same: &dyn Fn(&str) -> bool| {
        let found = SYMBOLS.iter().find(|(symbol, spellings)| *symbol == bare || spellings.iter().copied().any(same));
        found.map(|(symbol, _)| *symbol)
    };
    // Letter case tells milli from mega, hecto from giga and tonne from tesla, so there it is never guessed.
    let lower = bare.to_lowercase();
    let case_matters = |spelling: &str| {
        spelling.chars().count() == 1
            || (lower.starts_with(['м', 'г']) && spelling.chars().next() != bare.chars().next())
    };
    find(&|spelling| spelling == bare)
        .or_else(|| find(&|spelling| spelling.to_lowercase() == lower && !case_matters(spelling)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(written: &str) -> String {
        international_unit(written).into_owned()
    }

    #[test]
    fn known_units_become_international_symbols() {
        let cases = [
            (" кПа ", "kPa"),
            ("КПА", "kPa"),
            ("м3/ч", "m³/h"),
            ("м³/час", "m³/h"),
            ("m3/h", "m³/h"),
            ("т", "t"),
            ("мм рт. ст.", "mmHg"),
            ("кгс/см2", "kgf/cm²"),
            ("°С", "°C"),
            ("°C", "°C"),
            ("ГКал/ч", "Gcal/h"),
            ("кВт·ч", "kWh"),
            ("мг/л", "mg/l"),
        ];
        for (written, symbol) in cases {
            assert_eq!(parsed(written), symbol);
        }
    }

    #[test]
    fn an_unknown_unit_stays_as_it_came() {
        for written in ["тыс.нм3/ч", "%", "мПа", "мВт", "Т", "ГПа"] {
            assert_eq!(parsed(written), written);
        }
    }
}
