//! The known members of one JSON object, kept until its closing brace.

use serde::Serialize;

use super::{Setting, Signal};
use crate::{
    ErrorKind, number,
    scan::{
        Slot,
        json::{Container, Event},
    },
};

/// A member of a status. In a change, one that is absent is as it was, so that differs from having no value.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Field<T> {
    /// Not in the message.
    #[default]
    Absent,
    /// In the message, but null or not understood.
    Unreadable,
    /// In the message.
    Known(T),
}

impl<T> Field<T> {
    /// The value, if there is one.
    pub fn known(self) -> Option<T> {
        match self {
            Self::Known(value) => Some(value),
            _ => None,
        }
    }

    /// Whether the message leaves it out.
    pub fn is_absent(&self) -> bool {
        matches!(self, Self::Absent)
    }

    /// This, or `earlier` if this is absent.
    pub fn or(self, earlier: Self) -> Self {
        if self.is_absent() { earlier } else { self }
    }

    pub(super) fn read<U>(self, read: impl FnOnce(T) -> Option<U>) -> Field<U> {
        match self {
            Self::Absent => Field::Absent,
            Self::Unreadable => Field::Unreadable,
            Self::Known(value) => read(value).map_or(Field::Unreadable, Field::Known),
        }
    }
}

/// The objects of a `getInf` reply.
pub(super) const INFO_BLOCKS: &[&str] = &["Analyzer", "BC01", "EthBlock"];

#[rustfmt::skip]
pub(super) const INFO_FIELDS: &[&str] = &[
    "SN", "Ver", "ProductionDate", "ValidationDate", "ValidationInterval",
    "HostName", "MAC", "IP", "SubnetMask", "Gateway", "User",
];

/// The keys whose value is a verdict, besides the outputs.
#[rustfmt::skip]
pub(super) const VERDICT_KEYS: &[&str] = &[
    "getInf", "getStat", "setInd", "startTest", "stopTest", "getLogInf", "getLog", "getConfig", "setConf",
    "getTime", "setTime", "DISPLAY", "BUZZER", "Result",
];

/// The keys whose value is free text, which the module may fail to escape.
#[rustfmt::skip]
pub(super) const TEXT_KEYS: &[&str] = &[
    "DescrRU", "DescrEN", "UnitRU", "UnitEN", "Error", "Command", "SN", "Ver", "HostName", "User",
    "WaitText", "NullResText", "LowResText", "HightResText",
];

#[rustfmt::skip]
const OTHER_KEYS: &[&str] = &[
    "Code", "AdCode", "DescrRU", "DescrEN", "UnitRU", "UnitEN", "AnalyzerStat", "BC01Stat", "EthBlockStat",
    "WiegandIN", "WiegandOUT", "WiegandLSB", "WiegandMSB", "Records", "recordID", "QTY", "FirstRecord", "LastRecord",
    "MemAddr", "Date", "Time", "BlockCode", "ErrCode", "ChangeCode", "IntVal", "Temp",
    "AnalyzerParamChange", "BC01ParamChange", "EthParamChange", "Error", "Command",
];

/// The documented spelling of a key.
fn known_key(key: &str) -> Option<&'static str> {
    let listed = [OTHER_KEYS, VERDICT_KEYS, INFO_BLOCKS, INFO_FIELDS].into_iter().flatten().copied();
    listed
        .chain(Signal::ALL.map(Signal::name))
        .chain(Setting::ALL.iter().map(|setting| setting.name))
        .find(|known| known.eq_ignore_ascii_case(key))
}

#[derive(Debug)]
struct Member {
    /// The key of the inner object that it is in.
    parent: Option<&'static str>,
    key: &'static str,
    text: Slot,
    is_object: bool,
}

/// An object with the objects directly inside it. Each known key is held once at most, which bounds its size.
#[derive(Debug, Default)]
pub(super) struct Object {
    members: Vec<Member>,
    /// The texts of cleared members, kept for their buffers.
    spare: Vec<Slot>,
    outer_key: Option<&'static str>,
    inner_key: Option<&'static str>,
}

