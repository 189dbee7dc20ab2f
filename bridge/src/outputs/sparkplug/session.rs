//! The edge node on one connection, from its NBIRTH on. Only `run`, `drain` and `wait` touch the socket or the clock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, OptionFuture};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use prost::Message as _;
use tokio::task::unconstrained;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::cache::DeviceCache;
use super::history::History;
use super::node::{EdgeNode, REBIRTH};
use super::payload::{Metric, Payload};
use crate::hub::{Checkpoint, Feed, Hub, Update};
use crate::journal::{Journal, Outbox};
use crate::model::CommandErrorKind::{Unknown, WrongType};
use crate::model::{Moment, Origin, Permission, Request, Validity};
use crate::net::mqtt::{Error, Incoming, Message, Transport};
use crate::outputs::Context;
use crate::outputs::backlog::Backlog;

pub const SUBSCRIPTIONS: &str = "a subscription: let this user read NCMD, DCMD and STATE under spBv1.0/";
const MAX_COMMAND_BYTES: usize = 64 << 10;
/// How many answers may wait for one point. Further commands share them, since all carry the current value.
const MAX_UNANSWERED: usize = 1024;
/// Points appear in bursts, and so do requests for a rebirth. Each burst gets one birth.
const DEBOUNCE: Duration = Duration::from_millis(200);
const DRAIN_TIMEOUT: Duration = Duration::from_millis(1500);

/// Running commands. Each gives the names of its device and point.
pub type Running = FuturesUnordered<BoxFuture<'static, (Arc<str>, String)>>;

pub struct Session<'a, 'b> {
    node: &'a mut EdgeNode<'b>,
    running: &'a mut Running,
    hub: Arc<Hub>,
    feed: Feed,
    cache: DeviceCache,
    journal: Journal,
    history: History,
    /// Checkpoints that wait for the births which carry some of their changes.
    held_checkpoints: Vec<Checkpoint>,
    /// By device and point: how many finished commands are still to be answered.
    unanswered: BTreeMap<(Arc<str>, String), usize>,
    ignored_commands: u64,
    wants_node_birth: bool,
    births_at: Option<Instant>,
}

impl<'a, 'b> Session<'a, 'b> {
    pub fn new(
        node: &'a mut EdgeNode<'b>,
        context: &Context,
        rate: u32,
        running: &'a mut Running,
        now: Moment,
    ) -> Self {
        let backlog = Backlog::new(&context.journal, Outbox::Sparkplug, rate, now.instant);
        Self {
            node,
            running,
            hub: context.hub.clone(),
            feed: context.hub.subscribe().with_records_of(|_| false),
            cache: DeviceCache::default(),
            journal: context.journal.clone(),
            history: History::new(backlog, context.journal.clone()),
            held_checkpoints: Vec::new(),
            unanswered: BTreeMap::new(),
            ignored_commands: 0,
            wants_node_birth: true,
            births_at: Some(now.instant),
        }
    }

    /// Runs until `stop`, an error, or the primary host goes offline.
    pub async fn run(mut self, transport: &mut Transport, stop: &CancellationToken) -> Result<(), Error> {
        while !self.node.is_host_offline() {
            let now = self.hub.clock().now();
            self.poll(now)?;
            if stop.run_until_cancelled(self.wait(transport, now.instant)).await.transpose()?.is_none() {
                let _ = timeout(DRAIN_TIMEOUT, self.drain(transport)).await;
                return Ok(());
            }
        }
        info!("Sparkplug: the primary host has gone offline");
        Ok(())
    }

    async fn drain(&mut self, transport: &mut Transport) -> Result<(), Error> {
        while let now = self.hub.clock().now()
            && !(self.publish_live(now)? && self.history.backlog.is_drained())
        {
            self.wait(transport, now.instant).await?;
        }
        Ok(())
    }

