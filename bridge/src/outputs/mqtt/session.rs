//! What is published on one connection: first every current value (the initial sync), then every change.
//!
//! Only `run`, `drain` and `wait` touch the socket or the clock.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, OptionFuture};
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;

use super::command_filters::CommandFilters;
use super::commands::Commands;
use super::deadband::Deadband;
use super::delivery_check::DeliveryCheck;
use super::home_assistant::Discovery;
use super::replay::Replay;
use super::retained_cleaner::RetainedCleaner;
use super::settings::{Broker, Settings};
use super::skipping_feed::SkippingFeed;
use super::topics::{OFFLINE, ONLINE, REFUSED, Topics};
use crate::hub::{Changes, Hub, Update};
use crate::journal::Outbox;
use crate::model::Moment;
use crate::model::message::Object;
use crate::net::mqtt::{Ack, Connection, Delivery, Error, Incoming, Transport, probe};
use crate::outputs::Context;
use crate::outputs::backlog::Backlog;

/// The bridge's `online` follows the initial sync, since until then the broker's retained values are stale. On a link
/// that never catches up, it is published after this long.
const MAX_SYNC_TIME: Duration = Duration::from_secs(60);
/// The wait before the initial sync is repeated, after the broker has refused a part of it.
const RESYNC_INTERVAL: Duration = Duration::from_secs(60);
const DRAIN_TIMEOUT: Duration = Duration::from_millis(1500);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(700);

pub struct Session<'a> {
    connection: Connection,
    context: &'a Context,
    hub: &'a Hub,
    config: &'a Settings,
    topics: &'a Topics,
    commands: &'a mut Commands,
    filters: CommandFilters<'a>,
    replay: Replay<'a>,
    check: DeliveryCheck,
    probe: Option<BoxFuture<'static, Option<bool>>>,
    discovery: Option<Discovery<'a>>,
    feed: SkippingFeed,
    cleaner: RetainedCleaner<'a>,
    deadband: Deadband<'a>,
    next_heartbeat: Option<Instant>,
    /// A batch that did not fit the send window, and how many of its points are published.
    unfinished: Option<(Arc<Changes>, usize)>,
    syncing_since: Option<Instant>,
    /// Set while the broker lacks some of the retained state.
    resync_at: Option<Instant>,
    payload: Vec<u8>,
}

impl<'a> Session<'a> {
    pub fn new(
        mut connection: Connection,
        context: &'a Context,
        config: &'a Settings,
        topics: &'a Topics,
        commands: &'a mut Commands,
        now: Moment,
    ) -> Result<Self, Error> {
        commands.reconnected();
        let backlog = Backlog::new(&context.journal, Outbox::Mqtt, config.replay_rate, now.instant);
        let discovery = config.home_assistant.as_ref().map(|settings| Discovery::new(settings, context, topics));
        let mut replay = Replay::new(backlog, &context.hub, topics, now.instant);
        let check = DeliveryCheck::new(topics.own_status(), context.status_of("mqtt"), &mut connection, &mut replay)?;
        let mut session = Self {
            connection,
            context,
            hub: &context.hub,
            config,
            topics,
            commands,
            filters: CommandFilters::new(topics),
            replay,
            check,
            probe: None,
            discovery,
            feed: SkippingFeed::new(&context.hub),
            cleaner: RetainedCleaner::new(context),
            deadband: Deadband::new(&config.deadband),
            next_heartbeat: config.heartbeat.map(|period| now.instant + period),
            unfinished: None,
            syncing_since: Some(now.instant),
            resync_at: None,
            payload: Vec::new(),
        };
        session.subscribe()?;
        Ok(session)
    }

    fn subscribe(&mut self) -> Result<(), Error> {
        let refused = matches!(self.config.broker, Broker::Embedded(_)).then(|| format!("{REFUSED}#"));
        for filter in self.discovery.iter().flat_map(Discovery::filters).chain(refused) {
            self.connection.subscribe(filter, false)?;
        }
        self.filters.subscribe(&mut self.connection)
    }

    /// Repeats the initial sync. The new feed's first checkpoint brings the changes since the last acked one as history.
    fn resync(&mut self, now: Instant) -> Result<(), Error> {
        self.replay.backlog.discard_checkpoints();
        self.discovery = self.config.home_assistant.as_ref().map(|it| Discovery::new(it, self.context, self.topics));
        self.feed = SkippingFeed::new(self.hub);
        self.cleaner = RetainedCleaner::new(self.context);
        self.deadband.reset();
        self.unfinished = None;
        self.syncing_since = Some(now);
        self.subscribe()
    }

