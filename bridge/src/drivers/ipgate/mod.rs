//! The ARIS-SCADA IP-gate: its tree of points, their current values, its archive and its event log.

mod archive;
mod backfill;
mod calendar;
mod command;
mod error;
mod event_log;
mod exchange;
mod gaps;
mod gate_clock;
mod isolation;
mod link;
mod plan;
mod points;
mod retro;
mod size_limit;
mod tree;

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::ipgate::{self as wire, CommandKey, Decoder, Request};
use parking_lot::Mutex;

use self::archive::GateArchive;
use self::command::CommandSender;
use self::error::GateError;
use self::event_log::EventReader;
use self::gate_clock::GateMoment;
use self::link::{Endpoint, Link};
use self::plan::{Plan, Query, Reply};
use self::points::Slot;
use self::size_limit::SizeLimit;
use self::tree::{Object, Tree};
use super::periodic::{LogLines, Periodic};
use super::{Driver, Fault, Kind, Outcome, Setup, Timing, capture, within};
use crate::config::{ConfigError, Secret, Section, values};
use crate::hub::{Device, PendingCommand, Profile};
use crate::model::{Action, CommandError, Fields};
use crate::net::Address;

pub const KIND: Kind = Kind {
    name: "ipgate",
    profile: Profile {
        model: "ARIS-SCADA IP-gate",
        methods: command::METHODS,
        events: &[event_log::EVENT_TYPE],
        secrets: &["hash", "pass", "key"],
    },
    keys: &["address", "command_key", "retro_step"],
    configure,
    decode: |input, output| capture::decode(Decoder::new(), input, output),
};

const MAX_TREE_AGE: Duration = Duration::from_hours(1);
/// For the event log and the backfill.
const MAX_BACKOFF: Duration = Duration::from_secs(30);
const DEFAULT_RETRO_STEP: u32 = 60;
/// A command is nearly as long as the least of these.
const REQUEST_BYTES: RangeInclusive<usize> = 256..=wire::MAX_REQUEST_BYTES;
const SCHEMES: &[(&str, u16)] = &[("tcp", wire::DEFAULT_PORT), (exchange::HTTP, 80)];

struct Settings {
    address: Address,
    command_key: Option<Secret>,
    /// In seconds.
    retro_step: u32,
}

fn configure(section: &Section) -> Result<Arc<dyn Setup>, ConfigError> {
    let address = section.parsed("address", |text| match Address::parse(text, SCHEMES)? {
        Address { scheme: "tcp", path: Some(_), .. } => {
            Err("an IP-gate has no paths: give a host or host:port, or an http:// URL for the HTTP gate".into())
        }
        address => Ok(address),
    })?;
    let address = address.ok_or_else(|| section.error("address", "is missing: give the gate's host or host:port"))?;
    let command_key = section.secret("command_key")?.filter(|key| !key.reveal().is_empty());
    if command_key.is_none() && section.texts("writable")?.is_some_and(|globs| !globs.is_empty()) {
        return Err(section.error("writable", command::NO_KEY));
    }
    let retro_step = section.parsed("retro_step", |text| retro::step(values::duration(text)?))?;
    Ok(Arc::new(Settings { address, command_key, retro_step: retro_step.unwrap_or(DEFAULT_RETRO_STEP) }))
}

impl Setup for Settings {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault> {
        let key = self.command_key.as_ref().map(|key| CommandKey::new(key.reveal()));
        let endpoint = Endpoint::new(self.address.clone(), timing.timeout, device.traffic().clone());
        let link = || Link::new(endpoint.clone());
        let archive = Arc::new(GateArchive::new(device.clone(), link(), timing.zone.clone(), self.retro_step));
        device.offer_archive(&archive);
        Ok(Arc::new(Gate {
            event_reader: EventReader::new(&device).into(),
            device,
            sender: CommandSender::new(endpoint.clone(), key),
            reads: link().into(),
            archive,
            polled: Mutex::default(),
            max_bytes: SizeLimit::new(REQUEST_BYTES).into(),
            is_tree_whole: AtomicBool::default(),
            has_warned: AtomicBool::default(),
            polls_per_browse: AtomicU32::default(),
            plan: Mutex::default(),
            timing,
        }))
    }
}

struct Gate {
    device: Arc<Device>,
    timing: Timing,
    sender: CommandSender,
    /// Locked from a request until its reply is in the hub, so that reads use one connection and apply in order.
    reads: tokio::sync::Mutex<Link>,
    /// `None` until the tree has been read.
    plan: Mutex<Option<Arc<Plan>>>,
    /// The size limit of a poll's requests.
    max_bytes: Mutex<SizeLimit>,
    /// False if the last browse had to leave a list out.
    is_tree_whole: AtomicBool,
    /// Of a point that cannot be read.
    has_warned: AtomicBool,
    polls_per_browse: AtomicU32,
    archive: Arc<GateArchive>,
    /// When the last good poll began to read values.
    polled: Mutex<Option<GateMoment>>,
    event_reader: tokio::sync::Mutex<EventReader>,
}