    /// Waits for one input, or for a timeout that was not yet due at `polled`.
    async fn wait(&mut self, transport: &mut Transport, polled: Instant) -> Result<(), Error> {
        let timer = OptionFuture::from(self.next_timeout(polled).map(sleep_until));
        let has_room = self.node.connection.has_room();
        tokio::select! {
            incoming = transport.next(&mut self.node.connection) => self.handle_incoming(incoming?, self.hub.clock().now()),
            update = self.feed.next(), if has_room => self.handle_update(update, self.hub.clock().now())?,
            Some((device, point)) = self.running.next() => self.answer_command(device, point),
            () = self.history.backlog.wait() => {}
            Some(()) = timer => {}
        }
        Ok(())
    }

    fn next_timeout(&self, now: Instant) -> Option<Instant> {
        self.history.next_timeout(now).into_iter().chain(self.births_at).min()
    }

    /// Publishes what is due: history only once the live values are sent.
    fn poll(&mut self, now: Moment) -> Result<(), Error> {
        if self.publish_live(now)? { self.history.publish(self.node, &self.cache, now) } else { Ok(()) }
    }

    /// Gives whether the host has been sent every current value.
    fn publish_live(&mut self, now: Moment) -> Result<bool, Error> {
        let mut is_current = false;
        while self.node.connection.has_room() && !is_current {
            match self.feed.try_next() {
                Some(update) => self.handle_update(update, now)?,
                None => is_current = true,
            }
        }
        if is_current {
            self.publish_answers(now)?;
        }
        if self.births_at.take_if(|due| *due <= now.instant).is_some() {
            self.publish_births(now)?;
        }
        let connection = &self.node.connection;
        if self.births_at.is_none() && !self.held_checkpoints.is_empty() {
            // A value that is still unsent belongs to an offline device, and may never be sent.
            let holds_values = self.cache.holds_values();
            let has_sent_all = !std::mem::replace(&mut self.cache.has_skipped, holds_values) && !holds_values;
            for mut checkpoint in self.held_checkpoints.drain(..) {
                checkpoint.is_complete &= has_sent_all;
                self.history.backlog.add_checkpoint(checkpoint, connection.fence(), now.instant);
            }
        }
        self.history.ack(connection);
        Ok(is_current && self.births_at.is_none())
    }

    fn handle_update(&mut self, update: Update, now: Moment) -> Result<(), Error> {
        match update {
            Update::Added(device) => self.cache.add(device),
            Update::Changed(changes) => {
                self.node.connection.shorten_command_timeout(changes.device.command_timeout());
                let name = changes.device.name();
                self.journal.count_unsendable(self.node.data(name, self.cache.apply(&changes), now.wall)?);
                let Some(cached) = self.cache.devices.get_mut(name) else { return Ok(()) };
                if cached.is_online && !cached.is_live() {
                    self.births_at.get_or_insert(now.instant + DEBOUNCE);
                } else if !cached.is_online && std::mem::take(&mut cached.is_born) {
                    self.node.device_death(name, now.wall)?;
                }
            }
            Update::Removed(tombstone) => {
                if self.cache.remove(&tombstone.device).is_some_and(|cached| cached.is_born) {
                    self.node.device_death(&tombstone.device, now.wall)?;
                }
            }
            Update::Checkpoint(checkpoint) => self.held_checkpoints.push(checkpoint),
            Update::Recorded(..) | Update::EventsDropped(..) => {}
        }
        Ok(())
    }

    fn publish_births(&mut self, now: Moment) -> Result<(), Error> {
        let is_rebirth = std::mem::take(&mut self.wants_node_birth);
        if is_rebirth {
            self.node.birth(now.wall)?;
        }
        let devices = self.cache.devices.iter_mut();
        for (name, cached) in devices.filter(|(_, cached)| cached.is_online && (is_rebirth || !cached.is_live())) {
            let topic = self.node.settings.device_topic("DBIRTH", name);
            cached.is_born = self.node.send(&topic, cached.birth_metrics(), now.wall)?;
            self.cache.has_skipped |= !cached.is_born;
            if cached.is_born {
                self.history.handle_birth();
            }
        }
        Ok(())
    }

