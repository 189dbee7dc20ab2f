//! The ARIS-SCADA IP-gate: its tree of points, their current values, its archive and its event log.

mod archive;
mod backfill;
mod calendar;
mod command;
mod event_log;
mod gaps;
mod gate_clock;
mod link;
mod plan;
mod points;
mod retro;
mod tree;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::ipgate::{self as wire, CommandKey, Decoder, Request};
use parking_lot::Mutex;

use self::archive::GateArchive;
use self::command::CommandSender;
use self::event_log::EventReader;
use self::gate_clock::GateMoment;
use self::link::Link;
use self::plan::{Plan, Query, Reply};
use self::points::Slot;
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

struct Settings {
    address: Address,
    command_key: Option<Secret>,
    /// In seconds.
    retro_step: u32,
}

fn configure(section: &Section) -> Result<Arc<dyn Setup>, ConfigError> {
    let address = section.parsed("address", |text| match Address::parse(text, &[("tcp", wire::DEFAULT_PORT)])? {
        Address { path: Some(_), .. } => Err("an IP-gate has no paths: give a host or host:port".into()),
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
        let traffic = device.traffic().clone();
        let link = || Link::new(self.address.clone(), timing.timeout, traffic.clone());
        let archive = Arc::new(GateArchive::new(device.clone(), link(), timing.zone.clone(), self.retro_step));
        device.offer_archive(&archive);
        Ok(Arc::new(Gate {
            event_reader: EventReader::new(&device).into(),
            device,
            sender: CommandSender::new(self.address.clone(), timing.timeout, traffic.clone(), key),
            reads: link().into(),
            archive,
            polled: Mutex::default(),
            max_bytes: wire::MAX_REQUEST_BYTES.into(),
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
    max_bytes: AtomicUsize,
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
        let plan = Plan::new(points::define(&self.device, &tree.objects), self.max_bytes.load(Relaxed))?;
        self.polls_per_browse.store(tree::polls_per_browse(tree.requests, plan.queries.len()), Relaxed);
        Ok(self.plan.lock().insert(Arc::new(plan)).clone())
    }

    /// Reads objects before it defines their points, so that each point appears with its value.
    async fn add_objects(&self, objects: &[&Object]) -> Result<(), Fault> {
        let mut slots: Vec<_> = objects.iter().map(|object| Slot::of(object.source)).collect();
        let mut done = 0;
        while done < slots.len() {
            let mut link = self.reads.lock().await;
            let max_bytes = self.max_bytes.load(Relaxed);
            let query = Query::new(&slots[done..], max_bytes)?;
            match query.request(&mut link).await {
                Ok(reply) => {
                    let (asked, mut batch) = (done..done + query.len(), self.device.batch());
                    asked.clone().for_each(|n| slots[n] = Slot::define(objects[n], &mut batch));
                    done = asked.end;
                    Reply { query: &Query::new(&slots[asked], max_bytes)?, ..reply }.apply(&mut batch);
                }
                Err(error) if error.is_too_large() => self.max_bytes.store(query.lower_limit(), Relaxed),
                Err(error) => return Err(error.into()),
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

    /// Makes a new plan, with requests shorter than the one that the gate has refused.
    fn shorten_requests(&self, refused: &Query) -> Result<Arc<Plan>, Fault> {
        self.max_bytes.store(refused.lower_limit(), Relaxed);
        let mut current = self.plan.lock();
        let slots = current.iter().flat_map(|plan| plan.slots());
        let plan = Plan::new(slots.collect(), refused.lower_limit())?;
        Ok(current.insert(Arc::new(plan)).clone())
    }

    async fn refresh_tree(&self) -> Fault {
        let log = LogLines { failed_again: "the list of points stays as it was".into(), ..LogLines::default() };
        let mut task = Periodic::new(&self.device, "browse", Duration::ZERO, log);
        loop {
            let pause = self.timing.poll.saturating_mul(self.polls_per_browse.load(Relaxed));
            tokio::time::sleep(pause.min(MAX_TREE_AGE)).await;
            // Only a failed poll takes the gate offline.
            match async { self.apply_tree(tree::read(&self.reads).await?).await }.await {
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
            Some(plan) => (plan, self.archive.clock.now()),
            None => {
                // The clock is read before any value is published, so that no later event is missed. A gate that
                // refuses this request may still give values.
                let now = match self.archive.clock.read(&self.reads).await {
                    Err(link::GateError::Refused { .. }) => None,
                    read => read?,
                };
                let tree = tree::read(&self.reads).await?;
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
            match query.request(&mut link).await {
                Ok(reply) => {
                    reply.apply(&mut self.device.batch());
                    next += 1;
                }
                Err(error) if error.is_too_large() => (plan, next) = (self.shorten_requests(query)?, 0),
                Err(error) => return Err(error.into()),
            }
        }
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
        self.max_bytes.store(wire::MAX_REQUEST_BYTES, Relaxed);
    }
}
