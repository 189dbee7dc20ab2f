//! Tells systemd how the bridge is doing. Windows' service wrappers watch the process alone.

use std::convert::Infallible;
use std::sync::Arc;

use crate::hub::Hub;

pub enum State<'a> {
    /// With a line for `systemctl status`.
    Ready(&'a str),
    Reloading,
    Alive,
    Stopping,
}

/// Feeds the watchdog for as long as the drivers' threads run and no device is locked up.
pub async fn keep_alive(hub: Arc<Hub>) -> Infallible {
    let Some(limit) = system::watchdog() else { return std::future::pending().await };
    loop {
        let hub = hub.clone();
        if tokio::spawn(async move { hub.devices().iter().for_each(|device| drop(device.table())) }).await.is_ok() {
            report(State::Alive);
        }
        tokio::time::sleep(limit / 3).await;
    }
}

pub use system::report;

#[cfg(unix)]
mod system {
    use sd_notify::NotifyState;
    pub use sd_notify::watchdog_enabled as watchdog;

    use super::State;

    pub fn report(state: State) {
        let lines = match state {
            State::Ready(status) => vec![NotifyState::Ready, NotifyState::Status(status)],
            State::Reloading => [NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect(),
            State::Alive => vec![NotifyState::Watchdog],
            State::Stopping => vec![NotifyState::Stopping],
        };
        if let Err(error) = sd_notify::notify(&lines) {
            tracing::debug!("the service manager cannot be reached: {error}");
        }
    }
}

#[cfg(not(unix))]
mod system {
    pub fn watchdog() -> Option<std::time::Duration> {
        None
    }

    pub fn report(state: super::State) {
        if let super::State::Ready(status) = state {
            tracing::debug!("{status}");
        }
    }
}
