//! The Alcobarrier breathalyser.
//!
//! Its status comes from the event stream, from polls, and from the growing reply to `startTest`. All three go through
//! the [`Tracker`], which alone decides what is news. All else is a [`Chore`].

mod archive;
mod asking;
mod chores;
mod commands;
mod events;
mod following;
mod link;
mod log;
mod memory;
mod module;
mod points;
mod redirect;
mod settings;
mod status;
mod test_reply;
mod tracker;
mod witness;

use std::sync::Arc;

use async_trait::async_trait;
use fieldbridge_codec::alcobarrier::{COMMAND_PATH, CaptureDecoder, STATUS_PATH};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;

use self::archive::Bookmarks;
use self::chores::{Chore, Chores};
use self::following::Polling;
use self::link::Link;
pub use self::module::{FileName, Module};
use self::points::Points;
use self::tracker::{News, Tracker};
use self::witness::Punctuality;
use super::route::{self, Route};
use super::{Driver, Fault, Kind, Outcome, Setup, Timing, capture};
use crate::config::{ConfigError, Section};
use crate::hub::{Batch, Device, PendingCommand, Profile, Records};
use crate::model::{self, Action, CommandError, Event};
use crate::net::Address;

pub const KIND: Kind = Kind {
    name: "alcobarrier",
    profile: Profile {
        model: "Alcobarrier breathalyser",
        methods: commands::METHODS,
        events: events::TYPES,
        secrets: &["hash", "pass", "key", "wiegand", "card"],
    },
    keys: &["address", "ca", "cert", "key", "tls_name"],
    configure,
    decode: |input, output| capture::decode(CaptureDecoder::new(), input, output),
};

struct Settings {
    route: Route,
}

fn configure(section: &Section) -> Result<Arc<dyn Setup>, ConfigError> {
    let address = section.parsed("address", |text| {
        let address = Address::parse(text, route::SCHEMES)?;
        match address.path.as_deref() {
            None | Some("/index.html" | COMMAND_PATH | STATUS_PATH) => Ok(address),
            Some(_) => Err("the module's paths are fixed: give only its host and port".into()),
        }
    })?;
    let missing = || section.error("address", "is missing: give the Ethernet module's host or host:port");
    Ok(Arc::new(Settings { route: Route::read(section, address.ok_or_else(missing)?)? }))
}

impl Setup for Settings {
    fn address(&self) -> String {
        self.route.address.to_string()
    }

    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault> {
        Ok(Breathalyser::new(Link::new(&self.route, timing.timeout), device, timing))
    }
}

struct Breathalyser {
    device: Arc<Device>,
    timing: Timing,
    link: Link,
    known: Mutex<Known>,
    /// Held throughout a poll, so that the replies are applied in the order of the questions.
    polling: tokio::sync::Mutex<Polling>,
    poll_wanted: Notify,
    punctuality: Mutex<Punctuality>,
    chores: Chores,
    /// Held throughout any question but a poll.
    asking: tokio::sync::Mutex<()>,
    room_wanted: Notify,
    bookmarks: Mutex<Bookmarks>,
    stream_doubted: Notify,
    /// One test is waited for at a time, which leaves a connection for everything else.
    awaited_test: Arc<Semaphore>,
}

#[derive(Default)]
struct Known {
    tracker: Tracker,
    points: Points,
    /// How many `test` and `card` events there have been.
    events: u64,
    /// How far the device's clock is ahead of ours, less up to a minute.
    clock_lead: SignedDuration,
    /// When the event memory last had nothing unread. `None` after an outage.
    log_read: Option<Instant>,
}

impl Breathalyser {
    fn new(link: Link, device: Arc<Device>, timing: Timing) -> Arc<Self> {
        let driver = Arc::new(Self {
            device,
            timing,
            link,
            known: Mutex::default(),
            polling: tokio::sync::Mutex::default(),
            poll_wanted: Notify::new(),
            punctuality: Mutex::default(),
            chores: Chores::default(),
            asking: tokio::sync::Mutex::default(),
            room_wanted: Notify::new(),
            bookmarks: Mutex::default(),
            stream_doubted: Notify::new(),
            awaited_test: Arc::new(Semaphore::new(1)),
        });
        driver.device.offer_archive(&driver);
        driver
    }

    /// Tells the tracker something, and publishes its news under the same lock, so that they keep their order.
    fn track<R>(&self, tell: impl FnOnce(&mut Tracker) -> R) -> R {
        let Known { tracker, points, events: count, .. } = &mut *self.known.lock();
        let blocks = tracker.blocks();
        let answer = tell(tracker);
        for news in tracker.take_news() {
            let mut announce = |event: &dyn Fn(&str, u64) -> Event| {
                *count += 1;
                drop(self.device.record(Records::of_events(vec![event(self.device.name(), *count)])));
                self.chores.want(Chore::Log);
            };
            match news {
                News::Status(status) => points.publish(&mut self.device.batch(), &status),
                News::Result(result) => points.publish_result(&mut self.device.batch(), result),
                News::Test { ending, result, is_late } => {
                    announce(&|device, number| events::test(device, number, ending, &result).late(is_late));
                }
                News::Swipe { card, is_late } => {
                    announce(&|device, number| events::card(device, number, card, model::now()).late(is_late));
                }
            }
        }
        if blocks.zip(tracker.blocks()).is_some_and(|(before, after)| before != after) {
            [Chore::Info, Chore::Settings, Chore::Clock].into_iter().for_each(|chore| self.chores.want(chore));
        }
        answer
    }

    /// Publishes what is not part of the status, unless the device has gone offline since it was asked.
    fn publish(&self, write: impl FnOnce(&mut Batch)) {
        let known = self.known.lock();
        if known.tracker.blocks().is_some() {
            write(&mut self.device.batch());
        }
    }

    /// The present by the device's clock.
    fn device_now(&self) -> Timestamp {
        let now = model::now();
        now.checked_add(self.known.lock().clock_lead).unwrap_or(now)
    }

    /// Polls out of turn. Bringing an offline device back is left to the supervisor's polls.
    async fn catch_up(&self) -> Result<(), Fault> {
        if self.device.status().is_online() { self.read_status().await } else { Ok(()) }
    }
}

#[async_trait]
impl Driver for Breathalyser {
    async fn poll(&self) -> Result<(), Fault> {
        let is_first = self.track(|tracker| tracker.blocks().is_none());
        self.read_status().await?;
        if is_first {
            self.begin_chores().await;
        }
        Ok(())
    }

    async fn run_background(&self) -> Fault {
        tokio::select! {
            never = self.keep_streaming() => match never {},
            never = self.poll_when_wanted() => match never {},
            never = self.keep_up_chores() => match never {},
        }
    }

    async fn execute(self: Arc<Self>, order: &PendingCommand) -> Result<Outcome, CommandError> {
        self.carry_out(order).await
    }

    async fn read_back(&self, action: &Action) -> Result<(), Fault> {
        let Some(chore) = commands::chore_after(action) else { return self.catch_up().await };
        // The device may restart to apply a change, and answer only later.
        self.chores.want(chore);
        Ok(self.run(chore).await?)
    }

    fn reset(&self) {
        self.track(Tracker::forget);
        self.known.lock().log_read = None;
        self.link.hang_up();
    }
}
