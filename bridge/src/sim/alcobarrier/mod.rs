//! An Alcobarrier breathalyser with its BC-01 block and Ethernet module.
//!
//! A test plays the visitor: [`State::swipe`], then [`State::breath_test`] for a whole test, or [`State::step`] and
//! [`State::finish`] to take one state by state, as after a client's `startTest`. [`State::set`] changes anything
//! else in the status, and [`State::unplug`] removes a block. All of these reach `/stat` and `getStat`, whereas a
//! direct change to `status` is one that the module fails to announce. The event memory is `memory`.

mod commands;
mod device;
mod memory;
mod server;
mod tls;

use std::{sync::Arc, time::Duration};

pub use device::{Block, Quirks, State};
use jiff::{SignedDuration, tz::TimeZone};
pub use memory::Memory;
use parking_lot::{Mutex, MutexGuard};
pub use tls::Certificates;
use tokio::{net::TcpListener, time::sleep};
use tokio_rustls::TlsAcceptor;

use super::{
    Wire, remember,
    wire::{self, Device},
};

/// A handle to one breathalyser.
#[derive(Debug, Clone)]
pub struct Simulator(Arc<Mutex<State>>);

impl Simulator {
    /// A device on standby, with one record in its memory: that it was switched on.
    pub fn new(zone: TimeZone) -> Self {
        Self(Arc::new(Mutex::new(State::new(zone))))
    }

    /// The device's state, to read or change.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    /// Answers clients over HTTP. Dropping the future closes every connection.
    pub async fn serve(self, listener: TcpListener) {
        wire::accept(self, listener, Self::converse).await;
    }

    /// Answers clients over HTTPS, with a configuration from [`Certificates::server`].
    pub async fn serve_tls(self, listener: TcpListener, config: Arc<rustls::ServerConfig>) {
        let session = |device: Self, stream| {
            let handshake = TlsAcceptor::from(config.clone()).accept(stream);
            async move { device.converse(handshake.await?).await }
        };
        wire::accept(self, listener, session).await;
    }

    /// Gives the memory a past: a visitor in each hour of the last two days.
    fn fill_memory(&self) {
        let mut state = self.state();
        state.memory.clear();
        for hours in (1..=48_u8).rev() {
            state.clock.skew = SignedDuration::from_hours(-i64::from(hours));
            state.swipe(4_100_200 + u64::from(hours % 30));
            state.breath_test(if hours % 11 == 0 { 0.34 } else { 0.0 });
        }
        state.clock.skew = SignedDuration::ZERO;
    }

    /// Plays out every test that is started, and now and then has somebody come by, swipe a card and blow.
    pub async fn animate(self) {
        let mut random = fastrand::Rng::with_seed(62);
        let mut seconds_to_visitor = 8;
        loop {
            sleep(Duration::from_secs(1)).await;
            let mut state = self.state();
            match state.phase() {
                Some((4, _)) if seconds_to_visitor > 0 => seconds_to_visitor -= 1,
                Some((4, _)) => {
                    seconds_to_visitor = random.u8(15..35);
                    state.swipe(random.u64(4_100_200..4_100_230));
                    state.step(5, Some(0));
                }
                Some((5, Some(0))) => state.step(5, Some(1)),
                Some((5, Some(1))) => state.step(5, Some(3)),
                Some((5, _)) => {
                    let hundredths = if random.u8(..5) == 4 { random.u8(18..70) } else { random.u8(..4) };
                    state.finish(f64::from(hundredths) / 100.0);
                }
                Some((code @ 6..=9, _)) => {
                    // IN1 is the turnstile, which turns for those who pass.
                    state.set("IN1", if code == 6 { "On" } else { "Off" });
                    state.step(4, None);
                    continue;
                }
                _ => {}
            }
            state.set("IN1", "Off");
        }
    }
}

impl Device for Simulator {
    fn wire<R>(&self, with: impl FnOnce(&mut Wire) -> R) -> R {
        with(&mut self.state().wire)
    }

    fn complain(&self, complaint: String) {
        remember(&mut self.state().complaints, complaint);
    }
}

/// Serves a lively breathalyser in this machine's time zone.
pub async fn run_lively(listener: TcpListener) {
    let simulator = Simulator::new(TimeZone::system());
    simulator.fill_memory();
    tokio::join!(simulator.clone().animate(), simulator.serve(listener));
}
