//! What is said on one connection: first everything, then every change.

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
use super::settings::{Broker, Settings};
use super::sweeper::Sweeper;
use super::topics::{REFUSED, Topics};
use crate::hub::{Change, Changes, Feed, Hub, Update};
use crate::journal::Outbox;
use crate::model::message::Object;
use crate::net::mqtt::{Connection, Delivery, Error, Incoming};
use crate::outputs::Context;
use crate::outputs::backlog::Backlog;

const ONLINE: &[u8] = b"online";
pub const OFFLINE: &[u8] = b"offline";

/// Our own `online` follows the first filling, since until then the broker's retained values are stale. On a link
/// that never catches up it comes after this long.
const LONGEST_FILLING: Duration = Duration::from_secs(60);
const SETTLE_TIMEOUT: Duration = Duration::from_millis(1500);
const CLOSE_TIMEOUT: Duration = Duration::from_millis(700);

pub struct Session<'a> {
    connection: Connection,
    hub: &'a Hub,
    config: &'a Settings,
    topics: &'a Topics,
    commands: &'a mut Commands,
    replay: Replay,
    discovery: Option<Discovery<'a>>,
    feed: Feed,
    sweeper: Sweeper<'a>,
    deadband: Deadband<'a>,
    next_beat: Option<Instant>,
    /// A batch that did not fit the connection's window, and how many of its points are out.
    unfinished: Option<(Arc<Changes>, usize)>,
    filling_since: Option<Instant>,
    payload: Vec<u8>,
}

impl<'a> Session<'a> {
    pub fn new(
        connection: Connection,
        context: &'a Context,
        config: &'a Settings,
        topics: &'a Topics,
        commands: &'a mut Commands,
    ) -> Self {
        commands.start_over();
        Self {
            connection,
            hub: &context.hub,
            config,
            topics,
            commands,
            replay: Replay::new(Backlog::new(&context.journal, Outbox::Mqtt, config.replay_rate)),
            discovery: config.home_assistant.as_ref().map(|settings| Discovery::new(settings, context, topics)),
            feed: context.hub.subscribe(),
            sweeper: Sweeper::new(context),
            deadband: Deadband::new(&config.deadband),
            next_beat: config.heartbeat.map(|period| Instant::now() + period),
            unfinished: None,
            filling_since: Some(Instant::now()),
            payload: Vec::new(),
        }
    }

    /// Ends well only by `stop`.
    pub async fn run(mut self, stop: &CancellationToken) -> Result<(), Error> {
        let refused = matches!(self.config.broker, Broker::Embedded(_)).then(|| format!("{REFUSED}#"));
        for filter in self.discovery.iter().flat_map(Discovery::filters).chain(refused) {
            self.connection.subscribe(filter, false)?;
        }
        loop {
            self.publish()?;
            match stop.run_until_cancelled(self.wait()).await {
                Some(waited) => waited?,
                None => break,
            }
        }
        // What the broker has not confirmed when we leave, the next run sends again.
        let _ = timeout(SETTLE_TIMEOUT, self.settle()).await;
        let _ = self.publish_own_status(OFFLINE);
        let _ = timeout(CLOSE_TIMEOUT, self.connection.close(false)).await;
        Ok(())
    }

    async fn settle(&mut self) -> Result<(), Error> {
        self.replay.close();
        while !(self.publish()? && self.replay.backlog.is_settled() && self.sweeper.settle(&self.connection)) {
            self.wait().await?;
        }
        Ok(())
    }

    /// Gives whether the broker has been sent every current value.
    fn publish(&mut self) -> Result<bool, Error> {
        // Values first: a read-back is out before the result of its command, and the present before the past.
        let is_current = self.publish_changes()?;
        self.commands.publish_results(&mut self.connection)?;
        self.replay.backlog.settle_seals(&self.connection);
        self.sweeper.settle(&self.connection);
        if self.filling_since.is_none() {
            self.discovery.iter_mut().try_for_each(|discovery| discovery.publish(&mut self.connection))?;
            self.replay.publish(&mut self.connection, self.topics)?;
        }
        Ok(is_current)
    }

    async fn wait(&mut self) -> Result<(), Error> {
        let discovery = self.discovery.as_ref().filter(|_| self.filling_since.is_none());
        tokio::select! {
            incoming = self.connection.next() => {
                self.hear(incoming?);
                // Acknowledgements come by the hundred, and are worth one round together.
                while let Some(incoming) = self.connection.next_at_hand()? {
                    self.hear(incoming);
                }
            }
            Some(()) = OptionFuture::from(discovery.map(Discovery::wait)) => {}
            update = self.feed.next(), if self.unfinished.is_none() && self.sweeper.is_idle() => self.begin(update)?,
            () = self.commands.verdict() => {}
            () = self.replay.backlog.wait() => {}
            () = sleep_until(self.next_beat.unwrap_or_else(Instant::now)), if self.next_beat.is_some() => self.beat(),
        }
        Ok(())
    }

