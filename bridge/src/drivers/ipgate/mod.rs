//! The ARIS-SCADA IP-gate: a tree of points that is read now and then, and their values at every poll.

mod command;
mod link;
mod plan;
mod points;
mod tree;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::ipgate::{self as wire, CommandKey, Decoder, Request};
use parking_lot::Mutex;

use self::command::Commander;
use self::link::Link;
use self::plan::{Plan, Query};
use self::points::Slot;
use super::{Demo, Driver, Fault, Kind, Outcome, Setup, Timing, capture, within};
use crate::config::{Mistake, Secret, Section};
use crate::hub::{Device, Order, Profile};
use crate::model::{Action, Fields, Refusal};
use crate::net::Address;

pub const KIND: Kind = Kind {
    name: "ipgate",
    profile: Profile { model: "ARIS-SCADA IP-gate", methods: &[], events: &[] },
    keys: &["address", "command_key"],
    configure,
    decode: |input, output| capture::decode(Decoder::new(), input, output),
    simulate: |listener| Box::pin(crate::sim::ipgate::run_lively(listener)),
    demo: Demo {
        device: "substation",
        settings: "command_key = \"demo-key\"\nwritable = [\"ti/0.2.*\", \"ts/20.1.*\"]",
        point: "ti/20.1.1",
        commands: &[("set/ti/0.2.6", "10.7"), ("set/ts/20.1.1", "off")],
    },
};

/// The tree is read again after the time of this many polls, or after [`LONGEST_TREE_AGE`].
const POLLS_PER_TREE: u32 = 300;
const LONGEST_TREE_AGE: Duration = Duration::from_hours(1);

struct Settings {
    address: Address,
    command_key: Option<Secret>,
}

fn configure(section: &Section) -> Result<Arc<dyn Setup>, Mistake> {
    let address = section.parsed("address", |text| match Address::parse(text, &[("tcp", wire::DEFAULT_PORT)])? {
        Address { path: Some(_), .. } => Err("an IP-gate has no paths: give a host or host:port".into()),
        address => Ok(address),
    })?;
    let address = address.ok_or_else(|| section.mistake("address", "is missing: give the gate's host or host:port"))?;
    let command_key = section.secret("command_key")?.filter(|key| !key.reveal().is_empty());
    if command_key.is_none() && section.texts("writable")?.is_some_and(|globs| !globs.is_empty()) {
        return Err(section.mistake("writable", command::NO_KEY));
    }
    Ok(Arc::new(Settings { address, command_key }))
}

impl Setup for Settings {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault> {
        let key = self.command_key.as_ref().map(|key| CommandKey::new(key.reveal()));
        Ok(Arc::new(Gate {
            device,
            commander: Commander::new(self.address.clone(), timing.timeout, key),
            reads: Link::new(self.address.clone(), timing.timeout).into(),
            plan: Mutex::default(),
            timing,
        }))
    }
}

struct Gate {
    device: Arc<Device>,
    timing: Timing,
    commander: Commander,
    /// Held from a request until its reply is in the hub. So reads take one of the gate's connections, and are
    /// applied in the order in which the gate answered them.
    reads: tokio::sync::Mutex<Link>,
    /// `None` until the tree has been read.
    plan: Mutex<Option<Arc<Plan>>>,
}

impl Gate {
    /// Brings the hub's points and the plan up to date with the gate's tree.
    async fn discover(&self) -> Result<Arc<Plan>, Fault> {
        let slots = points::define(&self.device, &tree::read(&self.reads).await?);
        let mut current = self.plan.lock();
        let max_bytes = current.as_ref().map_or(wire::MAX_REQUEST_BYTES, |plan| plan.max_bytes);
        Ok(current.insert(Arc::new(Plan::new(slots, max_bytes)?)).clone())
    }

    /// Plans anew, with requests shorter than the one that the gate has refused.
    fn shorten(&self, refused: &Query) -> Result<Arc<Plan>, Fault> {
        let mut current = self.plan.lock();
        let slots = current.iter().flat_map(|plan| plan.slots());
        let plan = Plan::new(slots.collect(), refused.lower_limit())?;
        tracing::debug!("requests are now kept to {} bytes", plan.max_bytes);
        Ok(current.insert(Arc::new(plan)).clone())
    }
}

#[async_trait]
impl Driver for Gate {
    async fn poll(&self) -> Result<(), Fault> {
        let known = self.plan.lock().clone();
        let mut plan = match known {
            Some(plan) => plan,
            None => self.discover().await?,
        };
        if plan.queries.is_empty() {
            // With no value to ask for, a gate that has gone would go unnoticed.
            self.reads.lock().await.ask(&Request::test().encode(), |_| {}).await?;
        }
        let mut next = 0;
        while let Some(query) = plan.queries.get(next) {
            let mut link = self.reads.lock().await;
            match query.ask(&mut link).await {
                Ok(reply) => {
                    reply.apply(&mut self.device.batch());
                    next += 1;
                }
                Err(failure) if failure.is_about_size() => (plan, next) = (self.shorten(query)?, 0),
                Err(failure) => return Err(failure.into()),
            }
        }
        Ok(())
    }

    async fn attend(&self) -> Fault {
        let pause = self.timing.poll.saturating_mul(POLLS_PER_TREE).min(LONGEST_TREE_AGE);
        loop {
            tokio::time::sleep(pause).await;
            // Whether the gate is offline is for the polls to say.
            if let Err(fault) = self.discover().await {
                tracing::debug!("the list of points stays as it was: {fault}");
            }
        }
    }

    async fn execute(self: Arc<Self>, order: &Order) -> Result<Outcome, Refusal> {
        self.commander.send(order).await?;
        Ok(Outcome::Done(Fields::new()))
    }

    async fn read_back(&self, action: &Action) -> Result<(), Fault> {
        let Action::Set { id, point, .. } = action else { return Ok(()) };
        let Some(source) = points::source(&point.name) else { return Ok(()) };
        let query = Query::new(&[Slot { source, value: Some(*id), load: None }], wire::MAX_REQUEST_BYTES)?;
        // The wait for the link counts too, or read-backs to a silent gate would queue up ahead of the polls.
        within(self.timing.timeout, async {
            let mut link = self.reads.lock().await;
            let reply = query.ask(&mut link).await?;
            let mut batch = self.device.batch();
            // Nothing would keep the value fresh while the gate is offline.
            if batch.table().status().is_online() {
                reply.apply(&mut batch);
            }
            Ok(())
        })
        .await
    }

    fn forget(&self) {
        *self.plan.lock() = None;
    }
}
