//! One module for each kind of device, and what they share.
//!
//! A driver knows how to talk to its device. When to poll, when to give up and when to try again is the
//! [supervisor](supervise)'s business.

pub mod alcobarrier;
pub mod capture;
mod clock;
mod fault;
mod flowtec;
mod http;
mod ipgate;
mod kind;
mod periodic;
mod route;
mod settings;
mod supervisor;
mod uvp280;
mod xmlda;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::BoxFuture;
use jiff::tz::TimeZone;

pub use fault::{Fault, within};
pub use kind::Kind;
pub use settings::DeviceConfig;
pub use supervisor::supervise;

use crate::hub::{Device, PendingCommand};
use crate::model::{Action, CommandError, CommandResult, Fields};

/// Every kind of device.
pub const KINDS: &[&Kind] = &[&uvp280::KIND, &ipgate::KIND, &alcobarrier::KIND, &xmlda::KIND, &flowtec::KIND];

/// The settings of time that every device takes.
#[derive(Debug, Clone)]
pub struct Timing {
    pub poll: Duration,
    /// The longest wait for an ordinary reply.
    pub timeout: Duration,
    /// How far back a gap is closed from the device's own memory.
    pub backfill: Duration,
    /// That of the device's clock.
    pub zone: TimeZone,
}

/// How a device that dials in is met. All that have the same `listen` share one listener, and so one process.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct DialIn {
    pub listen: SocketAddr,
    /// What tells it from the others there.
    pub identity: String,
}

/// One device's own settings, checked.
pub trait Setup: std::any::Any + Send + Sync {
    /// Where the device is, for people.
    fn address(&self) -> String;

    fn dial_in(&self) -> Option<DialIn> {
        None
    }

    /// A driver that has not yet spoken to the device. If that dials in, its port is open for as long as the driver lives.
    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault>;
}

/// Speaks to one device, and puts what it learns in the hub.
///
/// Polling, attending and a command may all be under way at once, and any of them may be dropped at any `await`.
/// Each bounds its own waits, keeps within the device's limit on connections, and never lets an older reply overwrite
/// a newer one.
#[async_trait]
pub trait Driver: Send + Sync {
    /// Reads every live value once. The first call, and the first after [`Self::reset`], discovers the points too.
    async fn poll(&self) -> Result<(), Fault>;

    /// Work at a pace of its own while the device is online: streams, and things that move slowly.
    ///
    /// It ends only when the device is to go offline at once.
    async fn run_background(&self) -> Fault {
        std::future::pending().await
    }

    /// Ends when the device dials in, and so is worth a poll at once.
    async fn wait_for_dial_in(&self) {
        std::future::pending().await
    }

    /// Sends a command, calling [`PendingCommand::commit`] just before its first byte. Orders come one at a time.
    async fn execute(self: Arc<Self>, command: &PendingCommand) -> Result<Outcome, CommandError> {
        Err(crate::model::CommandErrorKind::Denied.because(format!("the device cannot {}", command.action())))
    }

    /// Reads again whatever a command may have changed.
    async fn read_back(&self, _action: &Action) -> Result<(), Fault> {
        Ok(())
    }

    /// The device has gone offline, and may come back changed or replaced.
    fn reset(&self);
}

/// What became of a command that the device took.
pub enum Outcome {
    Done(Fields),
    /// It is under way and takes its time. Later commands need not wait for it.
    Later(BoxFuture<'static, CommandResult>),
}