    fn beat(&mut self) {
        self.next_beat = self.config.heartbeat.map(|period| Instant::now() + period);
        self.deadband.open();
        self.hub.devices().iter().for_each(|device| self.feed.repeat(device));
    }

    fn hear(&mut self, incoming: Incoming) {
        match incoming {
            Incoming::Message(message) => {
                self.commands.take(&message, self.hub, self.topics);
                self.discovery.iter_mut().for_each(|discovery| discovery.hear(&message));
            }
            Incoming::Acked { id, is_taken } => {
                self.commands.acked(id);
                self.replay.acked(id, is_taken);
            }
            Incoming::SubscriptionRefused => {
                warn!(
                    "MQTT: the broker will not pass commands on: let this user subscribe to the set/# and call/# topics"
                );
            }
            Incoming::Received => {}
        }
    }

    fn begin(&mut self, update: Update) -> Result<(), Error> {
        match update {
            // At QoS 0, so that the broker never delivers a command twice.
            Update::Added(device) => {
                for filter in self.topics.command_filters(device.name()) {
                    self.connection.subscribe(filter, false)?;
                }
            }
            Update::Changed(changes) => {
                self.discovery.iter_mut().for_each(|discovery| discovery.note(&changes));
                self.unfinished = Some((changes, 0));
            }
            Update::Checkpoint(seal) => self.replay.backlog.sealed(seal, &self.connection),
            Update::Removed(tombstone) => {
                self.discovery.iter_mut().for_each(|discovery| discovery.look_at(&tombstone.device, Duration::ZERO));
                self.deadband.forget(&tombstone.device);
                self.sweeper.add(tombstone);
            }
            // These come from the journal, in order behind what an outage has left there.
            Update::Recorded(..) => {}
        }
        Ok(())
    }

    /// Publishes until the feed is empty or the window is full. Gives whether it is empty.
    fn publish_changes(&mut self) -> Result<bool, Error> {
        let mut is_current = false;
        while self.connection.has_room() && !is_current {
            match self.unfinished.take() {
                Some((changes, done)) => {
                    self.unfinished = self.publish_batch(&changes, done)?.map(|done| (changes, done))
                }
                None if !self.sweeper.is_idle() => self.sweeper.step(&mut self.connection, self.topics)?,
                None => match self.feed.try_next() {
                    Some(update) => self.begin(update)?,
                    None => is_current = true,
                },
            }
        }
        if self.filling_since.take_if(|since| is_current || since.elapsed() > LONGEST_FILLING).is_some() {
            self.publish_own_status(ONLINE)?;
        }
        Ok(is_current)
    }

    /// Gives the number of points that are out, unless all are.
    fn publish_batch(&mut self, changes: &Changes, mut done: usize) -> Result<Option<usize>, Error> {
        let device = changes.device.name();
        if let Some(status) = changes.status.as_ref().filter(|_| done == 0) {
            let word = if status.is_online() { ONLINE } else { OFFLINE };
            self.connection.publish(&self.topics.of(device, "status", ""), word, Delivery::RETAINED_ACKED)?;
        }
        while let Some(change) = changes.points.get(done) {
            if self.deadband.passes(device, change) {
                self.publish_change(device, change)?;
            }
            done += 1;
            if !self.connection.has_room() {
                return Ok(Some(done));
            }
        }
        Ok(None)
    }

    fn publish_change(&mut self, device: &str, change: &Change) -> Result<(), Error> {
        let (point, delivery) = (&change.point, Delivery { acked: self.config.qos == 1, retained: true });
        if change.described {
            self.payload.clear();
            Object::new(&mut self.payload).meta(point);
            self.connection.publish(&self.topics.of(device, "meta/", &point.name), &self.payload, delivery)?;
        }
        self.payload.clear();
        Object::new(&mut self.payload).sample(&change.sample, point.unit.as_ref());
        self.connection.publish(&self.topics.of(device, "value/", &point.name), &self.payload, delivery)?;
        Ok(())
    }

    fn publish_own_status(&mut self, word: &[u8]) -> Result<(), Error> {
        self.connection.publish(&[&self.topics.own_status()], word, Delivery::RETAINED_ACKED).map(drop)
    }
}
