//! One module for each kind of device, and what they share.
//!
//! A driver talks to its device. The [supervisor](supervise) decides when to poll, retry and go offline.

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
mod unmatched;
mod uvp280;
mod xml_text;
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
use crate::model::{Action, Answer, CommandError, Fields};

/// Every kind of device.
pub const KINDS: &[&Kind] = &[&uvp280::KIND, &ipgate::KIND, &alcobarrier::KIND, &xmlda::KIND, &flowtec::KIND];

/// The time settings of every device.
#[derive(Debug, Clone)]
pub struct Timing {
    pub poll: Duration,
    /// The pace of descriptions, settings and the list of points. With `None`, each driver has its own.
    pub settings_poll: Option<Duration>,
    /// The longest wait for an ordinary reply.
    pub timeout: Duration,
    /// How far back missed data is read from the device's archive or event log.
    pub backfill: Duration,
    /// The time zone of the device's clock.
    pub zone: TimeZone,
}

/// Where a device dials in. Devices with the same `listen` share one listener, and so one process.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct DialIn {
    pub listen: SocketAddr,
    /// Distinguishes the device from others on that listener.
    pub identity: String,
}

/// The validated settings of one device that are specific to its kind.
pub trait Setup: std::any::Any + Send + Sync {
    /// The device's address, for display.
    fn address(&self) -> String;

    fn dial_in(&self) -> Option<DialIn> {
        None
    }

    /// Creates a driver, without contacting the device. A dial-in port stays open while the driver lives.
    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault>;
}

/// Talks to one device, and puts its data in the hub.
///
/// A poll, the background work and a command may run at once, and each may be cancelled at any `await`. Each sets its
/// own timeouts, keeps within the device's connection limit, and never lets an older reply overwrite a newer one.
#[async_trait]
pub trait Driver: Send + Sync {
    /// Reads every live value once. The first call, and the first after [`Self::reset`], discovers the points too.
    async fn poll(&self) -> Result<(), Fault>;

    /// Runs beside the polls while the device is online: streams and periodic tasks.
    ///
    /// If it returns, the device goes offline at once.
    async fn run_background(&self) -> Fault {
        std::future::pending().await
    }

    /// Returns when the device dials in, so that it is polled at once.
    async fn wait_for_dial_in(&self) {
        std::future::pending().await
    }

    /// Sends a command, calling [`PendingCommand::commit`] just before its first byte. Commands come one at a time.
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

/// The outcome of a command that the device accepted.
pub enum Outcome {
    Done(Fields),
    /// The command is still running. Later commands need not wait for it.
    Later(BoxFuture<'static, Answer>),
}
