//! The periodic reads. A door depends only on the status, so no failure here takes the device offline.

use std::convert::Infallible;
use std::time::Duration;

use fieldbridge_codec::alcobarrier::{Item, Request, Setting};
use futures_util::FutureExt;
use jiff::SignedDuration;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};

use super::points::{self, InfoField, set_if_known};
use super::{Breathalyser, link::LinkResult, settings};
use crate::drivers::clock::{self, ClockSample};
use crate::drivers::fault::{Fault, RequestError};
use crate::drivers::periodic::{LogLines, Periodic};
use crate::hub::Device;
use crate::model::{Quality, Reading};

pub const METADATA_PERIOD: Duration = Duration::from_mins(1);
const CLOCK_OFFSET: &str = "clock_offset";
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// The device may announce something just before it stores it, so a triggered read is repeated after this pause.
const REPEAT_AFTER: Duration = Duration::from_millis(500);

pub struct Tasks {
    pub info: Task,
    pub settings: Task,
    pub clock: Task,
    pub log: Task,
}

impl Tasks {
    pub fn new(device: &Device) -> Self {
        Self {
            info: Task::new(device, "info", "the info/… points"),
            settings: Task::new(device, "settings", "the config/… points"),
            clock: Task::new(device, "clock", "the device's clock"),
            log: Task::new(device, "events", "the event memory"),
        }
    }

    pub fn metadata(&self) -> [&Task; 3] {
        [&self.info, &self.settings, &self.clock]
    }
}

/// A [`Periodic`] that other futures can trigger while it waits or runs.
pub struct Task {
    periodic: Mutex<Periodic>,
    triggered: Notify,
}

impl Task {
    fn new(device: &Device, name: &str, subject: &str) -> Self {
        let log = LogLines {
            failed: format!("{subject} cannot be read"),
            failed_again: format!("{subject} still cannot be read"),
            recovered: format!("{subject} can be read again"),
        };
        Self { periodic: Mutex::new(Periodic::new(device, name, MAX_BACKOFF, log)), triggered: Notify::new() }
    }

    pub fn trigger(&self) {
        self.triggered.notify_one();
    }

    pub fn set_backlog(&self, span: SignedDuration) {
        self.periodic.lock().set_backlog(span);
    }

    /// Reports the result of one run to the log and the metrics.
    fn record(&self, result: LinkResult<()>) -> LinkResult<()> {
        let mut periodic = self.periodic.lock();
        result.inspect(|()| periodic.record_success()).inspect_err(|error| periodic.record_failure(error))
    }

    /// Reads now, and again later: the device may restart to apply a change.
    pub async fn read_back(&self, read: impl Future<Output = LinkResult<()>>) -> Result<(), Fault> {
        self.trigger();
        Ok(self.record(read.await)?)
    }

    pub async fn repeat<F: Future<Output = LinkResult<()>>>(
        &self,
        period: Duration,
        run: impl Fn() -> F,
    ) -> Infallible {
        let due_in = || self.periodic.lock().due_in(Instant::now());
        self.periodic.lock().schedule(Instant::now() + period);
        loop {
            let was_triggered = timeout(due_in(), self.triggered.notified()).await.is_ok();
            while self.record(run().await).is_err() {
                self.periodic.lock().back_off(Instant::now());
                sleep(due_in()).await;
            }
            self.periodic.lock().succeed(Instant::now(), if was_triggered { REPEAT_AFTER } else { period });
        }
    }
}

impl Breathalyser {
    /// Part of the first poll. A read that fails is left to its periodic task, as are all reads after a link failure.
    pub(super) async fn read_metadata(&self) {
        let tasks = &self.cx.tasks;
        let reads = [self.read_info().boxed(), self.read_settings().boxed(), self.read_clock().boxed()];
        let mut is_broken = false;
        for (task, read) in tasks.metadata().into_iter().zip(reads) {
            if !is_broken {
                let Err(failure) = task.record(read.await) else { continue };
                is_broken = matches!(failure, RequestError::Broken(_));
            }
            task.trigger();
        }
        if !is_broken && let Err(failure) = self.log.init_cursor().await {
            let _ = tasks.log.record(Err(failure));
        }
        tasks.log.trigger();
    }

    pub(super) async fn read_info(&self) -> LinkResult<()> {
        if !points::wants_info(&self.cx.device.rules()) {
            return Ok(());
        }
        let info = |item: Item<'_>| match item {
            Item::Info { block, field, value } => Some(InfoField { block, field, value: value.into() }),
            _ => None,
        };
        let fields = self.cx.link.collect(&Request::info(), info).await?;
        if fields.is_empty() {
            return Err(RequestError::Refused(Fault::new("the reply to getInf describes no block")));
        }
        self.status.publish(|batch| points::publish_info(batch, &fields));
        Ok(())
    }

    pub(super) async fn read_settings(&self) -> LinkResult<()> {
        let wanted = settings::wanted(&self.cx.device.rules());
        if wanted.is_empty() {
            return Ok(());
        }
        let filter = if wanted.len() < Setting::ALL.len() { &wanted[..] } else { &[] };
        let mut received = self.cx.link.collect(&Request::config(filter), settings::read).await;
        if !filter.is_empty() && matches!(received, Err(RequestError::Refused(_))) {
            // The firmware may refuse the whole filter for one name that it lacks.
            received = self.cx.link.collect(&Request::config(&[]), settings::read).await;
        }
        if !matches!(received, Err(RequestError::Broken(_))) {
            let received = received.as_deref().unwrap_or_default();
            self.status.drive(|machine, _| machine.set_always_ready(settings::always_ready(received)));
            self.status.publish(|batch| settings::publish(batch, received));
        }
        received.map(drop)
    }

    pub(super) async fn read_clock(&self) -> LinkResult<()> {
        if !self.cx.device.rules().wants(CLOCK_OFFSET) && !self.log.needs_clock() {
            return Ok(());
        }
        let minute = |item: Item<'_>| match item {
            Item::Clock { date, time } => Some(date?.at(time?.hour(), time?.minute(), 0, 0)),
            _ => None,
        };
        let asked = self.cx.device.clock().now();
        let local = self.cx.link.collect(&Request::time(), minute).await;
        if matches!(local, Err(RequestError::Refused(_))) {
            self.status.publish(|batch| set_if_known(batch, CLOCK_OFFSET, Reading::bad(Quality::DeviceFailure)));
        }
        let local = local?.pop();
        let answered = self.cx.device.clock().now();
        let shown = local.and_then(|local| clock::nearest(&self.cx.timing.zone, local, self.log.device_now()));
        let shown = shown.ok_or(RequestError::Refused(Fault::new("the reply to getTime has no date and time")))?;
        self.log.set_device_clock(shown, answered.instant);
        let asked = answered.wall_at(asked.instant);
        let sample = ClockSample { shown, resolution: SignedDuration::from_mins(1), asked, answered: answered.wall };
        self.status.publish(|batch| sample.publish(batch));
        Ok(())
    }
}
