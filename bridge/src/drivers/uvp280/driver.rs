//! The flow computer's requests and their schedule.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::xmlio::{Options, Pipe, Request};
use jiff::tz::TimeZone;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::archive::{Archives, Snapshot};
use super::identity::SERIAL_TAG;
use super::layout::PipeLayout;
use super::link::{Link, PreparedRequest};
use super::listener::Registration;
use super::name::{Group, Name};
use super::point_set::{PointSet, Scope};
use super::reply::Reply;
use crate::drivers::periodic::{LogLines, Periodic};
use crate::drivers::{Driver, Fault, Timing};
use crate::hub::Device;

const SLOW_PERIOD: Duration = Duration::from_secs(30);
const FAILURES_TO_OFFLINE: u32 = 3;

pub struct FlowComputer {
    device: Arc<Device>,
    link: Arc<Link>,
    zone: TimeZone,
    archives: Archives,
    state: Mutex<State>,
    has_been_offline: AtomicBool,
    /// Owned by the driver, because the link may outlive it.
    _registration: Option<Registration>,
}

struct State {
    is_discovered: bool,
    layout: PipeLayout,
    serial: Option<String>,
    live: LiveRead,
    charts: AuxiliaryRead,
    others: Vec<AuxiliaryRead>,
}

/// Reads the pipes' current values. The device is online while this succeeds.
struct LiveRead {
    request: PreparedRequest,
    /// Includes unused pipes: they cost a few bytes, and a pipe that is switched on appears at once.
    requested: BTreeSet<Pipe>,
    points: PointSet,
}

/// Any other request. Its failure affects only its own points.
struct AuxiliaryRead {
    request: PreparedRequest,
    /// Rejects the reply to another request with the same response type, and a reply that has no tags.
    accepts: fn(&Reply) -> bool,
    period: Duration,
    task: Periodic,
    points: PointSet,
}

impl FlowComputer {
    pub fn new(
        device: Arc<Device>,
        link: Link,
        registration: Option<Registration>,
        tags: Vec<String>,
        archive_period: Duration,
        timing: &Timing,
    ) -> Result<Self, Fault> {
        let link = Arc::new(link);
        let archives = Archives::new(&device, link.clone(), archive_period, timing)?;
        let points = || PointSet::new(Scope::Except(tags.clone()));
        let slow = |name, xmlio_request, accepts| {
            let request = link.prepare(&xmlio_request);
            let log = LogLines {
                failed: format!("{} failed", request.command),
                failed_again: format!("{} failed again", request.command),
                recovered: format!("{} is answered again", request.command),
            };
            let task = Periodic::new(&device, name, SLOW_PERIOD, log);
            AuxiliaryRead { request, accepts, period: SLOW_PERIOD, task, points: points() }
        };
        let labelled = Options::COMMENT | Options::MEASURE;
        let charts = slow("charts", Request::pipe_chart(Pipe::all(), labelled), is_charts as fn(&Reply) -> bool);
        let mut others = vec![
            slow("description", Request::description(labelled), has_tags),
            slow("common", Request::common(labelled), has_tags),
        ];
        if !tags.is_empty() {
            let xmlio_request = Request::tag_values(&tags, Options::FULL).map_err(Fault::new)?;
            let points = PointSet::new(Scope::Only(tags.clone()));
            others.insert(0, AuxiliaryRead { period: Duration::ZERO, points, ..slow("tags", xmlio_request, |_| true) });
        }
        let requested = Pipe::all().collect();
        let live = LiveRead { request: current_values(&link, &requested), requested, points: points() };
        let layout = PipeLayout::default();
        let state = Mutex::new(State { is_discovered: false, layout, serial: None, live, charts, others });
        let zone = timing.zone.clone();
        let has_been_offline = AtomicBool::new(false);
        Ok(Self { device, link, zone, archives, state, has_been_offline, _registration: registration })
    }

    async fn read_live(&self, live: &LiveRead, layout: &PipeLayout) -> Result<Reply, Fault> {
        let reply = self.link.send(&live.request).await?;
        let mentions = |pipe| reply.used_pipes.contains(pipe) || reply.empty_pipes.contains(pipe);
        let is_complete =
            live.requested.iter().any(mentions) && live.requested.intersection(&layout.pipes).all(mentions);
        let is_live = !has_tags(&reply) || lists(&reply, |group| matches!(group, Group::Readings(_)));
        if is_complete && is_live { Ok(reply) } else { Err(self.link.reject_reply(&live.request)) }
    }

    /// The pipes in a reply whose points are all excluded by the configuration.
    fn unwanted_pipes(&self, reply: &Reply) -> BTreeSet<Pipe> {
        let rules = self.device.rules();
        let mut unwanted = reply.used_pipes.clone();
        unwanted.retain(|pipe| !(1..=9).any(|n| rules.wants(&format!("RP{pipe}_ErrStr{n}"))));
        for row in reply.rows().filter(|row| rules.wants(row.name)) {
            unwanted.retain(|&pipe| Name::parse(row.name).group != Group::Readings(pipe));
        }
        unwanted
    }

