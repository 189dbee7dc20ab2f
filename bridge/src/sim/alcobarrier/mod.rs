//! An Alcobarrier breathalyser with its BC-01 block and Ethernet module.
//!
//! A test plays the visitor: [`State::swipe`], then [`State::breath_test`] for a whole test, or [`State::step`] and
//! [`State::finish`] to take one state by state, as after a client's `startTest`. [`State::set`] changes anything
//! else in the status, and [`State::unplug`] removes a block. All of these reach `/stat` and `getStat`, whereas a
//! direct change to `status` is one that the module fails to announce. The event log is `memory`.

mod commands;
mod device;
mod memory;
mod server;

use std::{io, time::Duration};

pub use device::{Block, Quirks, State};
use jiff::{SignedDuration, tz::TimeZone};
pub use memory::Memory;
use tokio::time::sleep;

use super::{
    Wire,
    handle::{Device, Handle},
    wire::Connection,
};

/// A handle to one breathalyser.
pub type Simulator = Handle<State>;

impl Simulator {
    /// A device on standby, with one record in its event log: that it was switched on.
    pub fn new(zone: TimeZone) -> Self {
        Self::of(State::new(zone))
    }
}

impl Device for State {
    fn wire_and_complaints(&mut self) -> (&mut Wire, &mut Vec<String>) {
        (&mut self.wire, &mut self.complaints)
    }

    async fn converse(device: Simulator, connection: Connection<Self>) -> io::Result<()> {
        device.answer(connection).await
    }

    /// Its event log has a visitor for each hour of the last two days.
    fn for_demo(zone: TimeZone) -> Simulator {
        let mut state = Self::new(zone);
        state.memory.clear();
        for hours in (1..=48_u8).rev() {
            state.clock.skew = SignedDuration::from_hours(-i64::from(hours));
            state.swipe(4_100_200 + u64::from(hours % 30));
            state.breath_test(if hours % 11 == 0 { 0.34 } else { 0.0 });
        }
        state.clock.skew = SignedDuration::ZERO;
        Simulator::of(state)
    }

    /// Plays out every test that is started, and now and then has somebody come by, swipe a card and blow.
    async fn animate(device: Simulator) {
        let mut random = fastrand::Rng::with_seed(62);
        let mut seconds_to_visitor = 8;
        loop {
            sleep(Duration::from_secs(1)).await;
            let mut state = device.state();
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
                    state.rest();
                    continue;
                }
                _ => {}
            }
            state.set("IN1", "Off");
        }
    }
}