impl Object {
    pub fn clear(&mut self) {
        self.spare.extend(self.members.drain(..).rev().map(|member| member.text));
        (self.outer_key, self.inner_key) = (None, None);
    }

    pub fn detach(&mut self, piece: &[u8]) {
        self.members.iter_mut().for_each(|member| member.text.detach(piece));
    }

    /// The key of the object's own member that is being read.
    pub fn key(&self) -> Option<&'static str> {
        self.outer_key
    }

    /// Takes an event from `level` containers deep: 1 for the object's own members.
    pub fn take(&mut self, level: usize, event: Event<'_>, piece: &[u8]) -> Result<(), ErrorKind> {
        let (parent, key) = match (level, event) {
            (1, Event::Key(key)) => {
                (self.outer_key, self.inner_key) = (known_key(key), None);
                return Ok(());
            }
            (2, Event::Key(key)) => {
                self.inner_key = self.outer_key.and_then(|_| known_key(key));
                return Ok(());
            }
            (_, Event::Close) => return Ok(()),
            (1, _) => (None, self.outer_key),
            (2, _) => (self.outer_key, self.inner_key),
            _ => return Ok(()),
        };
        let Some(key) = key else { return Ok(()) };
        if self.find(parent, key).is_some() {
            return Err(ErrorKind::Expected("each key only once"));
        }
        let mut text = self.spare.pop().unwrap_or_default();
        text.clear();
        if let Event::Scalar(scalar) = event {
            text.set(scalar, piece);
        }
        let is_object = event == Event::Open(Container::Object);
        self.members.push(Member { parent, key, text, is_object });
        Ok(())
    }

    pub fn view<'a>(&'a self, piece: &'a [u8]) -> View<'a> {
        View { object: self, parent: None, piece }
    }

    fn find(&self, parent: Option<&str>, key: &str) -> Option<&Member> {
        self.members.iter().find(|member| member.key == key && member.parent == parent)
    }
}

/// The members of an [`Object`], or of one inside it.
#[derive(Debug, Clone, Copy)]
pub(super) struct View<'a> {
    object: &'a Object,
    parent: Option<&'static str>,
    piece: &'a [u8],
}

impl<'a> View<'a> {
    pub fn has(self, key: &str) -> bool {
        !self.member(key).is_absent()
    }

    /// A scalar, with any blanks around it.
    pub fn verbatim(self, key: &str) -> Field<&'a str> {
        self.member(key).read(|member| member.text.get(self.piece))
    }

    pub fn text(self, key: &str) -> Field<&'a str> {
        self.verbatim(key).read(|text| Some(text.trim()))
    }

    pub fn integer<T: TryFrom<i64>>(self, key: &str) -> Field<T> {
        self.verbatim(key).read(number::integer)
    }

    pub fn decimal(self, key: &str) -> Field<f64> {
        self.verbatim(key).read(number::decimal)
    }

    pub fn object(self, key: &str) -> Field<Self> {
        self.member(key).read(|member| member.is_object.then_some(Self { parent: Some(member.key), ..self }))
    }

    /// The device's own words, in English if it is set to give them.
    pub fn description(self) -> Option<&'a str> {
        self.text("DescrEN").known().or(self.text("DescrRU").known())
    }

    /// A Wiegand code from its two halves. A short code has no high half.
    pub fn card(self) -> Field<u64> {
        match (self.integer::<u32>("WiegandMSB"), self.integer::<u32>("WiegandLSB")) {
            (Field::Absent, low) => low.read(|low| Some(low.into())),
            (Field::Known(high), Field::Known(low)) => Field::Known(u64::from(high) << 32 | u64::from(low)),
            _ => Field::Unreadable,
        }
    }

    fn member(self, key: &str) -> Field<&'a Member> {
        self.object.find(self.parent, key).map_or(Field::Absent, Field::Known)
    }
}

/// Writes a Wiegand code as a string, since 64 bits do not fit a JSON number.
pub(super) fn card_as_text<S: serde::Serializer>(card: &Field<u64>, serializer: S) -> Result<S::Ok, S::Error> {
    match card {
        Field::Known(code) => serializer.collect_str(code),
        _ => serializer.serialize_none(),
    }
}
