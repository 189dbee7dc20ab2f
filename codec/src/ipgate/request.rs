//! The queries.

use std::fmt::{self, Display};

use jiff::civil::DateTime;

use super::{Address, Kind, MAX_ADDRESSES, MAX_LATEST_EVENTS, MAX_REQUEST_BYTES, Point};
use crate::InvalidRequest;

/// A query or a signed [`Command`](super::Command). `Debug` shows only its name, so that no hash gets into a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Request {
    query: &'static str,
    /// The members after `query`, each with its leading comma.
    members: String,
}

impl Request {
    /// `test`: whether the gate works, and the time by its clock.
    pub fn test() -> Self {
        Self::new("test")
    }

    /// `instant`: the current values of signals, measurements and integral measurements.
    pub fn instant(ts: &[Address], ti: &[Address], tii: &[Address]) -> Result<Self, InvalidRequest> {
        let mut request = Self::new("instant");
        for (kind, addresses) in Kind::ALL.into_iter().zip([ts, ti, tii]) {
            let fits = addresses.len() <= MAX_ADDRESSES;
            InvalidRequest::unless(fits, "the addresses of one kind", format_args!("at most {MAX_ADDRESSES}"))?;
            request = request.addresses(kind, addresses);
        }
        let fits = request.size() <= MAX_REQUEST_BYTES;
        InvalidRequest::unless(fits, "a request", format_args!("at most {MAX_REQUEST_BYTES} bytes"))?;
        Ok(request)
    }

    /// An `instant` request for as many of `points`, from the first on, as fit `max_bytes`, and how many that is.
    ///
    /// Within each kind, the request keeps the order of `points`. Fails if not even one fits.
    pub fn pack_instant(
        points: impl IntoIterator<Item = Point>,
        max_bytes: usize,
    ) -> Result<(Self, usize), InvalidRequest> {
        let mut lists: [Vec<Address>; 3] = Default::default();
        let mut size = Self::new("instant").size();
        for Point { kind, address } in points {
            let list = &mut lists[kind as usize];
            size += address.width() + r#","""#.len();
            if list.is_empty() {
                size += kind.name().len() + r#""":[]"#.len();
            }
            if size > max_bytes.min(MAX_REQUEST_BYTES) || list.len() == MAX_ADDRESSES {
                break;
            }
            list.push(address);
        }
        let count = lists.iter().map(Vec::len).sum();
        InvalidRequest::unless(count > 0, "a request", "given an address, and room for it")?;
        let [ts, ti, tii] = &lists;
        Ok((Self::instant(ts, ti, tii)?, count))
    }

    /// `events-archive`: the events from `start` to `end` that pass `filter`.
    pub fn events_archive(
        start: impl Into<Moment>,
        end: impl Into<Moment>,
        filter: EventFilter,
    ) -> Result<Self, InvalidRequest> {
        let mut request = Self::new("events-archive").span(start.into(), end.into())?;
        for (key, mask) in [("imp", filter.importance), ("type", filter.types)] {
            if mask != 0 {
                request = request.member(key, mask);
            }
        }
        Ok(match filter.signal {
            Some(address) => request.quoted("addr", address),
            None => request,
        })
    }

    /// `events-latest`: the newest `quantity` events.
    pub fn events_latest(quantity: u32) -> Result<Self, InvalidRequest> {
        let valid = (1..=MAX_LATEST_EVENTS).contains(&quantity);
        InvalidRequest::unless(valid, "the number of events", format_args!("from 1 to {MAX_LATEST_EVENTS}"))?;
        Ok(Self::new("events-latest").member("quantity", quantity))
    }

    /// `tms-ch`: the channels.
    pub fn channels() -> Self {
        Self::new("tms-ch")
    }

    /// `tms-rtu`: the remote terminal units of a channel.
    pub fn rtus(channel: u32) -> Self {
        Self::new("tms-rtu").member("ch", channel)
    }

    /// `tms-ts`, `tms-ti` or `tms-tii`: one page of a unit's objects, with ids of `from` and above.
    pub fn objects(kind: Kind, channel: u32, rtu: u32, from: Option<u32>) -> Self {
        let query = match kind {
            Kind::Ts => "tms-ts",
            Kind::Ti => "tms-ti",
            Kind::Tii => "tms-tii",
        };
        let request = Self::new(query).member("ch", channel).member("rtu", rtu);
        match from {
            Some(from) => request.member("from", from),
            None => request,
        }
    }

