//! An ARIS-SCADA IP-gate in front of a small substation.
//!
//! Points are named as the bridge names them: `ts/20.1.1`, `ti/0.2.6`, `tii/0.1.201`. Steer them with [`State::set`],
//! [`State::point`], [`State::add`] and [`State::remove`], and log events with [`State::record`]. The archive is
//! [`retro_value`]. Commands are signed with [`COMMAND_KEY`]; `commands` lists those that bore a good signature.

mod plant;
mod queries;
mod time;

use std::{collections::BTreeMap, io, time::Duration};

use jiff::{Timestamp, tz::TimeZone};
pub use plant::{Address, Event, Kind, Point, retro_value};
use serde_json::Value;
use tokio::time::{sleep, timeout};

use super::handle::{Device, Handle};
use super::http::{Framing, head};
use super::wire::Connection;
use super::{Clock, Wire};

/// The key that a new gate takes commands with.
pub const COMMAND_KEY: &str = "demo-key";
/// In a busy gate, this measurement is the time when it is read, in microseconds since 1970.
const TIMESTAMP_POINT: Address = (1, 1, 1);
/// No gate takes a longer request.
const MAX_REQUEST_BYTES: usize = 8192;

/// Where the manual leaves a choice, or strays from JSON. All are off in a new gate.
#[derive(Debug, Clone, Default)]
pub struct Quirks {
    /// Replies are in Windows-1251, not UTF-8.
    pub windows_1251: bool,
    /// Each value of `instant`, and each sample of a one-point `retro`, stands in brackets of its own.
    pub bracket_each_value: bool,
    /// A value that has flags lacks its opening quote.
    pub drop_opening_quote: bool,
    /// Values have a blank before them.
    pub pad_values: bool,
    /// `events-archive` covers all of its last minute, not only that minute's first instant.
    pub whole_end_minute: bool,
    /// Names and states are not escaped.
    pub unescaped_text: bool,
    /// `retro` has an array for each moment, not for each point.
    pub retro_by_moment: bool,
    /// `events-archive` refuses a span that ends in the future.
    pub refuses_future: bool,
    /// What a request that is longer than `max_request` gets.
    pub long_request: LongRequest,
}

/// The answer to a request that is too long.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum LongRequest {
    /// `Query too long`.
    #[default]
    Named,
    /// `ERROR: invalid format`, as if only its start were read.
    Invalid,
    /// The connection closes.
    Dropped,
    /// Nothing, until the client leaves.
    Ignored,
}

/// Everything that the gate and its server know.
#[derive(Debug, Default)]
pub struct State {
    /// Channel names.
    pub channels: BTreeMap<u32, String>,
    /// RTU names, by channel and RTU.
    pub rtus: BTreeMap<(u32, u32), String>,
    /// Signals, measurements and counters.
    pub points: BTreeMap<(Kind, Address), Point>,
    /// The event log, oldest first.
    pub events: Vec<Event>,
    /// Whether the server is new enough to have an event log.
    pub supports_events: bool,
    /// The most events that `events-archive` returns. It refuses a window with more.
    pub max_events: usize,
    /// The longest request, in bytes.
    pub max_request: usize,
    /// How long a client may take to send its request.
    pub request_timeout: Duration,
    /// Samples from before this, like those from the future, have flag `E`.
    pub retro_since: Timestamp,
    /// The archive has no values in this span either.
    pub retro_hole: std::ops::Range<Timestamp>,
    /// With none, commands are not supported.
    pub command_key: Option<String>,
    /// Every request gets this error, such as `Server is disconnected` or `Gate is closing now`.
    pub outage: Option<String>,
    /// Every command gets this error. With `ERROR: command event was added`, it still changes the point.
    pub command_error: Option<String>,
    /// Every command gets `{"ok":"0"}`, and changes nothing.
    pub commands_not_ok: bool,
    /// It is the maker's HTTP gate.
    pub is_http: bool,
    /// Each reply takes this long, and keeps its connection meanwhile.
    pub reply_time: Duration,
    /// The most samples of one point that `retro` gives.
    pub max_samples: i64,
    /// The shape of replies.
    pub quirks: Quirks,
    /// The type of each query received, in order.
    pub queries: Vec<String>,
    /// Each well-signed command received, in order.
    pub commands: Vec<Value>,
    /// What clients did against the manual.
    pub complaints: Vec<String>,
    /// The server's clock.
    pub clock: Clock,
    /// Faults and connections.
    pub wire: Wire,
    /// Every measurement grows by 1 just before it is read.
    pub(crate) changes_on_read: bool,
    is_animated: bool,
}