    /// Runs until `stop`, an error, or a probe that needs our client id. That probe's answer is left in `own_probe`, for the
    /// next session.
    pub async fn run(
        mut self,
        mut transport: Transport,
        stop: &CancellationToken,
        own_probe: &mut Option<bool>,
    ) -> Result<(), Error> {
        self.check.set_own_probe(own_probe.take());
        while !stop.is_cancelled() && !self.check.is_lending_id() {
            let now = self.hub.clock().now();
            self.poll(now)?;
            stop.run_until_cancelled(self.wait(&mut transport, now.instant)).await.transpose()?;
        }
        // What is still unacked after this, the next run sends again.
        let _ = timeout(DRAIN_TIMEOUT, self.drain(&mut transport)).await;
        if self.check.is_confirmed() && !self.replay.backlog.holds_entries() {
            self.replay.backlog.trust_acks();
        }
        // A clean disconnect sends no will, and the next connection may fail.
        let _ = self.connection.publish(&[&self.topics.own_status()], OFFLINE, Delivery::RETAINED_ACKED);
        let _ = timeout(CLOSE_TIMEOUT, transport.close(self.connection, false)).await;
        if self.check.is_lending_id()
            && let Broker::Remote(options) = &self.config.broker
        {
            let client_id = self.config.client_id(&self.context.name);
            let probe = probe::may_publish(options.clone(), client_id, self.topics.own_status(), OFFLINE);
            let may_publish = stop.run_until_cancelled(probe).await.flatten() == Some(true);
            if may_publish {
                self.replay.backlog.trust_acks();
            }
            *own_probe = Some(may_publish);
        }
        Ok(())
    }

    async fn drain(&mut self, transport: &mut Transport) -> Result<(), Error> {
        self.replay.is_closing = true;
        while let now = self.hub.clock().now()
            && !self.poll(now)?
        {
            self.wait(transport, now.instant).await?;
        }
        Ok(())
    }

    /// Waits for one input, or for a timeout that was not yet due at `polled`.
    async fn wait(&mut self, transport: &mut Transport, polled: Instant) -> Result<(), Error> {
        if self.check.take_probe(polled)
            && let Broker::Remote(options) = &self.config.broker
        {
            let client_id = format!("{}-probe", self.config.client_id(&self.context.name));
            self.probe = Some(probe::may_publish(options.clone(), client_id, self.topics.own_status(), ONLINE).boxed());
        }
        let timer = OptionFuture::from(self.next_timeout(polled).map(sleep_until));
        tokio::select! {
            first = transport.next(&mut self.connection) => {
                let now = Instant::now();
                self.handle_incoming(first?, now)?;
                // PUBACKs come by the hundred, so all that has been read is handled before the next poll.
                while let Some(incoming) = self.connection.poll_incoming(now)? {
                    self.handle_incoming(incoming, now)?;
                }
            }
            update = self.feed.next(), if self.unfinished.is_none() && self.cleaner.is_idle() => {
                self.handle_update(update, Instant::now())?;
            }
            Some(may_publish) = OptionFuture::from(self.probe.as_mut()) => {
                self.probe = None;
                self.check.handle_probe(may_publish, &mut self.replay, Instant::now());
            }
            () = self.commands.wait() => {}
            () = self.replay.backlog.wait() => {}
            Some(()) = timer => {}
        }
        Ok(())
    }

    /// Publishes what is due. Gives whether all current values are sent, and nothing waits for the broker.
    fn poll(&mut self, now: Moment) -> Result<bool, Error> {
        if self.next_heartbeat.is_some_and(|due| due <= now.instant) {
            self.next_heartbeat = self.config.heartbeat.map(|period| now.instant + period);
            self.deadband.reset();
            self.hub.devices().iter().for_each(|device| self.feed.repeat(device));
        }
        if self.check.take_mended() {
            self.resync_at = Some(now.instant);
        }
        if !self.replay.is_closing && self.resync_at.take_if(|due| *due <= now.instant).is_some() {
            self.resync(now.instant)?;
        }
        // Values go first: a read-back before the result of its command, and live values before history.
        let is_current = self.publish_changes(now.instant)?;
        self.commands.publish_results(&mut self.connection, now)?;
        if self.check.is_denied() {
            self.replay.backlog.discard_acks();
        } else if self.resync_at.is_some() {
            self.replay.backlog.discard_checkpoints();
        }
        self.replay.backlog.ack_checkpoints(&self.connection);
        self.check.poll(&mut self.connection, &mut self.replay, now.instant)?;
        let is_cleared =
            self.check.is_lending_id() || (self.check.is_confirmed() && self.cleaner.drop_cleared(&self.connection));
        if self.syncing_since.is_none() {
            self.discovery.iter_mut().try_for_each(|discovery| discovery.publish(&mut self.connection, now.instant))?;
            if self.check.may_replay(now.instant) {
                self.replay.publish(&mut self.connection, now)?;
            }
        }
        let is_drained = self.replay.backlog.is_drained() && !self.check.awaits_echo(&self.replay);
        Ok(is_current && is_cleared && self.commands.is_published() && is_drained)
    }

    fn next_timeout(&self, now: Instant) -> Option<Instant> {
        let discovery = self.discovery.as_ref().filter(|_| self.syncing_since.is_none());
        let discovery = discovery.and_then(Discovery::next_timeout);
        let resync = self.resync_at.filter(|&due| due > now);
        [discovery, self.replay.next_timeout(now), self.check.next_timeout(now), resync, self.next_heartbeat]
            .into_iter()
            .flatten()
            .min()
    }

