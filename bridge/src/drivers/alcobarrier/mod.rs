//! The Alcobarrier breathalyser.
//!
//! It has three parts. The [`Link`] holds the connections. The [`EventLog`] reads the device's log. The status
//! [`machine`] decides what the event stream, the polls and the reply to `startTest` mean; [`StatusSync`] does its I/O.

mod awaited_test;
mod commands;
mod event_log;
mod events;
mod link;
mod machine;
mod module;
mod points;
mod settings;
mod sockets;
mod status_sync;
mod tasks;

use std::sync::Arc;

use async_trait::async_trait;
use fieldbridge_codec::alcobarrier::{COMMAND_PATH, CaptureDecoder, STATUS_PATH};
use tokio::sync::Semaphore;

use self::commands::SET_TIME;
use self::event_log::EventLog;
use self::link::Link;
use self::machine::StatusMachine;
pub use self::module::{FileName, Module};
use self::status_sync::StatusSync;
use self::tasks::{METADATA_PERIOD, Tasks};
use super::route::{self, Route};
use super::{Driver, Fault, Kind, Outcome, Setup, Timing, capture};
use crate::config::{ConfigError, Section};
use crate::hub::{Device, PendingCommand, Profile};
use crate::model::{Action, CommandError};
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

struct Settings(Route);

fn configure(section: &Section) -> Result<Arc<dyn Setup>, ConfigError> {
    let address = section.parsed("address", |text| {
        let address = Address::parse(text, route::SCHEMES)?;
        match address.path.as_deref() {
            None | Some("/index.html" | COMMAND_PATH | STATUS_PATH) => Ok(address),
            Some(_) => Err("the module's paths are fixed: give only its host and port".into()),
        }
    })?;
    let missing = || section.error("address", "is missing: give the Ethernet module's host or host:port");
    Ok(Arc::new(Settings(Route::read(section, address.ok_or_else(missing)?)?)))
}

impl Setup for Settings {
    fn address(&self) -> String {
        self.0.address.to_string()
    }

    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault> {
        let link = Link::new(&self.0, timing.timeout, device.traffic().clone());
        let cx = Arc::new(Context { tasks: Tasks::new(&device), device, timing, link });
        let log = Arc::new(EventLog::new(cx.clone()));
        cx.device.offer_archive(&log);
        Ok(Arc::new(Breathalyser {
            status: Arc::new(StatusSync::new(cx.clone())),
            log,
            cx,
            awaited_test: Arc::new(Semaphore::new(1)),
        }))
    }
}

/// What the parts of the driver share.
struct Context {
    device: Arc<Device>,
    timing: Timing,
    link: Link,
    tasks: Tasks,
}

struct Breathalyser {
    cx: Arc<Context>,
    status: Arc<StatusSync>,
    log: Arc<EventLog>,
    /// One test is awaited at a time, which leaves a connection for everything else.
    awaited_test: Arc<Semaphore>,
}

#[async_trait]
impl Driver for Breathalyser {
    async fn poll(&self) -> Result<(), Fault> {
        let is_first = !self.status.drive(|machine, _| machine.has_status());
        self.status.poll().await?;
        if is_first {
            self.read_metadata().await;
        }
        Ok(())
    }

    async fn run_background(&self) -> Fault {
        let settings_poll = self.cx.timing.settings_poll.unwrap_or(METADATA_PERIOD);
        tokio::select! {
            never = self.status.keep_streaming() => match never {},
            never = self.status.keep_ticking() => match never {},
            never = self.status.poll_when_wanted() => match never {},
            never = self.cx.tasks.info.repeat(settings_poll, || self.read_info()) => match never {},
            never = self.cx.tasks.settings.repeat(settings_poll, || self.read_settings()) => match never {},
            never = self.cx.tasks.clock.repeat(METADATA_PERIOD, || self.read_clock()) => match never {},
            never = self.cx.tasks.log.repeat(self.log.period(), || self.log.read_new()) => match never {},
        }
    }

    async fn execute(self: Arc<Self>, command: &PendingCommand) -> Result<Outcome, CommandError> {
        self.send_command(command).await
    }

    async fn read_back(&self, action: &Action) -> Result<(), Fault> {
        let tasks = &self.cx.tasks;
        match action {
            Action::Set { point, .. } if settings::of_point(point).is_some() => {
                tasks.settings.read_back(self.read_settings()).await
            }
            Action::Call { method, .. } if method.name == SET_TIME => tasks.clock.read_back(self.read_clock()).await,
            _ => self.status.poll_if_online().await,
        }
    }

    fn reset(&self) {
        self.status.drive(StatusMachine::went_offline);
        self.log.went_offline();
        self.cx.link.hang_up();
    }
}
