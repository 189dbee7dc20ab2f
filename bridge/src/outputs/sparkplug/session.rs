//! The edge node's life from its birth on.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use prost::Message as _;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::host::Host;
use super::mirror::Mirror;
use super::payload::{Metric, Payload};
use super::wire::{REBIRTH, Wire};
use crate::hub::{Checkpoint, Feed, Update};
use crate::journal::{Content, Outbox, Queue};
use crate::model::CommandErrorKind::{Unknown, WrongType};
use crate::model::{Origin, Permission, Request};
use crate::net::mqtt::{Error, Fence, Incoming, Message};
use crate::outputs::Context;
use crate::outputs::backlog::Backlog;

pub const SUBSCRIPTIONS: &str = "a subscription: let this user read NCMD, DCMD and STATE under spBv1.0/";
const MAX_COMMAND_BYTES: usize = 64 << 10;
/// Points appear in bursts, and so do requests for a rebirth. Each burst gets one birth.
const GATHER: Duration = Duration::from_millis(200);
const SETTLE_TIMEOUT: Duration = Duration::from_millis(1500);

/// Commands under way. Each ends in the names of its device and point.
pub type Running = FuturesUnordered<BoxFuture<'static, (Arc<str>, String)>>;

pub struct Session<'a, 'b> {
    wire: &'a mut Wire<'b>,
    host: Host,
    running: &'a mut Running,
    feed: Feed,
    mirror: Mirror,
    backlog: Backlog,
    /// Seals whose changes are partly in births that are yet to come.
    held_seals: Vec<Checkpoint>,
    replayed: VecDeque<(Queue, i64, Fence)>,
    /// A parcel was passed over, since its device was not alive.
    has_passed_over: bool,
    wants_node_birth: bool,
    births_at: Option<Instant>,
}

impl<'a, 'b> Session<'a, 'b> {
    pub fn new(wire: &'a mut Wire<'b>, host: Host, context: &Context, rate: u32, running: &'a mut Running) -> Self {
        let (feed, backlog) = (context.hub.subscribe(), Backlog::new(&context.journal, Outbox::Sparkplug, rate));
        let ((mirror, held_seals, replayed, has_passed_over), births_at) = (Default::default(), Some(Instant::now()));
        Self {
            wire,
            host,
            running,
            feed,
            mirror,
            backlog,
            held_seals,
            replayed,
            has_passed_over,
            wants_node_birth: true,
            births_at,
        }
    }

    /// Ends well by `stop`, or when the primary host has gone.
    pub async fn run(mut self, stop: &CancellationToken) -> Result<(), Error> {
        while self.host.is_online || self.wire.settings.primary_host.is_none() {
            if self.publish()? {
                self.replay()?;
            }
            match stop.run_until_cancelled(self.wait()).await {
                Some(waited) => waited?,
                None => {
                    let _ = timeout(SETTLE_TIMEOUT, self.settle()).await;
                    return Ok(());
                }
            }
        }
        info!("Sparkplug: the primary host has gone offline");
        Ok(())
    }

    async fn settle(&mut self) -> Result<(), Error> {
        while !(self.publish()? && self.backlog.is_settled()) {
            self.wait().await?;
        }
        Ok(())
    }

    async fn wait(&mut self) -> Result<(), Error> {
        let has_room = self.wire.connection.has_room();
        tokio::select! {
            incoming = self.wire.connection.next() => match incoming? {
                Incoming::Message(message) => self.hear(&message),
                Incoming::SubscriptionRefused => warn!("Sparkplug: the broker refused {SUBSCRIPTIONS}"),
                Incoming::Acked { .. } | Incoming::Received => {}
            },
            update = self.feed.next(), if has_room => self.take(update)?,
            Some((device, point)) = self.running.next() => self.confirm(&device, &point)?,
            () = self.backlog.wait() => {}
            () = sleep_until(self.births_at.unwrap_or_else(Instant::now)), if self.births_at.is_some() => {}
        }
        Ok(())
    }

    /// Gives whether the host has been sent every current value.
    fn publish(&mut self) -> Result<bool, Error> {
        let mut is_current = false;
        while self.wire.connection.has_room() && !is_current {
            match self.feed.try_next() {
                Some(update) => self.take(update)?,
                None => is_current = true,
            }
        }
        if self.births_at.take_if(|due| *due <= Instant::now()).is_some() {
            self.publish_births()?;
        }
        let connection = &self.wire.connection;
        if self.births_at.is_none() && !self.held_seals.is_empty() {
            // What still waits belongs to a device that is offline, and may never be sent.
            let holds_values = self.mirror.holds_values();
            let is_whole = !std::mem::replace(&mut self.mirror.has_skipped, holds_values) && !holds_values;
            self.held_seals.drain(..).for_each(|seal| {
                self.backlog.sealed(Checkpoint { is_complete: seal.is_complete && is_whole, ..seal }, connection)
            });
        }
        self.backlog.settle_seals(connection);
        while let Some((lane, id, _)) = self.replayed.pop_front_if(|(.., fence)| connection.has_passed(*fence)) {
            self.backlog.settle(lane, id, true);
        }
        Ok(is_current && self.births_at.is_none())
    }

