//! What is read at a pace of its own. The status is what a door depends on, so no failure here takes the device offline.

use std::convert::Infallible;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fieldbridge_codec::alcobarrier::{Item, Request};
use jiff::SignedDuration;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use super::points::{self, Fact};
use super::{Breathalyser, settings};
use crate::drivers::Fault;
use crate::drivers::clock::{self, ClockSample};
use crate::drivers::fault::RequestError;
use crate::model::{self, Quality, Reading};
use crate::net::Backoff;

const SLOW_PERIOD: Duration = Duration::from_mins(1);
/// The device may announce something a moment before it has stored it, so what was wanted is read once more.
const SECOND_LOOK: Duration = Duration::from_millis(500);

#[derive(Clone, Copy)]
pub enum Chore {
    Info,
    Settings,
    Clock,
    Log,
}

impl Chore {
    const ALL: [Self; 4] = [Self::Info, Self::Settings, Self::Clock, Self::Log];

    fn subject(self) -> &'static str {
        match self {
            Self::Info => "the info/… points",
            Self::Settings => "the config/… points",
            Self::Clock => "the device's clock",
            Self::Log => "the event memory",
        }
    }
}

#[derive(Default)]
pub struct Chores([Standing; Chore::ALL.len()]);

#[derive(Default)]
struct Standing {
    wanted: Notify,
    is_failing: AtomicBool,
}

impl Chores {
    /// Calls for a chore out of turn.
    pub fn want(&self, chore: Chore) {
        self.standing(chore).wanted.notify_one();
    }

    fn standing(&self, chore: Chore) -> &Standing {
        &self.0[chore as usize]
    }

    /// Logs the start and the end of a run of failures.
    fn note(&self, chore: Chore, outcome: &Result<(), RequestError>) {
        let subject = chore.subject();
        match (outcome, self.standing(chore).is_failing.swap(outcome.is_err(), Ordering::Relaxed)) {
            (Err(failure), false) => warn!("{subject} cannot be read: {failure}"),
            (Err(failure), true) => debug!("{subject} still cannot be read: {failure}"),
            (Ok(()), true) => info!("{subject} can be read again"),
            (Ok(()), false) => {}
        }
    }
}

impl Breathalyser {
    /// Part of the first poll. What it cannot read is left to [`Self::keep_up_chores`].
    pub(super) async fn begin_chores(&self) {
        let mut is_stalled = false;
        for chore in [Chore::Info, Chore::Settings, Chore::Clock] {
            if !is_stalled {
                let Err(failure) = self.run(chore).await else { continue };
                is_stalled = matches!(failure, RequestError::Broken(_));
            }
            self.chores.want(chore);
        }
        if !is_stalled && let Err(failure) = self.place_cursor().await {
            self.chores.note(Chore::Log, &Err(failure));
        }
        self.chores.want(Chore::Log);
    }

    pub(super) async fn keep_up_chores(&self) -> Infallible {
        futures_util::future::select_all(Chore::ALL.map(|chore| Box::pin(self.keep_up(chore)))).await.0
    }

    async fn keep_up(&self, chore: Chore) -> Infallible {
        let period = if matches!(chore, Chore::Log) { self.log_period() } else { SLOW_PERIOD };
        let mut pause = period;
        loop {
            let was_wanted = timeout(pause, self.chores.standing(chore).wanted.notified()).await.is_ok();
            pause = if was_wanted { SECOND_LOOK } else { period };
            let mut backoff = Backoff::up_to(SLOW_PERIOD / 2);
            while self.run(chore).await.is_err() {
                sleep(backoff.after(Duration::ZERO)).await;
            }
        }
    }

    pub(super) async fn run(&self, chore: Chore) -> Result<(), RequestError> {
        let outcome = match chore {
            Chore::Info => self.read_info().await,
            Chore::Settings => self.read_settings().await,
            Chore::Clock => self.read_clock().await,
            Chore::Log => self.follow_log().await,
        };
        self.chores.note(chore, &outcome);
        outcome
    }

    async fn read_info(&self) -> Result<(), RequestError> {
        if !points::wants_info(&self.device.rules()) {
            return Ok(());
        }
        let fact = |item: Item<'_>| match item {
            Item::Info { block, field, value } => Some(Fact { block, field, value: value.into() }),
            _ => None,
        };
        let facts = self.ask(&Request::info(), fact).await?;
        if facts.is_empty() {
            return Err(RequestError::Refused(Fault::new("the reply to getInf describes no block")));
        }
        self.publish(|batch| points::publish_info(batch, &facts));
        Ok(())
    }

    async fn read_settings(&self) -> Result<(), RequestError> {
        if !settings::are_wanted(&self.device.rules()) {
            return Ok(());
        }
        let told = self.ask(&Request::config(&[]), settings::read).await;
        if !matches!(told, Err(RequestError::Broken(_))) {
            self.publish(|batch| settings::publish(batch, told.as_deref().unwrap_or_default()));
        }
        told.map(drop)
    }

    async fn read_clock(&self) -> Result<(), RequestError> {
        let minute = |item: Item<'_>| match item {
            Item::Clock { date, time } => Some(date?.at(time?.hour(), time?.minute(), 0, 0)),
            _ => None,
        };
        let asked = model::now();
        let local = self.ask(&Request::time(), minute).await;
        if matches!(local, Err(RequestError::Refused(_))) {
            self.publish(|batch| points::set_if_known(batch, "clock_offset", Reading::bad(Quality::DeviceFailure)));
        }
        let local = local?.pop();
        let answered = model::now();
        let shown = local.and_then(|local| clock::nearest(&self.timing.zone, local, self.device_now()));
        let shown =
            shown.ok_or_else(|| RequestError::Refused(Fault::new("the reply to getTime has no date and time")))?;
        self.known.lock().clock_lead = shown.duration_since(answered);
        let glance = ClockSample { shown, resolution: SignedDuration::from_mins(1), asked, answered };
        self.publish(|batch| glance.publish(batch));
        Ok(())
    }
}
