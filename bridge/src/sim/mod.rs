//! Simulated devices, for the demo, the tests and the benchmarks.
//!
//! They are written from the manuals and share no code with the codec, so each is a check on the other.
//!
//! Every device is a [`Handle`] named `Simulator`. `new` makes a static one, `serve` puts it on a socket until that
//! future is dropped, and `state()` lets a test read and change all of it. In every state, `wire` holds the [`Faults`]
//! and the connection limit, `clock` is the device's [`Clock`], and `complaints` lists what clients did against the
//! manual. Never hold the guard across an `await`.

pub mod alcobarrier;
mod handle;
mod http;
pub mod ipgate;
mod tls;
pub mod uvp280;
mod wire;
pub mod xmlda;

pub use handle::Handle;
use jiff::{SignedDuration, Timestamp, civil::DateTime, tz::TimeZone};
pub use tls::Certificates;
pub use wire::{Fault, Faults, Wire};

/// A device's clock, which runs with this machine's.
#[derive(Debug, Clone)]
pub struct Clock {
    /// The zone of the local times on the wire.
    pub zone: TimeZone,
    /// How far it is ahead of this machine's clock.
    pub skew: SignedDuration,
}

impl Default for Clock {
    fn default() -> Self {
        Self::new(TimeZone::UTC)
    }
}

impl Clock {
    fn new(zone: TimeZone) -> Self {
        Self { zone, skew: SignedDuration::ZERO }
    }

    /// The current time by this clock.
    pub fn now(&self) -> Timestamp {
        let now = Timestamp::now();
        now.checked_add(self.skew).unwrap_or(now)
    }

    /// Sets the clock, which runs on from there.
    pub fn set(&mut self, time: Timestamp) {
        self.skew = time.duration_since(Timestamp::now());
    }

    fn local(&self, time: Timestamp) -> DateTime {
        self.zone.to_datetime(time)
    }

    fn local_now(&self) -> DateTime {
        self.local(self.now())
    }

    fn instant(&self, local: DateTime) -> Option<Timestamp> {
        self.zone.to_timestamp(local).ok()
    }
}

/// Appends to a list that keeps at least its newest 10,000 entries, so that a device can run for days.
fn remember<T>(list: &mut Vec<T>, entry: T) {
    const KEPT: usize = 10_000;
    if list.len() >= 2 * KEPT {
        list.drain(..KEPT);
    }
    list.push(entry);
}

/// One step of a random walk that stays within a few percent of `nominal`.
fn wander(value: f64, nominal: f64, random: &mut fastrand::Rng) -> f64 {
    value + (nominal - value) * 0.05 + nominal * (random.f64() - 0.5) * 0.01
}