/// A handle to one gate.
pub type Simulator = Handle<State>;

impl Simulator {
    /// A static substation with an empty event log.
    pub fn new(zone: TimeZone) -> Self {
        let simulator = Self::empty(zone);
        simulator.state().build_substation();
        simulator
    }

    /// A gate in UTC with this many measurements, from `ti/1.1.1` on and 1000 to an RTU. Each changes at every read.
    pub fn busy(points: usize) -> Self {
        let simulator = Self::empty(TimeZone::UTC);
        let mut state = simulator.state();
        state.changes_on_read = true;
        for n in 0..points {
            let path = format!("ti/{}.{}.{}", n / 100_000 + 1, n / 1000 % 100 + 1, n % 1000 + 1);
            state.add(&path, &format!("Измерение {}", n + 1), (n % 1000) as f64 + 0.25);
        }
        drop(state);
        simulator
    }

    /// A gate with no points at all.
    pub fn empty(zone: TimeZone) -> Self {
        Self::of(State {
            supports_events: true,
            max_events: 2000,
            max_samples: 1000,
            max_request: MAX_REQUEST_BYTES,
            request_timeout: Duration::from_secs(5),
            command_key: Some(COMMAND_KEY.into()),
            clock: Clock::new(zone),
            wire: Wire::new(5),
            ..State::default()
        })
    }
}

impl Device for State {
    fn wire_and_complaints(&mut self) -> (&mut Wire, &mut Vec<String>) {
        (&mut self.wire, &mut self.complaints)
    }

    async fn converse(device: Simulator, mut connection: Connection<Self>) -> io::Result<()> {
        let is_http = device.state().is_http;
        let (request, length) =
            if is_http { read_http(&mut connection).await? } else { read_json(&mut connection).await };
        let (reply, reply_time, long_request) = {
            let mut state = device.state();
            let long_request = (length > state.max_request).then_some(state.quirks.long_request);
            (state.answer(request.as_ref(), length), state.reply_time, long_request)
        };
        match long_request {
            Some(LongRequest::Dropped) => return Ok(()),
            Some(LongRequest::Ignored) => return connection.wait(std::future::pending()).await,
            _ if reply_time.is_zero() => {}
            _ => sleep(reply_time).await,
        }
        let head = if is_http { head(200, "Connection: close", Framing::Length(reply.len())) } else { Vec::new() };
        connection.send(&head, &reply, b"").await?;
        connection.close().await
    }

    fn for_demo(zone: TimeZone) -> Simulator {
        Simulator::new(zone)
    }

    /// Makes measurements drift, counters run and a pump start and stop. What a client has set stays as it was set.
    async fn animate(device: Simulator) {
        let mut random = fastrand::Rng::with_seed(979);
        device.state().is_animated = true;
        for second in 1.. {
            sleep(Duration::from_secs(1)).await;
            device.state().tick(second, &mut random);
        }
    }
}

/// The request if it is JSON, and its length. No terminator is sent: it is over when it is JSON, or cannot become JSON.
async fn read_json(connection: &mut Connection<State>) -> (Option<Value>, usize) {
    let request_timeout = connection.device.state().request_timeout;
    let mut request = None;
    let reading = async {
        while connection.inbox.len() <= MAX_REQUEST_BYTES && connection.receive().await.is_ok() {
            match serde_json::from_slice::<Value>(&connection.inbox) {
                Err(error) if error.is_eof() => {}
                parsed => return request = parsed.ok(),
            }
        }
    };
    timeout(request_timeout, reading).await.ok();
    (request, connection.take_request(usize::MAX).len())
}

/// The same from `GET /?query=`, where addresses have colons.
async fn read_http(connection: &mut Connection<State>) -> io::Result<(Option<Value>, usize)> {
    let request = connection.read_request(None).await?;
    let query = request.path.strip_prefix("/?query=").filter(|_| request.method == "GET").unwrap_or_default();
    let text = percent_encoding::percent_decode_str(query).decode_utf8_lossy();
    let with_dots = |part: &str| {
        if plant::parse_address(part).is_some() {
            connection.device.complain(format!("an address with dots: {part}"));
        }
        let dotted = part.replace(':', ".");
        if plant::parse_address(&dotted).is_some() { dotted } else { part.to_owned() }
    };
    let json = text.split('"').map(with_dots).collect::<Vec<_>>().join("\"");
    Ok((serde_json::from_str(&json).ok(), json.len()))
}