impl Gate {
    /// Brings the hub's points and the plan up to date with the gate's tree.
    async fn apply_tree(&self, tree: Tree) -> Result<Arc<Plan>, Fault> {
        let signals = tree.objects.iter().map(|object| object.source).filter(|source| source.kind == wire::Kind::Ts);
        *self.archive.signals.lock() = signals.map(|signal| signal.address).collect();
        let new: Vec<_> = tree.objects.iter().filter(|object| points::is_new(&self.device, object.source)).collect();
        self.add_objects(&new).await?;
        let slots = points::define(&self.device, &tree.objects);
        let plan = Plan::new(slots, self.max_bytes.lock().get())?;
        self.is_tree_whole.store(tree.left_out.is_empty(), Relaxed);
        self.polls_per_browse.store(tree::polls_per_browse(tree.requests, plan.queries.len()), Relaxed);
        Ok(self.plan.lock().insert(Arc::new(plan)).clone())
    }

    /// Reads objects before it defines their points, so that each point appears with its value.
    async fn add_objects(&self, objects: &[&Object]) -> Result<(), Fault> {
        let mut slots: Vec<_> = objects.iter().map(|object| Slot::of(object.source)).collect();
        let mut done = 0;
        while done < slots.len() {
            let mut link = self.reads.lock().await;
            let max_bytes = self.max_bytes.lock().get();
            let query = Query::new(&slots[done..], max_bytes)?;
            match query.request(&mut link).await {
                Ok(reply) => {
                    let (asked, mut batch) = (done..done + query.len(), self.device.batch());
                    asked.clone().for_each(|n| slots[n] = Slot::define(objects[n], &mut batch));
                    done = asked.end;
                    Reply { query: &Query::new(&slots[asked], max_bytes)?, ..reply }.apply(&mut batch);
                }
                Err(error) => {
                    if !self.shorten_requests(&query, &error, &mut link).await {
                        let asked = done..done + query.len();
                        done = asked.end;
                        let define = || asked.map(|n| Slot::define(objects[n], &mut self.device.batch())).collect();
                        self.read_in_parts(define, error, &mut link).await?;
                    }
                }
            }
        }
        Ok(())
    }

    /// The first good poll after an outage ends that outage's gap.
    fn note_poll(&self, began: GateMoment, is_first: bool) {
        let mut polled = self.polled.lock();
        if is_first {
            return gaps::note_outage(&self.archive, polled.replace(began), began);
        }
        // A jump of the clock begins an outage, so a poll between the jump and the reset does not count.
        let jumps = polled.and_then(|poll| poll.instant).map(|instant| self.device.clock().jumps_after(instant));
        if !jumps.iter().flatten().any(|jump| self.device.rules().is_outage(jump)) {
            *polled = Some(began);
        }
    }

    /// Lowers the limit if the size of `failed` may explain `error`, and gives whether it has.
    async fn shorten_requests(&self, failed: &Query, error: &GateError, link: &mut Link) -> bool {
        let is_long = self.max_bytes.lock().may_explain(failed.size());
        if !(error.is_too_large() || is_long && link.takes_short_requests().await) {
            return false;
        }
        let mut max_bytes = self.max_bytes.lock();
        if !max_bytes.is_on_trial() {
            tracing::info!("a request of {} bytes has failed, so shorter ones are sent: {error}", failed.size());
        }
        max_bytes.shrink(failed.size());
        true
    }

    /// Gives `error` back, unless one of the `slots` may be its cause.
    async fn read_in_parts(
        &self,
        slots: impl FnOnce() -> Vec<Slot>,
        error: GateError,
        link: &mut Link,
    ) -> Result<(), Fault> {
        if !error.may_be_in_data() {
            return Err(error.into());
        }
        let unreadable = isolation::read_in_parts(&slots(), &self.device, link).await?;
        if let Some(first) = unreadable.first().filter(|_| !self.has_warned.swap(true, Relaxed)) {
            tracing::warn!("no reply with {first} can be read, so polls are slow: see the gate's log, or `exclude` it");
        }
        Ok(())
    }