    fn take(&mut self, update: Update) -> Result<(), Error> {
        match update {
            Update::Added(device) => self.mirror.add(device),
            Update::Changed(changes) => {
                let (name, metrics) = (changes.device.name(), self.mirror.apply(&changes));
                self.wire.data(name, metrics)?;
                match self.mirror.devices.get_mut(name) {
                    Some(image) if image.is_online && !image.is_live() => {
                        _ = self.births_at.get_or_insert(Instant::now() + GATHER)
                    }
                    Some(image) if !image.is_online && image.is_born => {
                        image.is_born = false;
                        self.wire.of_device("DDEATH", name, Vec::new())?;
                    }
                    _ => {}
                }
            }
            Update::Removed(tombstone) => {
                if self.mirror.remove(&tombstone.device).is_some_and(|image| image.is_born) {
                    self.wire.of_device("DDEATH", &tombstone.device, Vec::new())?;
                }
            }
            Update::Checkpoint(seal) => self.held_seals.push(seal),
            Update::Recorded(..) => {}
        }
        Ok(())
    }

    fn publish_births(&mut self) -> Result<(), Error> {
        let is_rebirth = std::mem::take(&mut self.wants_node_birth);
        if is_rebirth {
            self.wire.node_birth()?;
        }
        for (name, image) in
            self.mirror.devices.iter_mut().filter(|(_, image)| image.is_online && (is_rebirth || !image.is_live()))
        {
            image.is_born = self.wire.of_device("DBIRTH", name, image.give_birth())?;
            self.mirror.has_skipped |= !image.is_born;
            if image.is_born && std::mem::take(&mut self.has_passed_over) {
                self.backlog.rewind();
            }
        }
        Ok(())
    }

    fn replay(&mut self) -> Result<(), Error> {
        for lane in [Queue::Records, Queue::Changes] {
            while self.backlog.may_spend()
                && self.wire.connection.has_spare_room()
                && let Some(parcel) = self.backlog.take(lane)
            {
                let image = self.mirror.devices.get(&parcel.device);
                let records = if let Content::Values(records) = &parcel.content { &records[..] } else { &[] };
                let metrics: Vec<_> = image
                    .iter()
                    .flat_map(|image| records.iter().filter_map(|record| image.historical(record)))
                    .collect();
                if image.is_some_and(|image| !image.is_live()) {
                    self.has_passed_over = true;
                    self.backlog.settle(lane, parcel.id, false);
                } else if metrics.is_empty() {
                    self.backlog.settle(lane, parcel.id, true);
                } else {
                    self.backlog.spend(metrics.len());
                    self.wire.data(&parcel.device, metrics)?;
                    self.replayed.push_back((lane, parcel.id, self.wire.connection.fence()));
                }
            }
        }
        Ok(())
    }

    fn hear(&mut self, message: &Message) {
        let settings = self.wire.settings;
        if settings.host_topic().is_some_and(|topic| topic == message.topic) {
            return self.host.hear(&message.payload);
        }
        let payload = Some(&message.payload).filter(|payload| !message.retained && payload.len() <= MAX_COMMAND_BYTES);
        let Some(Payload { metrics, .. }) = payload.and_then(|payload| Payload::decode(payload.clone()).ok()) else {
            return warn!(topic = ?message.topic, "Sparkplug: a command is ignored: it is retained, over 64 KiB, or not Sparkplug B");
        };
        if let Some(device) =
            message.topic.strip_prefix(&settings.topic("DCMD")).and_then(|rest| rest.strip_prefix('/'))
        {
            metrics
                .iter()
                .for_each(|metric| self.command(device, metric, message.origin("sparkplug", Permission::Write)));
        } else if metrics
            .iter()
            .any(|metric| metric.name.as_deref() == Some(REBIRTH) && metric.commanded() == Some(true.into()))
        {
            // No data may come between the request and the births.
            self.mirror.devices.values_mut().for_each(|image| image.is_born = false);
            self.wants_node_birth = true;
            self.births_at.get_or_insert(Instant::now() + GATHER);
        }
    }

    fn command(&mut self, device: &str, metric: &Metric, origin: Origin) {
        let Some(image) = self.mirror.devices.get(device) else { return };
        let device = &image.device;
        let target = self.mirror.target(device.name(), metric);
        let wanted = target.as_ref().and_then(|point| Some(device.table().find(point)?.1.point.value_type));
        match (target, metric.input(wanted)) {
            (Some(point), Some(value)) => {
                let verdict = device.submit(Request::Set { point: point.clone(), value }, origin);
                let name = device.name().clone();
                self.running.push(verdict.map(|_| (name, point)).boxed());
            }
            (Some(point), None) => _ = device.refuse(&point, &origin, WrongType.because("it has no value")),
            (None, _) => _ = device.refuse("(an alias)", &origin, Unknown.because("there is no such metric")),
        }
    }

    /// Sparkplug has no verdicts. A host learns the outcome from the value, even if that has not changed.
    fn confirm(&mut self, device: &str, point: &str) -> Result<(), Error> {
        // The read-back may still wait in the feed.
        self.publish()?;
        match self.mirror.devices.get(device).filter(|image| image.is_live()).and_then(|image| image.current(point)) {
            Some(metric) => self.wire.data(device, vec![metric]),
            None => Ok(()),
        }
    }
}