    fn handle_incoming(&mut self, incoming: Incoming, now: Instant) -> Result<(), Error> {
        match incoming {
            Incoming::Message(message) => {
                let since = self.connection.sent_since(&message, self.hub.clock().now());
                self.commands.handle_message(&message, since, self.hub, self.topics);
                self.check.handle_message(&message, &mut self.replay, now);
                self.discovery.iter_mut().for_each(|discovery| discovery.handle_message(&message, now));
            }
            Incoming::Acked { id, ack } => self.handle_ack(id, ack, now)?,
            Incoming::SubscriptionRefused(filter) if self.check.handle_refusal(&filter) => {}
            Incoming::SubscriptionRefused(filter) => {
                self.filters.handle_refusal(&filter, self.hub, &mut self.connection)?
            }
            Incoming::PingResp => self.connection.set_command_timeout(self.hub.command_timeout()),
            Incoming::Released => {}
        }
        Ok(())
    }

    fn handle_ack(&mut self, id: u16, ack: Ack, now: Instant) -> Result<(), Error> {
        let had_refusals = self.replay.has_refusals();
        let is_state = !(self.commands.acked(id)
            || self.check.acked(id, ack, &mut self.replay, now)
            || self.replay.acked(id, ack, now));
        if is_state && ack == Ack::Refused {
            self.resync_at.get_or_insert(now + RESYNC_INTERVAL);
        }
        // The ACL may have changed, and values at QoS 0 get no answer. The status tells whether they are dropped too.
        if !had_refusals && self.replay.has_refusals() && self.check.is_confirmed() && self.syncing_since.is_none() {
            self.check.publish_online(&mut self.connection)?;
        }
        Ok(())
    }

    fn handle_update(&mut self, update: Update, now: Instant) -> Result<(), Error> {
        match update {
            Update::Added(device) => self.filters.add_device(device.name(), &mut self.connection)?,
            Update::Changed(changes) => {
                self.connection.shorten_command_timeout(changes.device.command_timeout());
                self.discovery.iter_mut().for_each(|discovery| discovery.handle_changes(&changes, now));
                self.unfinished = Some((changes, 0));
            }
            Update::Checkpoint(it) => self.replay.backlog.add_checkpoint(it, self.connection.fence(), now),
            Update::Removed(tombstone) => {
                self.discovery.iter_mut().for_each(|discovery| discovery.schedule(&tombstone.device, now));
                self.deadband.remove_device(&tombstone.device);
                self.cleaner.add(tombstone);
            }
            // Records are read from the journal, in order behind those that an outage has left there.
            Update::Recorded(..) | Update::EventsDropped(..) => {}
        }
        Ok(())
    }

    /// Publishes until the feed is empty or the send window is full. Gives whether the feed is empty.
    fn publish_changes(&mut self, now: Instant) -> Result<bool, Error> {
        let mut is_current = false;
        while self.connection.has_room() && !is_current {
            match self.unfinished.take() {
                Some((changes, done)) => self.publish_batch(changes, done)?,
                None if !self.cleaner.is_idle() => self.cleaner.step(&mut self.connection, self.topics)?,
                None => match self.feed.try_next() {
                    Some(update) => self.handle_update(update, now)?,
                    None => is_current = true,
                },
            }
        }
        if !is_current && self.syncing_since.is_none() && self.config.max_rate.is_some() {
            self.feed.skip_if_lagging(now);
        }
        if self.syncing_since.take_if(|since| is_current || now - *since > MAX_SYNC_TIME).is_some() {
            self.check.publish_online(&mut self.connection)?;
        }
        Ok(is_current)
    }

    /// Publishes the points after the first `done`. If the send window fills, the rest is kept in `unfinished`.
    fn publish_batch(&mut self, changes: Arc<Changes>, done: usize) -> Result<(), Error> {
        let device = changes.device.name();
        if let Some(status) = changes.status.as_ref().filter(|_| done == 0) {
            let word = if status.is_online() { ONLINE } else { OFFLINE };
            self.connection.publish(&self.topics.of(device, "status", ""), word, Delivery::RETAINED_ACKED)?;
        }
        let delivery = Delivery { acked: self.config.qos == 1, retained: true };
        let may_sample =
            !delivery.acked && self.syncing_since.is_none() && matches!(self.config.broker, Broker::Remote(_));
        for (index, change) in changes.points.iter().enumerate().skip(done) {
            if !self.deadband.admits(device, change) {
                continue;
            }
            let point = &change.point;
            if change.described {
                self.payload.clear();
                Object::new(&mut self.payload).meta(point);
                self.connection.publish(&self.topics.of(device, "meta/", &point.name), &self.payload, delivery)?;
            }
            self.payload.clear();
            Object::new(&mut self.payload).sample(&change.sample, point.unit.as_ref());
            let topic = self.topics.of(device, "value/", &point.name);
            if may_sample && self.check.wants_sample() {
                self.check.sampled(self.connection.publish(&topic, &self.payload, Delivery::RETAINED_ACKED)?);
            } else {
                self.connection.publish(&topic, &self.payload, delivery)?;
            }
            if !self.connection.has_room() {
                self.unfinished = Some((changes, index + 1));
                break;
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