    /// Adds a client's name, which comes back as [`Item::Id`](super::Item::Id). It counts towards the request's size.
    pub fn with_id(self, id: &str) -> Self {
        self.member("id", serde_json::Value::from(id))
    }

    /// The query's name on the wire.
    pub fn name(&self) -> &'static str {
        self.query
    }

    /// The bytes to send, in one write and with no terminator.
    pub fn encode(&self) -> Vec<u8> {
        format!(r#"{{"query":"{}"{}}}"#, self.query, self.members).into_bytes()
    }

    fn size(&self) -> usize {
        r#"{"query":""}"#.len() + self.query.len() + self.members.len()
    }

    pub(super) fn new(query: &'static str) -> Self {
        Self { query, members: String::new() }
    }

    /// Adds a member whose value displays as JSON.
    pub(super) fn member(mut self, key: &str, value: impl Display) -> Self {
        self.members += &format!(r#","{key}":{value}"#);
        self
    }

    /// Adds a string that needs no escaping.
    pub(super) fn quoted(self, key: &str, value: impl Display) -> Self {
        self.member(key, format_args!(r#""{value}""#))
    }

    pub(super) fn addresses(self, kind: Kind, addresses: &[Address]) -> Self {
        if addresses.is_empty() {
            return self;
        }
        let list = fmt::from_fn(|f| {
            for (n, address) in addresses.iter().enumerate() {
                write!(f, r#"{}"{address}""#, if n == 0 { "[" } else { "," })?;
            }
            f.write_str("]")
        });
        self.member(kind.name(), list)
    }

    pub(super) fn span(self, start: Moment, end: Moment) -> Result<Self, InvalidRequest> {
        if let (Moment::At(start), Moment::At(end)) = (start, end) {
            InvalidRequest::unless(start <= end, "a span's end", "no earlier than its start")?;
        }
        Ok(self.quoted("start", start).quoted("end", end))
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Request").field("query", &self.query).finish_non_exhaustive()
    }
}

/// A minute by the gate's clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Moment {
    /// The minute that holds this time.
    At(DateTime),
    /// So long before the gate's present.
    Ago {
        /// Days.
        days: u16,
        /// Hours.
        hours: u16,
        /// Minutes.
        minutes: u16,
    },
}

impl Moment {
    /// The gate's present.
    pub const NOW: Self = Self::Ago { days: 0, hours: 0, minutes: 0 };
}

impl From<DateTime> for Moment {
    fn from(time: DateTime) -> Self {
        Self::At(time)
    }
}

impl Display for Moment {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let back =
            |count: u16| fmt::from_fn(move |f| if count == 0 { f.write_str("T") } else { write!(f, "T-{count}") });
        match *self {
            Self::At(time) => time.strftime("%d.%m.%Y %H:%M").fmt(f),
            Self::Ago { days, hours, minutes } => {
                write!(f, "{}.T.T {}:{}", back(days), back(hours), back(minutes))
            }
        }
    }
}

/// Which events an `events-archive` request asks for. The default is all of them.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct EventFilter {
    importance: u8,
    types: u8,
    signal: Option<Address>,
}

impl EventFilter {
    /// Only some levels of importance: bit `n` of `mask` stands for level `n`, from 0 to 3.
    pub fn importance(self, mask: u8) -> Result<Self, InvalidRequest> {
        InvalidRequest::unless(mask < 16, "an importance mask", "from 0 to 15")?;
        Ok(Self { importance: mask, ..self })
    }

    /// Only some types. `mask` is a sum of 1 (signal changes), 2 (measurements past their limits), 4 (control
    /// commands), 8 (acknowledgements), 16 (signals set by hand) and 32 (measurements set by hand).
    pub fn types(self, mask: u8) -> Result<Self, InvalidRequest> {
        InvalidRequest::unless(mask < 64, "a type mask", "from 0 to 63")?;
        Ok(Self { types: mask, ..self })
    }

    /// Only the events of one signal.
    pub fn signal(self, address: Address) -> Self {
        Self { signal: Some(address), ..self }
    }
}
