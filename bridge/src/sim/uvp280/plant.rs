//! The made-up boiler house that the flow computer meters.

use jiff::Timestamp;

use super::{State, archive::mean_flow};
use crate::sim::wander;

const NO_VALUE: &str = " --- ";

/// One named value.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Tag {
    /// `TagName`.
    pub name: String,
    /// `Comment`.
    pub comment: String,
    /// `Measure`, left out if empty.
    pub measure: String,
    /// `Value`, as it goes on the wire before escaping.
    pub value: String,
    /// `ValueInt`, for an enumeration.
    pub code: Option<i32>,
}

impl Tag {
    /// A tag that is not an enumeration.
    pub fn new(name: &str, comment: &str, measure: &str, value: impl ToString) -> Self {
        let value = value.to_string();
        Self { name: name.into(), comment: comment.into(), measure: measure.into(), value, code: None }
    }

    /// An enumeration.
    pub fn choice(name: &str, comment: &str, wording: &str, code: i32) -> Self {
        Self { code: Some(code), ..Self::new(name, comment, "", wording) }
    }
}

/// What flows in a pipe. The number is the code of its `Pn_carrier`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Medium {
    /// Natural gas, counted by standard volume.
    Gas = 1,
    /// Steam, counted by mass.
    Steam = 2,
    /// Water, counted by mass.
    Water = 3,
}

impl Medium {
    /// In kPa.
    pub(super) fn pressure(self) -> f64 {
        match self {
            Self::Gas => 412.5,
            Self::Steam => 905.25,
            Self::Water => 618.75,
        }
    }

    pub(super) fn temperature(self) -> f64 {
        match self {
            Self::Gas => 11.5,
            Self::Steam => 191.25,
            Self::Water => 64.75,
        }
    }

    pub(super) fn unit(self) -> &'static str {
        if self == Self::Gas { "тыс.нм3" } else { "т" }
    }
}

/// The tags that belong to no pipe.
pub(super) fn station() -> Vec<Tag> {
    vec![
        Tag::new("D_title", "Название предприятия", "", "Комбинат \"Сосновый лог\""),
        Tag::new("D_addr", "Адрес предприятия", "", "Заречный тупик, 14"),
        Tag::new("D_pers", "Ответственный за учёт", "", "Дежурный метролог"),
        Tag::new("D_tel", "Телефон", "", "000-00-17"),
        Tag::new("D_serial", "Серийный номер", "", "007351"),
        Tag::new("D_version", "Версия встроенного ПО", "", "2.10"),
        Tag::new("D_objID", "Идентификатор узла", "", "Котельная 3"),
        Tag::choice("O_inp_Pb", "Вход барометра", "не задан", -1),
        Tag::new("O_Pbar", "Барометрическое давление", "мм.рт.ст", 748),
        Tag::new("O_Tcold", "Температура холодной воды", "°C", 6.25),
        Tag::new("O_Gro", "Стандартная плотность газа", "кг/м3", 0.694),
        Tag::new("O_Gfi", "Влажность газа", "%", 0),
        Tag::new("O_GnN2", "Доля азота", "%", ""),
        Tag::new("O_GnCO2", "Доля углекислого газа", "%", "4.5E-02"),
        Tag::choice("O_3Molar", "Задание состава", "Массовая концентрация", 0),
        Tag::new("O_3ch4", "Доля метана", "масс.", 94.318),
    ]
}

/// A duration in the device's text format.
pub(super) fn format_duration(seconds: i64) -> String {
    match (seconds / 3600, seconds / 60 % 60, seconds % 60) {
        (0, minutes, seconds) => format!("{minutes}м{seconds:02}сек"),
        (hours, minutes, seconds) => format!("{hours}ч{minutes:02}м{seconds:02}с"),
    }
}

impl State {
    /// The tag of that name.
    pub fn tag(&self, name: &str) -> Option<&Tag> {
        self.tags.iter().find(|tag| tag.name == name)
    }

    /// Gives a tag a new value, and adds the tag if there is none.
    pub fn set(&mut self, name: &str, value: impl ToString) {
        match self.tags.iter_mut().find(|tag| tag.name == name) {
            Some(tag) => tag.value = value.to_string(),
            None => self.tags.push(Tag::new(name, name, "", value)),
        }
    }

    /// Lists these as `RPn_ErrStr1` and so on, in place of the pipe's earlier errors.
    pub fn set_errors(&mut self, pipe: u8, errors: &[&str]) {
        let prefix = format!("RP{pipe}_ErrStr");
        self.tags.retain(|tag| !tag.name.starts_with(&prefix));
        let tag = |(n, error)| Tag::new(&format!("{prefix}{n}"), &format!("Ошибка {n}"), "", error);
        self.tags.splice(..0, (1..).zip(errors).map(tag));
    }