    /// `plan`, or a new one if the size limit has changed.
    fn fit_to_limit(&self, plan: Arc<Plan>) -> Result<Arc<Plan>, Fault> {
        let max_bytes = self.max_bytes.lock().get();
        if plan.max_bytes == max_bytes {
            return Ok(plan);
        }
        // A browse may have made a newer plan.
        let mut current = self.plan.lock();
        let plan = Plan::new(current.as_ref().unwrap_or(&plan).slots().collect(), max_bytes)?;
        Ok(current.insert(Arc::new(plan)).clone())
    }

    async fn refresh_tree(&self) -> Fault {
        let log = LogLines { failed_again: "the list of points stays as it was".into(), ..LogLines::default() };
        let mut task = Periodic::new(&self.device, "browse", Duration::ZERO, log);
        loop {
            let pause = self.timing.poll.saturating_mul(self.polls_per_browse.load(Relaxed));
            let pause = pause.min(MAX_TREE_AGE);
            let is_done = task.failures() == 0 && self.is_tree_whole.load(Relaxed);
            // What a browse has missed is not left for a long `settings_poll`.
            let wanted = self.timing.settings_poll.unwrap_or(pause);
            tokio::time::sleep(if is_done { wanted } else { wanted.min(pause) }).await;
            // Only a failed poll takes the gate offline.
            match async { self.apply_tree(tree::read(&self.reads, &self.device).await?).await }.await {
                Ok(_) => task.record_success(),
                Err(fault) => task.record_failure(fault),
            }
        }
    }
}

#[async_trait]
impl Driver for Gate {
    async fn poll(&self) -> Result<(), Fault> {
        let known = self.plan.lock().clone();
        let is_first = known.is_none();
        let (mut plan, began) = match known {
            Some(plan) => (self.fit_to_limit(plan)?, self.archive.clock.now()),
            None => {
                // The clock is read before any value is published, so that no later event is missed. A gate that
                // refuses this request may still give values.
                let now = match self.archive.clock.read(&self.reads).await {
                    Err(GateError::Refused { .. } | GateError::NotOk) => None,
                    read => read?,
                };
                let tree = tree::read(&self.reads, &self.device).await?;
                let began = self.archive.clock.now();
                let plan = self.apply_tree(tree).await?;
                self.event_reader.lock().await.resume(&self.archive, now);
                (plan, began)
            }
        };
        if plan.queries.is_empty() {
            // With no points to read, only this request shows that the gate is still there.
            self.reads.lock().await.request(&Request::test().encode(), |_| {}).await?;
        }
        let mut next = 0;
        while let Some(query) = plan.queries.get(next) {
            let mut link = self.reads.lock().await;
            match query.request(&mut link).await.map(|reply| reply.apply(&mut self.device.batch())) {
                Ok(()) => next += 1,
                Err(error) if self.shorten_requests(query, &error, &mut link).await => {
                    plan = self.fit_to_limit(plan)?;
                    next = 0;
                }
                Err(error) => {
                    self.read_in_parts(|| query.slots().collect(), error, &mut link).await?;
                    next += 1;
                }
            }
        }
        self.max_bytes.lock().record_success();
        self.note_poll(began, is_first);
        Ok(())
    }

    async fn run_background(&self) -> Fault {
        let mut event_reader = self.event_reader.lock().await;
        tokio::select! {
            fault = self.refresh_tree() => fault,
            fault = event_reader.run(&self.archive, &self.timing) => fault,
            fault = backfill::run(&self.archive, &self.polled, self.timing.backfill) => fault,
        }
    }

    async fn execute(self: Arc<Self>, command: &PendingCommand) -> Result<Outcome, CommandError> {
        self.sender.send(command, &self.archive.clock).await?;
        Ok(Outcome::Done(Fields::new()))
    }

    async fn read_back(&self, action: &Action) -> Result<(), Fault> {
        let Some(source) = command::target(action) else { return Ok(()) };
        let value = match action {
            Action::Set { id, .. } => Some(*id),
            Action::Call { .. } => self.device.table().find(&source.to_string()).map(|(id, _)| id),
        };
        let query = Query::new(&[Slot { value, ..Slot::of(source) }], wire::MAX_REQUEST_BYTES)?;
        // The timeout includes the wait for the link, so that read-backs to a silent gate do not delay the polls.
        within(self.timing.timeout, async {
            let mut link = self.reads.lock().await;
            let reply = query.request(&mut link).await?;
            let mut batch = self.device.batch();
            // A value must not turn good while the gate is offline: no poll would update it.
            if batch.table().status().is_online() {
                reply.apply(&mut batch);
            }
            Ok(())
        })
        .await
    }

    fn reset(&self) {
        *self.plan.lock() = None;
        *self.max_bytes.lock() = SizeLimit::new(REQUEST_BYTES);
    }
}
