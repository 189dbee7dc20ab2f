//! The driver: it browses, polls and writes.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use fieldbridge_codec::xmlda::{Item, ItemValue, Request};
use jiff::SignedDuration;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::browse::browse;
use super::items::Items;
use super::link::{Link, Parts};
use super::polling::Polling;
use super::values::{self, LocalTimes};
use crate::drivers::clock::ClockSample;
use crate::drivers::fault::RequestError::{Broken, Refused};
use crate::drivers::periodic::{LogLines, Periodic};
use crate::drivers::{Driver, Fault, Outcome, Timing};
use crate::hub::{Device, PendingCommand};
use crate::model::CommandErrorKind::{OutOfRange, Unknown};
use crate::model::{Action, CommandError, Fields};

/// With no `settings_poll`, the list of items is read again after this many polls, but within these bounds.
const POLLS_PER_BROWSE: u32 = 60;
const BROWSE_PAUSE: (Duration, Duration) = (Duration::from_secs(5), Duration::from_secs(600));

pub struct Client {
    pub link: Link,
    pub timing: Timing,
    pub items: Mutex<Items>,
    device: Arc<Device>,
    /// Held while values are asked for, so that replies apply in order and handles do not change during a request.
    polling: tokio::sync::Mutex<Polling>,
    is_browsed: AtomicBool,
    is_incomplete: AtomicBool,
}

impl Client {
    pub fn new(link: Link, device: Arc<Device>, timing: Timing) -> Self {
        let items = Mutex::default();
        let polling = tokio::sync::Mutex::default();
        Self { link, timing, items, device, polling, is_browsed: false.into(), is_incomplete: false.into() }
    }

    fn local_times(&self) -> LocalTimes<'_> {
        LocalTimes { zone: &self.timing.zone, now: self.device.clock().now().wall }
    }

    /// Puts values in the hub, by their handles.
    pub fn publish<'a>(&self, values: impl Iterator<Item = (usize, Option<&'a ItemValue>)>) {
        let local = self.local_times();
        let (mut items, mut batch) = (self.items.lock(), self.device.batch());
        values.for_each(|(handle, read)| items.set(handle, read, local, &mut batch));
    }

    /// Awaits `reply`, and sets `clock_offset` from the server's time in it.
    pub async fn with_clock_sample(&self, reply: impl Future<Output = Parts>) -> Parts {
        let asked = Instant::now();
        let parts = reply.await?;
        let now = self.device.clock().now();
        let time =
            parts.iter().find_map(|part| if let Item::Server { time, .. } = part { time.as_ref() } else { None });
        if let Some(shown) = time.and_then(|time| values::timestamp(time, self.local_times())) {
            let sample = ClockSample {
                shown,
                resolution: SignedDuration::from_secs(1),
                asked: now.wall_at(asked),
                answered: now.wall,
            };
            sample.publish(&mut self.device.batch());
        }
        Ok(parts)
    }

    async fn check_status(&self) -> Result<(), Fault> {
        match self.with_clock_sample(self.link.request(&Request::status())).await {
            // Some servers do not implement `GetStatus`.
            Ok(_) | Err(Refused(_)) => Ok(()),
            Err(Broken(fault)) => Err(fault),
        }
    }

    async fn browse(&self) -> Result<(), Fault> {
        let result = browse(&self.link, &self.device.rules()).await?;
        let was_incomplete = self.is_incomplete.swap(result.incomplete.is_some(), Relaxed);
        if let Some(cause) = result.incomplete.as_ref().filter(|_| !was_incomplete) {
            warn!("some items may be missing: {cause}");
        }
        let mut polling = self.polling.lock().await;
        let mut items = self.items.lock();
        if items.replace(result, &mut self.device.batch()) | !self.is_browsed.swap(true, Relaxed) {
            polling.regroup(items.len());
        }
        Ok(())
    }
}

#[async_trait]
impl Driver for Client {
    async fn poll(&self) -> Result<(), Fault> {
        let is_browsed = self.is_browsed.load(Relaxed);
        // With no items to read, only this shows that the server is there.
        if !is_browsed || self.items.lock().len() == 0 {
            self.check_status().await?;
        }
        if !is_browsed {
            self.browse().await?;
        }
        self.polling.lock().await.poll(self).await
    }

    async fn run_background(&self) -> Fault {
        let (least, most) = BROWSE_PAUSE;
        let pause = self.timing.settings_poll.unwrap_or((POLLS_PER_BROWSE * self.timing.poll).clamp(least, most));
        let log = LogLines { failed_again: "the list of items cannot be read".into(), ..LogLines::default() };
        let mut task = Periodic::new(&self.device, "browse", Duration::ZERO, log);
        let mut took = Duration::ZERO;
        loop {
            // A large server spends at most a tenth of its time on this.
            sleep(pause.max(10 * took)).await;
            let start = Instant::now();
            match self.browse().await {
                Ok(()) => task.record_success(),
                Err(fault) => task.record_failure(fault),
            }
            took = start.elapsed();
        }
    }

    async fn execute(self: Arc<Self>, command: &PendingCommand) -> Result<Outcome, CommandError> {
        let removed = || Unknown.because("the server no longer lists the item");
        let Action::Set { point, value, .. } = command.action() else { return Err(removed()) };
        let (handle, id, value_type) = self.items.lock().find(&point.name).ok_or_else(removed)?;
        let request = Request::write(handle, &id, value_type, &values::to_wire(value));
        self.link.write(&request.map_err(|error| OutOfRange.because(error.to_string()))?, command).await?;
        Ok(Outcome::Done(Fields::new()))
    }

    async fn read_back(&self, action: &Action) -> Result<(), Fault> {
        let Action::Set { point, .. } = action else { return Ok(()) };
        let mut polling = self.polling.lock().await;
        // A value must not turn good while its device is offline.
        let item = self.items.lock().find(&point.name).filter(|_| self.is_browsed.load(Relaxed));
        let Some((handle, ..)) = item else { return Ok(()) };
        polling.read_back(self, handle).await
    }

    fn reset(&self) {
        self.is_browsed.store(false, Relaxed);
        self.link.client.hang_up();
    }
}