    /// Puts a pipe to use, with its readings, its settings and the logical input of the same number.
    pub fn add_pipe(&mut self, pipe: u8, medium: Medium, caption: &str) {
        self.remove_pipe(pipe);
        let (carrier, density) = match medium {
            Medium::Gas => ("природный газ", 2.914),
            Medium::Steam => ("пар", 4.468),
            Medium::Water => ("вода", 980.9),
        };
        let (unit, input) = (medium.unit(), format!("Логический вход {pipe}"));
        let tags = [
            Tag::new("RP#_Pu", "Абсолютное давление", "кПа", medium.pressure()),
            Tag::new("RP#_t_cels", "Температура", "°C", medium.temperature()),
            Tag::new("RP#_Qu", "Расход", &format!("{unit}/ч"), mean_flow(pipe)),
            Tag::new("RP#_Su", "Количество", unit, 1520.5 * f64::from(pipe)),
            Tag::new("RP#_Twrk", "Время штатной работы", "", format_duration(1_123_507)),
            Tag::new("RP#_Tnss", "Время нештатных ситуаций", "", format_duration(429)),
            Tag::new("RP#_ROwrk", "Рабочая плотность", "кг/м3", density),
            Tag::choice("P#_alg", "Тип датчика расхода", "Датчик расхода", 2),
            Tag::new("P#_caption", "Название трубопровода", "", caption),
            Tag::choice("P#_carrier", "Измеряемая среда", carrier, medium as i32),
            Tag::choice("P#_inp_dP1", "Вход расхода (Q1)", &input, i32::from(pipe) - 1),
            Tag::choice("P#_inp_dP2", "Вход расхода (Q2)", "не задан", -1),
            Tag::choice("L#_type", "Тип параметра", "Расход", 7),
            Tag::choice("L#_meas", "Единица измерения", "м3/ч", 31),
            Tag::choice("L#_PICnum", "Источник", "Modbus RTU", 101),
        ];
        self.tags.extend(tags.map(|tag| Tag { name: tag.name.replace('#', &pipe.to_string()), ..tag }));
    }

    /// Takes a pipe out of use.
    pub fn remove_pipe(&mut self, pipe: u8) {
        let prefixes = ["RP", "P", "L"].map(|group| format!("{group}{pipe}_"));
        self.tags.retain(|tag| !prefixes.iter().any(|prefix| tag.name.starts_with(prefix)));
    }

    pub(super) fn medium(&self, pipe: u8) -> Option<Medium> {
        let code = self.tag(&format!("P{pipe}_carrier"))?.code;
        [Medium::Gas, Medium::Steam].into_iter().find(|&medium| code == Some(medium as i32)).or(Some(Medium::Water))
    }

    pub(crate) fn tick(&mut self, second: i64, random: &mut fastrand::Rng) {
        for pipe in 1..=14 {
            let Some(medium) = self.medium(pipe) else { continue };
            let name = |reading: &str| format!("RP{pipe}_{reading}");
            let number = |state: &Self, reading| state.tag(&name(reading))?.value.parse::<f64>().ok();
            let nominals = [("Pu", medium.pressure()), ("t_cels", medium.temperature()), ("Qu", mean_flow(pipe))];
            for (reading, nominal) in nominals {
                let value = wander(number(self, reading).unwrap_or(nominal), nominal, random);
                self.set(&name(reading), format!("{value:.3}"));
            }
            let total = match second {
                0 => self.archived(pipe, Timestamp::MIN..Timestamp::MAX).map(|integrators| integrators.amount),
                _ => number(self, "Su").zip(number(self, "Qu")).map(|(total, flow)| total + flow / 3600.0),
            };
            self.set(&name("Su"), format!("{:.6}", total.unwrap_or_default()));

            // The steam thermometer has a loose wire for the last 15 s of every two minutes.
            let (failing_for, failed_in_all) = match medium {
                Medium::Steam => (second % 120 - 104, second / 120 * 15 + (second % 120 - 104).max(0)),
                Medium::Gas | Medium::Water => (0, 0),
            };
            self.set(&name("Twrk"), format_duration(1_123_507 + second - failed_in_all));
            self.set(&name("Tnss"), format_duration(429 + failed_in_all));
            if failing_for > 0 {
                self.set(&name("t_cels"), NO_VALUE);
                self.set_errors(pipe, &[&format!("T:Обрыв линии({})", format_duration(failing_for))]);
            } else {
                self.set_errors(pipe, &[]);
            }
        }
    }
}
