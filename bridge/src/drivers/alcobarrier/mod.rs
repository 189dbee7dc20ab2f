//! The Alcobarrier breathalyser.
//!
//! Its status comes from the event stream, from polls, and from the growing reply to `startTest`. All three go through
//! the [`Tracker`], which alone decides what is news.

mod commands;
mod following;
mod link;
mod points;
mod status;
mod test_reply;
mod tracker;

use std::sync::Arc;

use async_trait::async_trait;
use fieldbridge_codec::alcobarrier::{COMMAND_PATH, CaptureDecoder, STATUS_PATH};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};

use self::following::Polling;
use self::link::Link;
use self::points::Points;
use self::tracker::Tracker;
use super::{Demo, Driver, Fault, Kind, Outcome, Setup, Timing, capture};
use crate::config::{Mistake, Section};
use crate::hub::{Device, Order, Profile};
use crate::model::{Action, Refusal};
use crate::net::Address;

pub const KIND: Kind = Kind {
    name: "alcobarrier",
    profile: Profile { model: "Alcobarrier breathalyser", methods: commands::METHODS, events: &[] },
    keys: &["address"],
    configure,
    decode: |input, output| capture::decode(CaptureDecoder::new(), input, output),
    simulate: |listener| Box::pin(crate::sim::alcobarrier::run_lively(listener)),
    demo: Demo {
        device: "door",
        settings: r#"writable = ["OUT*", "LRED", "LGREEN", "DISPLAY", "startTest", "stopTest"]"#,
        point: "AnalyzerStat/Code",
        commands: &[("set/LGREEN", "ON"), ("call/startTest", r#"{"wait":true}"#)],
    },
};

struct Settings {
    address: Address,
}

fn configure(section: &Section) -> Result<Arc<dyn Setup>, Mistake> {
    let address = section.parsed("address", |text| {
        let address = Address::parse(text, &[("http", 80)])?;
        match address.path.as_deref() {
            None | Some("/index.html" | COMMAND_PATH | STATUS_PATH) => Ok(address),
            Some(_) => Err("the module's paths are fixed: give only its host and port".into()),
        }
    })?;
    let missing = || section.mistake("address", "is missing: give the Ethernet module's host or host:port");
    Ok(Arc::new(Settings { address: address.ok_or_else(missing)? }))
}

impl Setup for Settings {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault> {
        Ok(Arc::new(Breathalyser {
            link: Link::new(&self.address, timing.timeout),
            device,
            timing,
            known: Mutex::default(),
            polling: tokio::sync::Mutex::default(),
            poll_wanted: Notify::new(),
            info_wanted: Notify::new(),
            stream_doubted: Notify::new(),
            awaited_test: Arc::new(Semaphore::new(1)),
        }))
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
    info_wanted: Notify,
    stream_doubted: Notify,
    /// One test is waited for at a time, which leaves a connection for everything else.
    awaited_test: Arc<Semaphore>,
}

#[derive(Default)]
struct Known {
    tracker: Tracker,
    points: Points,
}

impl Breathalyser {
    /// Tells the tracker something, and publishes its news under the same lock, so that they keep their order.
    fn track<R>(&self, tell: impl FnOnce(&mut Tracker) -> R) -> R {
        let Known { tracker, points } = &mut *self.known.lock();
        let blocks = tracker.blocks();
        let answer = tell(tracker);
        for news in tracker.take_news() {
            points.publish(&mut self.device.batch(), &news);
        }
        if blocks.zip(tracker.blocks()).is_some_and(|(before, after)| before != after) {
            self.info_wanted.notify_one();
        }
        answer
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
        // The status is what a door depends on, so it is served even if this is refused.
        if is_first && let Err(fault) = self.read_info().await {
            tracing::warn!("the info/… points cannot be read: {fault}");
        }
        Ok(())
    }

    async fn attend(&self) -> Fault {
        tokio::select! {
            never = self.keep_streaming() => match never {},
            never = self.poll_when_wanted() => match never {},
            never = self.keep_info_fresh() => match never {},
        }
    }

    async fn execute(self: Arc<Self>, order: &Order) -> Result<Outcome, Refusal> {
        self.carry_out(order).await
    }

    async fn read_back(&self, _action: &Action) -> Result<(), Fault> {
        self.catch_up().await
    }

    fn forget(&self) {
        self.track(Tracker::forget);
        self.link.hang_up();
    }
}
