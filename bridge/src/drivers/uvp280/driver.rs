//! What is asked of the flow computer, and when.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::xmlio::{Options, Pipe, Request};
use jiff::tz::TimeZone;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::archive::{Archives, Present};
use super::identity::SERIAL_TAG;
use super::link::{Link, Question};
use super::listing::{Listing, Scope};
use super::name::{Group, Name};
use super::plant::Plant;
use super::port::Booking;
use super::reply::Reply;
use crate::drivers::periodic::{LogLines, Periodic};
use crate::drivers::{Driver, Fault, Timing};
use crate::hub::Device;
use crate::model;

const SLOW_PACE: Duration = Duration::from_secs(30);
const FAILURES_TO_GIVE_UP: u32 = 3;

pub struct FlowComputer {
    device: Arc<Device>,
    link: Arc<Link>,
    zone: TimeZone,
    archives: Archives,
    state: Mutex<State>,
    has_been_offline: AtomicBool,
    /// Here and not in the link, which may outlive the driver.
    _booking: Option<Booking>,
}

struct State {
    is_discovered: bool,
    plant: Plant,
    serial: Option<String>,
    live: Live,
    charts: Extra,
    others: Vec<Extra>,
}

/// The pipes' current values. The device is online for as long as it gives them.
struct Live {
    question: Question,
    /// Unused pipes are among them: they cost a few bytes, and one that is switched on shows at once.
    asked: BTreeSet<Pipe>,
    listing: Listing,
}

/// Any other command. Its failure spoils only its own points.
struct Extra {
    question: Question,
    /// Tells its reply from another of the same kind, and from one that has lost its tags.
    is_answered_by: fn(&Reply) -> bool,
    pace: Duration,
    task: Periodic,
    listing: Listing,
}

impl FlowComputer {
    pub fn new(
        device: Arc<Device>,
        link: Link,
        booking: Option<Booking>,
        tags: Vec<String>,
        archive_period: Duration,
        timing: &Timing,
    ) -> Result<Self, Fault> {
        let link = Arc::new(link);
        let archives = Archives::new(&device, link.clone(), archive_period, timing)?;
        let listing = || Listing::new(Scope::Except(tags.clone()));
        let slow = |name, request, is_answered_by| {
            let question = link.prepare(&request);
            let log = LogLines {
                failed: format!("{} failed", question.command),
                failed_again: format!("{} failed again", question.command),
                recovered: format!("{} is answered again", question.command),
            };
            let task = Periodic::new(&device, name, SLOW_PACE, log);
            Extra { question, is_answered_by, pace: SLOW_PACE, task, listing: listing() }
        };
        let labelled = Options::COMMENT | Options::MEASURE;
        let charts = slow("charts", Request::pipe_chart(Pipe::all(), labelled), is_charts as fn(&Reply) -> bool);
        let mut others = vec![
            slow("description", Request::description(labelled), has_tags),
            slow("common", Request::common(labelled), has_tags),
        ];
        if !tags.is_empty() {
            let request = Request::tag_values(&tags, Options::FULL).map_err(Fault::new)?;
            let listing = Listing::new(Scope::Only(tags.clone()));
            others.insert(0, Extra { pace: Duration::ZERO, listing, ..slow("tags", request, |_| true) });
        }
        let asked = Pipe::all().collect();
        let live = Live { question: current_values(&link, &asked), asked, listing: listing() };
        let state =
            Mutex::new(State { is_discovered: false, plant: Plant::default(), serial: None, live, charts, others });
        Ok(Self {
            device,
            link,
            zone: timing.zone.clone(),
            archives,
            state,
            has_been_offline: AtomicBool::new(false),
            _booking: booking,
        })
    }

    async fn read_live(&self, live: &Live, plant: &Plant) -> Result<Reply, Fault> {
        let reply = self.link.ask(&live.question).await?;
        let mentions = |pipe| reply.used_pipes.contains(pipe) || reply.empty_pipes.contains(pipe);
        let is_whole = live.asked.iter().any(mentions) && live.asked.intersection(&plant.pipes).all(mentions);
        let is_live = !has_tags(&reply) || lists(&reply, |group| matches!(group, Group::Readings(_)));
        if is_whole && is_live { Ok(reply) } else { Err(self.link.out_of_step(&live.question)) }
    }

    /// The pipes in a reply of which the user has left out every point.
    fn unwanted_pipes(&self, reply: &Reply) -> BTreeSet<Pipe> {
        let rules = self.device.rules();
        let mut unwanted = reply.used_pipes.clone();
        unwanted.retain(|pipe| !(1..=9).any(|n| rules.wants(&format!("RP{pipe}_ErrStr{n}"))));
        for row in reply.rows().filter(|row| rules.wants(row.name)) {
            unwanted.retain(|&pipe| Name::parse(row.name).group != Group::Readings(pipe));
        }
        unwanted
    }

