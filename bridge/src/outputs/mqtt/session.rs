//! What is published on one connection: first every current value (the initial sync), then every change.
//!
//! Only `run`, `drain` and `wait` touch the socket or the clock.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::OptionFuture;
use tokio::time::{Instant, sleep_until, timeout};
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::commands::Commands;
use super::deadband::Deadband;
use super::home_assistant::Discovery;
use super::replay::Replay;
use super::retained_cleaner::RetainedCleaner;
use super::settings::{Broker, Settings};
use super::topics::{REFUSED, Topics};
use crate::hub::{Changes, Feed, Hub, Update};
use crate::journal::Outbox;
use crate::model::Moment;
use crate::model::message::Object;
use crate::net::mqtt::{Connection, Delivery, Error, Incoming, Transport};
use crate::outputs::Context;
use crate::outputs::backlog::Backlog;

const ONLINE: &[u8] = b"online";
pub const OFFLINE: &[u8] = b"offline";

/// The bridge's `online` follows the initial sync, since until then the broker's retained values are stale. On a link
/// that never catches up, it is published after this long.
const MAX_SYNC_TIME: Duration = Duration::from_secs(60);
const DRAIN_TIMEOUT: Duration = Duration::from_millis(1500);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(700);

pub struct Session<'a> {
    connection: Connection,
    hub: &'a Hub,
    config: &'a Settings,
    topics: &'a Topics,
    commands: &'a mut Commands,
    replay: Replay<'a>,
    discovery: Option<Discovery<'a>>,
    feed: Feed,
    cleaner: RetainedCleaner<'a>,
    deadband: Deadband<'a>,
    next_heartbeat: Option<Instant>,
    /// A batch that did not fit the send window, and how many of its points are published.
    unfinished: Option<(Arc<Changes>, usize)>,
    syncing_since: Option<Instant>,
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
        let refused = matches!(config.broker, Broker::Embedded(_)).then(|| format!("{REFUSED}#"));
        for filter in discovery.iter().flat_map(Discovery::filters).chain(refused) {
            connection.subscribe(filter, false)?;
        }
        Ok(Self {
            connection,
            hub: &context.hub,
            config,
            topics,
            commands,
            replay: Replay::new(backlog, &context.hub, topics, now.instant),
            discovery,
            feed: context.hub.subscribe().with_records_of(|_| false),
            cleaner: RetainedCleaner::new(context),
            deadband: Deadband::new(&config.deadband),
            next_heartbeat: config.heartbeat.map(|period| now.instant + period),
            unfinished: None,
            syncing_since: Some(now.instant),
            payload: Vec::new(),
        })
    }

    /// Runs until `stop` or an error.
    pub async fn run(mut self, mut transport: Transport, stop: &CancellationToken) -> Result<(), Error> {
        while !stop.is_cancelled() {
            let now = self.hub.clock().now();
            self.poll(now)?;
            stop.run_until_cancelled(self.wait(&mut transport, now.instant)).await.transpose()?;
        }
        // What is still unacked after this, the next run sends again.
        let _ = timeout(DRAIN_TIMEOUT, self.drain(&mut transport)).await;
        let _ = self.publish_own_status(OFFLINE);
        let _ = timeout(CLOSE_TIMEOUT, transport.close(self.connection, false)).await;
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
        let timer = OptionFuture::from(self.next_timeout(polled).map(sleep_until));
        tokio::select! {
            first = transport.next(&mut self.connection) => {
                let now = Instant::now();
                self.handle_incoming(first?, now);
                // PUBACKs come by the hundred, so all that has been read is handled before the next poll.
                while let Some(incoming) = self.connection.poll_incoming(now)? {
                    self.handle_incoming(incoming, now);
                }
            }
            update = self.feed.next(), if self.unfinished.is_none() && self.cleaner.is_idle() => {
                self.handle_update(update, Instant::now())?;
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
        // Values go first: a read-back before the result of its command, and live values before history.
        let is_current = self.publish_changes(now.instant)?;
        self.commands.publish_results(&mut self.connection, now)?;
        self.replay.backlog.ack_checkpoints(&self.connection);
        let is_cleared = self.cleaner.drop_cleared(&self.connection);
        if self.syncing_since.is_none() {
            self.discovery.iter_mut().try_for_each(|discovery| discovery.publish(&mut self.connection, now.instant))?;
            self.replay.publish(&mut self.connection, now)?;
        }
        Ok(is_current && is_cleared && self.commands.is_published() && self.replay.backlog.is_drained())
    }

    fn next_timeout(&self, now: Instant) -> Option<Instant> {
        let discovery = self.discovery.as_ref().filter(|_| self.syncing_since.is_none());
        let discovery = discovery.and_then(Discovery::next_timeout);
        [discovery, self.replay.backlog.next_timeout(now), self.next_heartbeat].into_iter().flatten().min()
    }

    fn handle_incoming(&mut self, incoming: Incoming, now: Instant) {
        match incoming {
            Incoming::Message(message) => {
                let since = self.connection.sent_since(&message, self.hub.clock().now());
                self.commands.handle_message(&message, since, self.hub, self.topics);
                self.discovery.iter_mut().for_each(|discovery| discovery.handle_message(&message, now));
            }
            Incoming::Acked { id, is_accepted } => {
                self.commands.acked(id);
                self.replay.acked(id, is_accepted);
            }
            Incoming::SubscriptionRefused => warn!(
                "MQTT: the broker will not pass commands on: let this user subscribe to the set/# and call/# topics"
            ),
            Incoming::PingResp => self.connection.set_command_timeout(self.hub.command_timeout()),
        }
    }

    fn handle_update(&mut self, update: Update, now: Instant) -> Result<(), Error> {
        match update {
            // At QoS 0, so that the broker never delivers a command twice.
            Update::Added(device) => {
                for filter in self.topics.command_filters(device.name()) {
                    self.connection.subscribe(filter, false)?;
                }
            }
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
        if self.syncing_since.take_if(|since| is_current || now - *since > MAX_SYNC_TIME).is_some() {
            self.publish_own_status(ONLINE)?;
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
            self.connection.publish(&self.topics.of(device, "value/", &point.name), &self.payload, delivery)?;
            if !self.connection.has_room() {
                self.unfinished = Some((changes, index + 1));
                break;
            }
        }
        Ok(())
    }

    fn publish_own_status(&mut self, word: &[u8]) -> Result<(), Error> {
        self.connection.publish(&[&self.topics.own_status()], word, Delivery::RETAINED_ACKED).map(drop)
    }
}

#[cfg(test)]
mod tests;