    /// The reply, if the read is due and succeeds.
    async fn read_auxiliary(&self, read: &mut AuxiliaryRead) -> Option<Reply> {
        if !read.task.is_due(Instant::now()) {
            return None;
        }
        let checked = |reply| {
            if (read.accepts)(&reply) { Ok(reply) } else { Err(self.link.reject_reply(&read.request)) }
        };
        match self.link.send(&read.request).await.and_then(checked) {
            Ok(reply) => {
                read.task.succeed(Instant::now(), read.period);
                return Some(reply);
            }
            Err(fault) => read.task.record_failure(fault),
        }
        if read.task.failures() >= FAILURES_TO_OFFLINE {
            read.points.mark_offline(&mut self.device.batch());
            read.task.schedule(Instant::now() + SLOW_PERIOD);
        }
        None
    }
}

#[async_trait]
impl Driver for FlowComputer {
    async fn poll(&self) -> Result<(), Fault> {
        let _poll = self.link.begin_poll().await;
        let mut state = self.state.lock().await;
        if self.has_been_offline.swap(false, Ordering::SeqCst) {
            state.reset();
        }
        let State { is_discovered, layout, serial, live, charts, others } = &mut *state;

        // An excluded pipe may gain a wanted point, so all pipes are requested periodically.
        let is_full_scan = charts.task.is_due(Instant::now());
        if is_full_scan {
            live.select_pipes(Pipe::all().collect(), &self.link);
        }
        let values = self.read_live(live, layout).await?;
        if let Some(sample) = values.clock_sample() {
            sample.publish(&mut self.device.batch());
        }
        let pipes = &(&layout.pipes - &live.requested) | &values.used_pipes;
        if pipes != layout.pipes {
            layout.pipes = pipes;
            charts.task.demand();
        }
        if is_full_scan {
            let wanted = &live.requested - &self.unwanted_pipes(&values);
            live.select_pipes(wanted, &self.link);
        }

        // The charts give the names of the pipes' folders, so they are applied before the values.
        if let Some(reply) = self.read_auxiliary(charts).await {
            layout.update_from_charts(&reply);
            charts.points.apply(&reply, layout, &mut self.device.batch());
        }
        live.points.apply(&values, layout, &mut self.device.batch());
        for read in &mut *others {
            if let Some(reply) = self.read_auxiliary(read).await {
                read.points.apply(&reply, layout, &mut self.device.batch());
                if let Some(row) = reply.rows().find(|row| row.name == SERIAL_TAG && !row.text.is_empty()) {
                    *serial = Some(row.text.into());
                }
            }
        }

        let clock = values.clock.unwrap_or_else(|| self.zone.to_datetime(self.device.clock().now().wall));
        let is_identified = others.iter().all(|read| !read.task.is_pending());
        self.archives.update(Snapshot {
            clock,
            has_own_clock: values.clock.is_some(),
            layout: layout.clone(),
            serial: serial.clone(),
            is_identified,
        });
        if !std::mem::replace(is_discovered, true) {
            self.archives.start_following().await;
        }
        Ok(())
    }

    async fn run_background(&self) -> Fault {
        self.archives.keep_following().await
    }

    async fn wait_for_dial_in(&self) {
        self.link.wait_for_dial_in().await;
    }

    fn reset(&self) {
        self.link.close_outgoing();
        self.archives.clear_cache();
        self.has_been_offline.store(true, Ordering::SeqCst);
    }
}

impl State {
    fn reset(&mut self) {
        self.is_discovered = false;
        self.layout = PipeLayout::default();
        self.serial = None;
        self.live.points.reset();
        for read in self.others.iter_mut().chain([&mut self.charts]) {
            read.task.demand();
            read.points.reset();
        }
    }
}

impl LiveRead {
    /// Ignores an empty set, because this request also shows that the device is online.
    fn select_pipes(&mut self, pipes: BTreeSet<Pipe>, link: &Link) {
        if pipes != self.requested && !pipes.is_empty() {
            self.request = current_values(link, &pipes);
            self.requested = pipes;
        }
    }
}

/// Always requests the units: an operator can change one between two polls.
fn current_values(link: &Link, pipes: &BTreeSet<Pipe>) -> PreparedRequest {
    link.prepare(&Request::current_pipe_values(pipes.iter().copied(), Options::FULL))
}

fn has_tags(reply: &Reply) -> bool {
    reply.rows().len() > 0
}

fn is_charts(reply: &Reply) -> bool {
    lists(reply, |group| matches!(group, Group::Chart(_)))
}

fn lists(reply: &Reply, is_wanted: fn(Group) -> bool) -> bool {
    reply.rows().any(|row| is_wanted(Name::parse(row.name).group))
}