    /// The reply, if one is due and the device gives it.
    async fn read_extra(&self, extra: &mut Extra) -> Option<Reply> {
        if !extra.task.is_due(Instant::now()) {
            return None;
        }
        let checked = |reply| {
            if (extra.is_answered_by)(&reply) { Ok(reply) } else { Err(self.link.out_of_step(&extra.question)) }
        };
        match self.link.ask(&extra.question).await.and_then(checked) {
            Ok(reply) => {
                extra.task.succeed(Instant::now(), extra.pace);
                return Some(reply);
            }
            Err(fault) => extra.task.record_failure(fault),
        }
        if extra.task.failures() >= FAILURES_TO_GIVE_UP {
            extra.listing.give_up(&mut self.device.batch());
            extra.task.schedule(Instant::now() + SLOW_PACE);
        }
        None
    }
}

#[async_trait]
impl Driver for FlowComputer {
    async fn poll(&self) -> Result<(), Fault> {
        let mut state = self.state.lock().await;
        if self.has_been_offline.swap(false, Ordering::SeqCst) {
            state.forget();
        }
        let State { is_discovered, plant, serial, live, charts, others } = &mut *state;

        // A pipe that the user has left out may gain a point that is wanted, so now and then all are asked for.
        let is_survey = charts.task.is_due(Instant::now());
        if is_survey {
            live.ask_for(Pipe::all().collect(), &self.link);
        }
        let values = self.read_live(live, plant).await?;
        let pipes = &(&plant.pipes - &live.asked) | &values.used_pipes;
        if pipes != plant.pipes {
            plant.pipes = pipes;
            charts.task.demand();
        }
        if is_survey {
            let wanted = &live.asked - &self.unwanted_pipes(&values);
            live.ask_for(wanted, &self.link);
        }

        // The charts name the pipes' folders, so they go in before the values.
        if let Some(reply) = self.read_extra(charts).await {
            plant.take_charts(&reply);
            charts.listing.apply(&reply, plant, &mut self.device.batch());
        }
        live.listing.apply(&values, plant, &mut self.device.batch());
        if let Some(glance) = values.glance() {
            glance.publish(&mut self.device.batch());
        }
        for extra in &mut *others {
            if let Some(reply) = self.read_extra(extra).await {
                extra.listing.apply(&reply, plant, &mut self.device.batch());
                if let Some(row) = reply.rows().find(|row| row.name == SERIAL_TAG && !row.text.is_empty()) {
                    *serial = Some(row.text.into());
                }
            }
        }

        let clock = values.clock.unwrap_or_else(|| self.zone.to_datetime(model::now()));
        let is_known = others.iter().all(|extra| !extra.task.is_pending());
        self.archives.tell(Present { clock, plant: plant.clone(), serial: serial.clone(), is_known });
        if !std::mem::replace(is_discovered, true) {
            self.archives.start_following().await;
        }
        Ok(())
    }

    async fn run_background(&self) -> Fault {
        self.archives.keep_following().await
    }

    async fn wait_for_dial_in(&self) {
        self.link.rung().await;
    }

    fn reset(&self) {
        self.link.rest();
        self.has_been_offline.store(true, Ordering::SeqCst);
    }
}

impl State {
    fn forget(&mut self) {
        (self.is_discovered, self.plant, self.serial) = (false, Plant::default(), None);
        self.live.listing.forget();
        for extra in self.others.iter_mut().chain([&mut self.charts]) {
            extra.task.demand();
            extra.listing.forget();
        }
    }
}

impl Live {
    /// Never for no pipe at all, since the reply is also the sign of life.
    fn ask_for(&mut self, pipes: BTreeSet<Pipe>, link: &Link) {
        if pipes != self.asked && !pipes.is_empty() {
            (self.question, self.asked) = (current_values(link, &pipes), pipes);
        }
    }
}

/// With units every time: an operator can change one between any two polls.
fn current_values(link: &Link, pipes: &BTreeSet<Pipe>) -> Question {
    link.prepare(&Request::current_pipe_values(pipes.iter().copied(), Options::FULL))
}

fn has_tags(reply: &Reply) -> bool {
    reply.rows().len() > 0
}

fn is_charts(reply: &Reply) -> bool {
    lists(reply, |group| matches!(group, Group::Chart(_)))
}

fn lists(reply: &Reply, is_sought: fn(Group) -> bool) -> bool {
    reply.rows().any(|row| is_sought(Name::parse(row.name).group))
}
