//! Points, the event log, and the made-up substation.

use jiff::Timestamp;

use super::State;
use crate::sim::{remember, wander};

/// Channel, RTU and object.
pub type Address = (u32, u32, u32);

/// The three kinds of point, each with addresses of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    /// A signal.
    Ts,
    /// A measurement.
    Ti,
    /// A counter.
    Tii,
}

impl Kind {
    pub(super) fn parse(name: &str) -> Option<Self> {
        [("ts", Self::Ts), ("ti", Self::Ti), ("tii", Self::Tii)].into_iter().find(|it| it.0 == name).map(|it| it.1)
    }
}

/// One point of the server.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Point {
    /// Its name in the database.
    pub name: String,
    /// Its value. A signal's is 0 or 1.
    pub value: f64,
    /// A counter's load.
    pub load: f64,
    /// Letters such as `E` or `NU`.
    pub flags: String,
    /// The value that it drifts around when animated. With none it is constant.
    pub nominal: Option<f64>,
    /// A `retro` that names it gets an error.
    pub is_unarchived: bool,
}

/// One entry of the event log.
#[derive(Debug, Clone, PartialEq)]
pub struct Event {
    /// When it happened, by the server's clock. Whole milliseconds are reported.
    pub time: Timestamp,
    /// `imp`, from 0 to 3.
    pub importance: u8,
    /// Its bit in a query's `type` mask.
    pub class: u8,
    /// `adr`, such as `#TC20:1:1`.
    pub address: String,
    /// `n`.
    pub name: String,
    /// `t`.
    pub kind: String,
    /// `st`.
    pub state: String,
}

/// The archived value of the measurement at `address`, such as `"0.2.6"`, in a gate that is not animated.
pub fn retro_value(address: &str, time: Timestamp) -> f64 {
    let (channel, rtu, object) = parse_address(address).unwrap_or_default();
    let base = f64::from(channel) * 1000.0 + f64::from(rtu) * 100.0 + f64::from(object);
    base + time.as_second().rem_euclid(100_003) as f64 / 4.0
}

pub(super) fn parse_address(text: &str) -> Option<Address> {
    let mut numbers = text.split('.').map(|number| number.parse().ok());
    let address = (numbers.next()??, numbers.next()??, numbers.next()??);
    numbers.next().is_none().then_some(address)
}

fn parse_path(path: &str) -> Option<(Kind, Address)> {
    let (kind, address) = path.split_once('/')?;
    Kind::parse(kind).zip(parse_address(address))
}

pub(super) fn event_address(kind: Kind, (channel, rtu, object): Address) -> String {
    let letters = match kind {
        Kind::Ts => "TC",
        Kind::Ti => "TT",
        Kind::Tii => "TI",
    };
    format!("#{letters}{channel}:{rtu}:{object}")
}

pub(super) fn position(value: f64) -> &'static str {
    if value == 0.0 { "Отключен" } else { "Включен" }
}

const PUMP: &str = "ts/20.3.2";
const OIL: &str = "ti/20.3.40";

impl State {
    /// The point at a path such as `ti/0.2.6`.
    pub fn point(&mut self, path: &str) -> Option<&mut Point> {
        self.points.get_mut(&parse_path(path)?)
    }

    /// Changes a point's value, with no event, and adds the point if there is none.
    pub fn set(&mut self, path: &str, value: f64) {
        match self.point(path) {
            Some(point) => point.value = value,
            None => self.add(path, path, value),
        }
    }

    /// Adds or replaces a point, and its channel and RTU if they are new. A malformed path is a complaint.
    pub fn add(&mut self, path: &str, name: &str, value: f64) {
        let Some(key @ (_, (channel, rtu, _))) = parse_path(path) else {
            return remember(&mut self.complaints, format!("not a point's path: {path:?}"));
        };
        self.channels.entry(channel).or_insert_with(|| format!("Канал {channel}"));
        self.rtus.entry((channel, rtu)).or_insert_with(|| format!("КП {rtu}"));
        self.points.insert(key, Point { name: name.into(), value, ..Point::default() });
    }

    /// Removes a point.
    pub fn remove(&mut self, path: &str) -> Option<Point> {
        self.points.remove(&parse_path(path)?)
    }

