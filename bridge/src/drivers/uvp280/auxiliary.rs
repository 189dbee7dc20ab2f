//! The requests besides the current values and the archive. The failure of one affects only its own points.

use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::xmlio::{Options, Pipe, Request};
use tokio::time::Instant;

use super::identity::SERIAL_TAG;
use super::layout::PipeLayout;
use super::link::Link;
use super::name::Group;
use super::point_set::{PointSet, Scope};
use super::reply::Reply;
use super::request::PreparedRequest;
use super::wanted::Wanted;
use crate::drivers::Fault;
use crate::drivers::periodic::{LogLines, Periodic};
use crate::hub::Device;

/// The default of `settings_poll`, and the first pause of a request that keeps failing.
pub const SLOW_PERIOD: Duration = Duration::from_secs(30);
/// The pace of a request whose reply has no wanted point.
const IDLE_PERIOD: Duration = Duration::from_hours(24);
/// The longest pause of a request that makes a device that dials in hang up.
const MAX_DIAL_IN_PAUSE: Duration = Duration::from_hours(1);
const FAILURES_TO_OFFLINE: u32 = 3;
/// Fewer, because each costs an outage.
const HANG_UPS_TO_OFFLINE: u32 = 2;

/// Rejects the reply to another request with the same response type, and a reply that has no tags.
type ReplyCheck = fn(&Reply) -> bool;

pub struct AuxiliaryRead {
    device: Arc<Device>,
    request: PreparedRequest,
    accepts: ReplyCheck,
    period: Duration,
    task: Periodic,
    /// The pause after the next failure that ends in one.
    pause: Duration,
    /// The request has cost a dial-in connection again and again, so it must not come first on the next one.
    is_held_back: bool,
    points: PointSet,
}

/// Makes the reads that the configuration needs. Each method gives `None` for one that it does not.
pub struct Planner<'a> {
    pub device: &'a Arc<Device>,
    pub link: &'a Link,
    /// The key `tags`.
    pub tags: &'a [String],
    pub period: Duration,
}

impl Planner<'_> {
    fn read(&self, name: &str, request: &Request, accepts: ReplyCheck) -> AuxiliaryRead {
        let request = self.link.prepare(request);
        let log = LogLines {
            failed: format!("{} failed", request.command),
            failed_again: format!("{} failed again", request.command),
            recovered: format!("{} is answered again", request.command),
        };
        AuxiliaryRead {
            device: self.device.clone(),
            request,
            accepts,
            period: self.period,
            task: Periodic::new(self.device, name, SLOW_PERIOD, log),
            pause: SLOW_PERIOD,
            is_held_back: false,
            points: PointSet::new(Scope::Except(self.tags.to_vec())),
        }
    }

    /// Reads only the tags that the driver itself needs from a group that is left out.
    fn essentials(&self, name: &str, tags: Vec<String>) -> Option<AuxiliaryRead> {
        let request = Request::tag_values(&tags, Options::NONE).ok().filter(|_| !tags.is_empty())?;
        Some(self.read(name, &request, |_| true))
    }

    /// The charts also name the pipes' folders, and tell their media.
    pub fn charts(&self) -> Option<AuxiliaryRead> {
        let rules = self.device.rules();
        let wanted = Wanted(&rules);
        if !Pipe::all().any(|pipe| wanted.chart(pipe)) {
            let tags = wanted.pipes().flat_map(|pipe| [format!("P{pipe}_caption"), format!("P{pipe}_carrier")]);
            return self.essentials("charts", tags.collect());
        }
        let request = Request::pipe_chart(wanted.pipes(), labelled());
        Some(self.read("charts", &request, |reply| reply.lists(|group| matches!(group, Group::Chart(_)))))
    }

    /// The serial number also tells the archive's reader of a replaced device. One that dials in has already given it.
    pub fn description(&self) -> Option<AuxiliaryRead> {
        let rules = self.device.rules();
        if Wanted(&rules).description() {
            return Some(self.read("description", &Request::description(labelled()), Reply::has_tags));
        }
        let needs_serial = !self.link.is_dial_in() && Pipe::all().any(|pipe| Wanted(&rules).archive(pipe));
        needs_serial.then(|| self.essentials("description", vec![SERIAL_TAG.into()]))?
    }

    pub fn common(&self) -> Option<AuxiliaryRead> {
        let is_wanted = Wanted(&self.device.rules()).common();
        is_wanted.then(|| self.read("common", &Request::common(labelled()), Reply::has_tags))
    }

    pub fn named_tags(&self) -> Result<Option<AuxiliaryRead>, Fault> {
        if self.tags.is_empty() {
            return Ok(None);
        }
        let request = Request::tag_values(self.tags, Options::FULL).map_err(Fault::new)?;
        let points = PointSet::new(Scope::Only(self.tags.to_vec()));
        Ok(Some(AuxiliaryRead { period: Duration::ZERO, points, ..self.read("tags", &request, |_| true) }))
    }
}

fn labelled() -> Options {
    Options::COMMENT | Options::MEASURE
}

impl AuxiliaryRead {
    /// Whether it has neither succeeded nor failed repeatedly since it was demanded.
    pub fn is_pending(&self) -> bool {
        self.task.is_pending()
    }

    pub fn demand(&mut self) {
        if !self.is_held_back {
            self.task.demand();
        }
    }

    /// Call after an outage.
    pub fn reset(&mut self) {
        self.points.reset();
        self.demand();
        if self.is_held_back {
            let now = Instant::now();
            self.task.schedule(now + self.task.due_in(now).max(SLOW_PERIOD));
        }
    }

    /// The reply, if the read is due and succeeds. Pass it to [`Self::apply`].
    pub async fn fetch(&mut self, link: &Link) -> Option<Reply> {
        // A connection that another request has lost is not this one's failure.
        if !self.task.is_due(Instant::now()) || link.awaits_dial_in() {
            return None;
        }
        let checked = |reply| if (self.accepts)(&reply) { Ok(reply) } else { Err(link.reject_reply(&self.request)) };
        let result = link.send(&self.request).await.and_then(checked);
        result.map_err(|fault| self.record_failure(fault, link.awaits_dial_in())).ok()
    }

    pub fn apply(&mut self, reply: &Reply, layout: &PipeLayout) {
        self.points.apply(reply, layout, &mut self.device.batch());
        let is_idle = self.points.is_empty() && !self.period.is_zero();
        self.task.succeed(Instant::now(), if is_idle { self.period.max(IDLE_PERIOD) } else { self.period });
        self.pause = SLOW_PERIOD;
        self.is_held_back = false;
    }

    fn record_failure(&mut self, fault: Fault, has_hung_up: bool) {
        self.task.record_failure(fault);
        self.is_held_back = has_hung_up && self.task.failures() >= HANG_UPS_TO_OFFLINE;
        if self.is_held_back || self.task.failures() >= FAILURES_TO_OFFLINE {
            self.points.mark_offline(&mut self.device.batch());
            self.task.schedule(Instant::now() + self.pause);
            let longest = self.period.max(if has_hung_up { MAX_DIAL_IN_PAUSE } else { SLOW_PERIOD });
            self.pause = (2 * self.pause).min(longest);
        }
    }
}
