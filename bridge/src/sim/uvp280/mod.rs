//! A UVP-280.01 flow computer that speaks XMLio.
//!
//! It starts with gas in pipe 1, water in pipe 2 and steam in pipe 4. All that it reports, but for the archive, is a
//! [`Tag`] whose prefix decides which command lists it. Steer it with [`State::set`], [`State::set_errors`],
//! [`State::add_pipe`] and [`State::remove_pipe`]. The [`Archive`] is a formula: move the clock to make periods pass,
//! add `holes`, and ask [`State::archived`] for the truth about any span.

mod archive;
mod plant;
mod xmlio;

use std::{io, time::Duration};

pub use archive::{Archive, Summary};
use jiff::{SignedDuration, Timestamp, tz::TimeZone};
pub use plant::{Medium, Tag};
use tokio::net::{TcpStream, ToSocketAddrs};
use tokio::time::sleep;

use super::handle::{Device, Handle};
use super::http::{self, Framing};
use super::wire::{self, Connection};
use super::{Clock, Wire};

/// The flow computer's state.
#[derive(Debug)]
pub struct State {
    /// Every tag, in the order in which it is listed.
    pub tags: Vec<Tag>,
    /// Which minutes are on record.
    pub archive: Archive,
    /// The pause between a reply's head and its body.
    pub think: Duration,
    /// A further pause for each day that an archive request spans. The real device takes about 2 s.
    pub think_per_day: Duration,
    /// Whether `GetDescription` closes its `TagList`, which in the manual it does not.
    pub closes_tag_list: bool,
    /// Replies have no `Content-Length` and end with the connection, whatever the request had.
    pub omits_length: bool,
    /// The connection stays open after a reply with no length.
    pub stays_open: bool,
    /// Texts go out as they are, with no XML escaping.
    pub omits_escaping: bool,
    /// Ignores `ReturnTime`.
    pub omits_stamps: bool,
    /// The name of each command received, in order.
    pub commands: Vec<String>,
    /// The command of each exchange, and the bytes of its request and of its reply, with their heads.
    pub exchanges: Vec<(String, usize, usize)>,
    /// The pipe, start and stop of each `GetArchives`, in order.
    pub archive_requests: Vec<(u8, Timestamp, Option<Timestamp>)>,
    /// Protocol violations by clients.
    pub complaints: Vec<String>,
    /// The device's clock.
    pub clock: Clock,
    /// Faults and connections.
    pub wire: Wire,
}

/// A handle to one flow computer.
pub type Simulator = Handle<State>;

impl Simulator {
    /// A device with constant values and 40 days of archive, which answers at once.
    pub fn new(zone: TimeZone) -> Self {
        let clock = Clock::new(zone);
        let since = clock.now().checked_sub(SignedDuration::from_hours(40 * 24)).unwrap_or_default();
        let mut state = State {
            tags: plant::station(),
            archive: Archive {
                since,
                holes: Vec::new(),
                unreadable: Vec::new(),
                omits_next_time: false,
                names_records_by_end: false,
                time_omits_holes: false,
            },
            think: Duration::ZERO,
            think_per_day: Duration::ZERO,
            closes_tag_list: false,
            omits_stamps: false,
            omits_length: false,
            stays_open: false,
            omits_escaping: false,
            commands: Vec::new(),
            exchanges: Vec::new(),
            archive_requests: Vec::new(),
            complaints: Vec::new(),
            clock,
            wire: Wire::new(4),
        };
        state.add_pipe(1, Medium::Gas, "Газ на котельную");
        state.add_pipe(2, Medium::Water, "Подпитка теплосети");
        state.add_pipe(4, Medium::Steam, "Пар на сушильный цех");
        Self::of(state)
    }

    /// Passive-server mode: connects to `server` and answers it, and dials again whenever the connection ends.
    pub async fn dial(self, server: impl ToSocketAddrs + Clone) {
        loop {
            if let Ok(stream) = TcpStream::connect(server.clone()).await {
                stream.set_nodelay(true).ok();
                wire::admitted(self.clone(), self.clone().answer(Connection::new(self.clone(), stream), true)).await;
            }
            sleep(Duration::from_millis(500)).await;
        }
    }

    async fn answer(self, mut connection: Connection<State>, dialled: bool) -> io::Result<()> {
        const HEADERS: &str = "Content-Type: text/xml; charset=utf-8\r\nCache-Control: private, max-age=0";
        loop {
            let request = connection.read_request(Some("</UVPinfo>")).await?;
            let has_length = request.content_length().is_some();
            let kept_alive = request.header("Connection").is_some_and(|value| value.eq_ignore_ascii_case("keep-alive"));
            if dialled && !(has_length && kept_alive && request.header("Keep-Alive").is_some()) {
                self.complain("a passive server must send Content-Length, Keep-Alive and Connection".into());
            }
            let answer = match (request.method.as_str(), request.path.as_str()) {
                ("POST", "/xmldata.asmx") => self.state().answer(&request.body).map_err(|problem| (400, problem)),
                (method, path) => Err((404, format!("no such resource: {method} {path}"))),
            };
            let (status, body, think) = match answer {
                Ok(Some((body, think))) => (200, body, think),
                Ok(None) => return connection.close().await,
                Err((status, problem)) => {
                    self.complain(problem);
                    (status, String::new(), Duration::ZERO)
                }
            };
            let has_length = has_length && !self.state().omits_length;
            let framing = if has_length { Framing::Length(body.len()) } else { Framing::UntilClose };
            let head = http::head(status, HEADERS, framing);
            self.state().note_exchange(request.size, head.len() + body.len());
            connection.send(&head, b"", b"").await?;
            if !think.is_zero() {
                connection.wait(sleep(think)).await?;
            }
            connection.send_part(framing, &body).await?;
            if !(has_length || self.state().stays_open) || request.wants_close() {
                return connection.close().await;
            }
        }
    }
}

impl Device for State {
    fn wire_and_complaints(&mut self) -> (&mut Wire, &mut Vec<String>) {
        (&mut self.wire, &mut self.complaints)
    }

    async fn converse(device: Simulator, connection: Connection<Self>) -> io::Result<()> {
        device.answer(connection, false).await
    }

    /// In its first hour it fails to record one minute in ten, starting soon.
    fn for_demo(zone: TimeZone) -> Simulator {
        let simulator = Simulator::new(zone);
        let mut state = simulator.state();
        let now = state.clock.now();
        let after = |minutes| now.checked_add(SignedDuration::from_mins(minutes)).unwrap_or(now);
        state.archive.holes = (1..60).step_by(10).map(|minute| after(minute)..after(minute + 1)).collect();
        state.think_per_day = Duration::from_secs(2);
        drop(state);
        simulator
    }

    /// Makes readings drift, totals run and a sensor fail now and then.
    async fn animate(device: Simulator) {
        let mut random = fastrand::Rng::with_seed(280);
        for second in 0.. {
            device.state().tick(second, &mut random);
            sleep(Duration::from_secs(1)).await;
        }
    }
}

/// Runs an animated flow computer with this serial number, which dials a host and port.
pub async fn dial_animated(server: (String, u16), serial: String) {
    let simulator = State::for_demo(TimeZone::system());
    simulator.state().set("D_serial", serial);
    tokio::join!(State::animate(simulator.clone()), simulator.dial(server));
}