    /// Writes an event about the point at `path`, or about none if that is empty, and returns it.
    pub fn record(&mut self, path: &str, importance: u8, state: &str) -> Event {
        let (kind, address) = parse_path(path).unwrap_or((Kind::Ts, (0, 0, 0)));
        let class = if kind == Kind::Ts { 1 } else { 2 };
        self.log_event((kind, address), importance, class, state)
    }

    pub(super) fn log_event(&mut self, key: (Kind, Address), importance: u8, class: u8, state: &str) -> Event {
        let now = self.clock.now();
        let kind = match (class, key.0) {
            (8, _) => "Квитирование",
            (_, Kind::Ts) => "Выключатель",
            (_, Kind::Ti | Kind::Tii) => "Измерение",
        };
        let event = Event {
            time: Timestamp::from_millisecond(now.as_millisecond()).unwrap_or(now),
            importance,
            class,
            address: event_address(key.0, key.1),
            name: self.points.get(&key).map_or("Сервер", |point| &point.name).into(),
            kind: kind.into(),
            state: state.into(),
        };
        remember(&mut self.events, event.clone());
        event
    }

    pub(super) fn build_substation(&mut self) {
        self.channels.extend([(0, "Диспетчерская".into()), (20, "ПС Луговая 110/10 кВ".into())]);
        let rtus = [((0, 1), "Учёт"), ((0, 2), "Уставки"), ((20, 1), "Ввод 110 кВ"), ((20, 3), "Трансформатор Т-1")];
        self.rtus.extend(rtus.map(|(key, name)| (key, name.into())));
        let steady = [
            ("ts/20.1.1", "Выключатель ввода", 1.0),
            ("ts/20.1.2", "Линейный разъединитель", 1.0),
            ("ts/20.1.7", "Заземляющий нож", 0.0),
            (PUMP, "Маслонасос Т-1", 0.0),
            ("ti/0.2.6", "Уставка напряжения, кВ", 10.5),
            ("ti/0.2.7", "Предел мощности, МВт", 25.0),
        ];
        let drifting = [
            ("ti/20.1.1", "Напряжение, кВ", 115.2),
            ("ti/20.1.2", "Ток, А", 96.4),
            ("ti/20.1.5", "Активная мощность, МВт", 18.25),
            ("ti/20.1.6", "Реактивная мощность, Мвар", -4.75),
            (OIL, "Температура масла Т-1, °C", 54.5),
        ];
        let counters = [
            ("tii/0.1.201", "Активная энергия, кВт·ч", 731_905.5, 18_250.0),
            ("tii/0.1.203", "Реактивная энергия, квар·ч", 208_114.25, 4750.0),
        ];
        let rows = (steady.map(|(path, name, value)| (path, name, value, 0.0, None)).into_iter())
            .chain(drifting.map(|(path, name, value)| (path, name, value, 0.0, Some(value))))
            .chain(counters.map(|(path, name, value, load)| (path, name, value, load, Some(load))));
        self.points.extend(rows.filter_map(|(path, name, value, load, nominal)| {
            Some((parse_path(path)?, Point { name: name.into(), value, load, nominal, ..Point::default() }))
        }));
    }

    pub(crate) fn tick(&mut self, second: u64, random: &mut fastrand::Rng) {
        let rounded = |value: f64| (value * 100.0).round() / 100.0;
        for ((kind, _), point) in &mut self.points {
            match (kind, point.nominal) {
                (Kind::Ti, Some(nominal)) => point.value = rounded(wander(point.value, nominal, random)),
                (Kind::Tii, Some(nominal)) => {
                    point.load = rounded(wander(point.load, nominal, random));
                    point.value = rounded(point.value + point.load / 3600.0);
                }
                _ => {}
            }
        }
        if second % 15 == 5
            && let Some(pump) = self.point(PUMP)
        {
            pump.value = 1.0 - pump.value;
            let state = position(pump.value);
            self.record(PUMP, 0, state);
        }
        let (flags, importance, state) = match second % 90 {
            60 => ("E", 2, "Отказ датчика"),
            70 => ("", 1, "Датчик в работе"),
            _ => return,
        };
        if let Some(oil) = self.point(OIL) {
            oil.flags = flags.into();
            self.record(OIL, importance, state);
        }
    }
}