    fn handle_incoming(&mut self, incoming: Incoming, now: Moment) {
        match incoming {
            Incoming::Message(message) => self.handle_message(&message, now),
            Incoming::SubscriptionRefused(_) => warn!("Sparkplug: the broker refused {SUBSCRIPTIONS}"),
            Incoming::PingResp => self.node.connection.set_command_timeout(self.hub.command_timeout()),
            Incoming::Acked { .. } | Incoming::Released => {}
        }
    }

    fn handle_message(&mut self, message: &Message, now: Moment) {
        let settings = self.node.settings;
        if settings.host_topic().is_some_and(|topic| topic == message.topic) {
            return self.node.host.handle_state(&message.payload);
        }
        let payload = Some(&message.payload).filter(|payload| !message.retained && payload.len() <= MAX_COMMAND_BYTES);
        let Some(Payload { metrics, .. }) = payload.and_then(|payload| Payload::decode(payload.clone()).ok()) else {
            self.ignored_commands += 1;
            let count = self.ignored_commands;
            // Ever more rarely, so that a flood cannot fill the log.
            if count < 16 || count.is_power_of_two() {
                warn!(topic = ?message.topic, count, "Sparkplug: a command is ignored: it is retained, over 64 KiB, or not Sparkplug B");
            }
            return;
        };
        let is_rebirth = |it: &Metric| it.name.as_deref() == Some(REBIRTH) && it.commanded() == Some(true.into());
        if let Some(device) = message.topic.strip_prefix(&settings.device_topic("DCMD", "")) {
            let since = self.node.connection.sent_since(message, now);
            for metric in &metrics {
                self.command(device, metric, message.origin("sparkplug", Permission::Write), since);
            }
        } else if metrics.iter().any(is_rebirth) {
            // No data may come between the request and the births.
            self.cache.devices.values_mut().for_each(|cached| cached.is_born = false);
            self.wants_node_birth = true;
            self.births_at.get_or_insert(now.instant + DEBOUNCE);
        }
    }

    fn command(&mut self, device: &str, metric: &Metric, origin: Origin, since: Moment) {
        let Some(cached) = self.cache.devices.get(device) else { return };
        let device = &cached.device;
        let target = self.cache.target(device.name(), metric);
        let wanted = target.as_ref().and_then(|point| Some(device.table().find(point)?.1.point.value_type));
        match (target, metric.input(wanted)) {
            (Some(point), Some(value)) => {
                let result =
                    device.submit(Request::Set { point: point.clone(), value }, origin, Validity::since(since));
                let name = device.name().clone();
                let mut finished = result.map(|_| (name, point)).boxed();
                match unconstrained(&mut finished).now_or_never() {
                    Some((device, point)) => self.answer_command(device, point),
                    None => self.running.push(finished),
                }
            }
            (Some(point), None) => _ = device.refuse(&point, &origin, WrongType.because("it has no value")),
            (None, _) => _ = device.refuse("(an alias)", &origin, Unknown.because("there is no such metric")),
        }
    }

    /// Sparkplug has no command results. The host learns the outcome from the value, even if that has not changed.
    fn answer_command(&mut self, device: Arc<str>, point: String) {
        if self.cache.devices.get(&device).is_some_and(|cached| cached.knows(&point)) {
            let count = self.unanswered.entry((device, point)).or_default();
            *count = MAX_UNANSWERED.min(*count + 1);
        }
    }

    /// To be called when the feed is empty, since it may hold the read-backs.
    fn publish_answers(&mut self, now: Moment) -> Result<(), Error> {
        while self.node.connection.has_room()
            && let Some(((device, point), count)) = self.unanswered.pop_first()
        {
            let live = self.cache.devices.get(&device).filter(|cached| cached.is_live());
            self.node.data(&device, Vec::from_iter(live.and_then(|cached| cached.current(&point))), now.wall)?;
            if count > 1 {
                self.unanswered.insert((device, point), count - 1);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
