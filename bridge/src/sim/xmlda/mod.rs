//! An OPC XML-DA server with a small pumping station.
//!
//! [`State::items`] is the address space: a `/` in a name makes a folder. Values are kept as the XML that is sent.

mod soap;

use std::collections::{BTreeMap, HashMap};
use std::{io, time::Duration};

use jiff::tz::TimeZone;

use super::handle::{Device, Handle};
use super::http::{self, Framing};
use super::wire::Connection;
use super::{Clock, Wire, wander};

const FLOW: f64 = 62.5;

/// One item of the server.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Item {
    /// Its `ItemPath`, which a request must repeat.
    pub path: String,
    /// Such as `double` or `ArrayOfInt`.
    pub kind: String,
    /// The content of its `Value` element.
    pub value: String,
    /// Absent means good.
    pub quality: Option<&'static str>,
    /// Its `engineeringUnits`.
    pub unit: Option<&'static str>,
    /// What its `accessRights` say.
    pub writable: bool,
    /// The `ResultID` that a write gets.
    pub refusal: Option<&'static str>,
    /// Any `Read` that names it ends in a SOAP fault.
    pub fails_read: bool,
}

/// The server's state.
#[derive(Debug, Default)]
pub struct State {
    /// By `ItemName`.
    pub items: BTreeMap<String, Item>,
    /// Every folder also lists this one, which may make a cycle.
    pub shortcut: Option<String>,
    /// The most elements in one reply to `Browse`.
    pub page: usize,
    /// Whether it supports `Subscribe`.
    pub has_subscriptions: bool,
    /// Clear it to make the server forget them.
    pub subscriptions: HashMap<String, Vec<SubscribedItem>>,
    /// Its `ServerState`.
    pub server_state: &'static str,
    /// The `Authorization` header that it demands.
    pub authorization: Option<&'static str>,
    /// The operation of each request.
    pub requests: Vec<String>,
    /// The name and the value of each item in a `Write`.
    pub writes: Vec<(String, String)>,
    /// What clients did against the specification.
    pub complaints: Vec<String>,
    /// The server's clock.
    pub clock: Clock,
    /// Its connections.
    pub wire: Wire,
    subscriptions_made: u64,
}

/// One item of a subscription.
#[derive(Debug)]
pub struct SubscribedItem {
    name: String,
    handle: String,
    reported: Option<Item>,
}

impl State {
    /// Adds a read-only item, or changes the type and the value of one.
    pub fn set(&mut self, name: &str, kind: &str, value: impl ToString) -> &mut Item {
        let item = self.items.entry(name.into()).or_default();
        (item.kind, item.value) = (kind.into(), value.to_string());
        item
    }
}

/// A handle to one server.
pub type Simulator = Handle<State>;

impl Simulator {
    /// A static server, with subscriptions.
    pub fn new(zone: TimeZone) -> Self {
        let mut state = State {
            page: 4,
            has_subscriptions: true,
            server_state: "running",
            clock: Clock::new(zone),
            wire: Wire::new(8),
            ..State::default()
        };
        for pump in ["Station/Pump1", "Station/Pump2"] {
            state.set(&format!("{pump}/Flow"), "double", FLOW).unit = Some("м3/ч");
            state.set(&format!("{pump}/Running"), "boolean", true);
            state.set(&format!("{pump}/Revolutions"), "unsignedLong", 81_500_000);
            state.set(&format!("{pump}/Serviced"), "dateTime", "2025-02-03T09:30:00+05:00");
            let bearings = "<float>41.5</float><float>43</float>";
            state.set(&format!("{pump}/Bearings"), "ArrayOfFloat", bearings).unit = Some("°C");
        }
        state.set("Station/Settings/Pressure", "float", 4).writable = true;
        state.set("Station/Settings/LeadPump", "unsignedByte", 1).writable = true;
        state.set("Station/Settings/Note", "string", "Filters &amp; seals are new").writable = true;
        Self::of(state)
    }
}

impl Device for State {
    fn wire_and_complaints(&mut self) -> (&mut Wire, &mut Vec<String>) {
        (&mut self.wire, &mut self.complaints)
    }

    async fn converse(device: Simulator, mut connection: Connection<Self>) -> io::Result<()> {
        loop {
            let request = connection.read_request(None).await?;
            let login = device.state().authorization;
            let (status, body) = match (request.method.as_str(), request.path.as_str()) {
                _ if login.is_some() && request.header("Authorization") != login => (401, String::new()),
                ("POST", "/opcxmldaserver.asmx") => device.state().answer(request.header("SOAPAction"), &request.body),
                _ => (404, String::new()),
            };
            let head = http::head(status, "Content-Type: text/xml; charset=utf-8", Framing::Length(body.len()));
            connection.send(&head, body.as_bytes(), b"").await?;
            if request.wants_close() {
                return connection.close().await;
            }
        }
    }

    fn for_demo(zone: TimeZone) -> Simulator {
        Simulator::new(zone)
    }

    /// Makes the pumps run.
    async fn animate(device: Simulator) {
        let (mut random, mut flows) = (fastrand::Rng::with_seed(101), [FLOW; 2]);
        for second in 0_u64.. {
            for (number, flow) in (1..).zip(&mut flows) {
                *flow = wander(*flow, FLOW, &mut random);
                let mut state = device.state();
                state.set(&format!("Station/Pump{number}/Flow"), "double", format!("{flow:.2}"));
                state.set(&format!("Station/Pump{number}/Revolutions"), "unsignedLong", 81_500_000 + 24 * second);
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }
}
