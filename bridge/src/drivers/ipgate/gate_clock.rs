//! The gate's clock, by which its archive and its event log are read. The bridge's wall clock may be wrong, so between
//! two readings the gate's time runs on by monotonic time.

use std::sync::Arc;

use fieldbridge_codec::ipgate::{Item, Request};
use jiff::tz::{Offset, TimeZone};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::calendar::{MINUTE, SECOND};
use super::error::GateResult;
use super::link::Link;
use crate::drivers::clock::{self, ClockSample};
use crate::hub::Device;

/// The gate's clock is read to the second, so two estimates of one moment may differ by this much.
pub const CLOCK_TOLERANCE: SignedDuration = SignedDuration::from_secs(3);

/// One moment by each of the clocks.
#[derive(Debug, Clone, Copy)]
pub struct GateMoment {
    /// A lower bound.
    pub gate: Timestamp,
    pub wall: Timestamp,
    /// `None` for a moment from a cursor.
    pub instant: Option<Instant>,
}

/// More than any wrong zone makes.
const FAR_BEHIND: SignedDuration = SignedDuration::from_hours(48);

impl GateMoment {
    /// Gate clock minus bridge clock.
    pub fn offset(self) -> SignedDuration {
        self.gate.duration_since(self.wall)
    }

    /// The time since `earlier`, by the gate's clock unless that has plainly been set meanwhile.
    pub fn since(self, earlier: Self) -> SignedDuration {
        let by_gate = self.gate.duration_since(earlier.gate);
        let by_wall = self.wall.duration_since(earlier.wall).max(SignedDuration::ZERO);
        let monotonic = self.instant.zip(earlier.instant).and_then(|(now, then)| (now - then).try_into().ok());
        // Monotonic time stops while the host sleeps. The wall clock then confirms the gate's.
        let is_plausible = |monotonic: SignedDuration| {
            (monotonic - CLOCK_TOLERANCE..monotonic.max(by_wall) + MINUTE).contains(&by_gate)
        };
        // Had our clock been that far ahead instead, it would have gone back since.
        let was_reset = earlier.offset() < -FAR_BEHIND && self.offset().abs() < FAR_BEHIND && self.wall >= earlier.wall;
        match monotonic {
            Some(monotonic) if !is_plausible(monotonic) => monotonic,
            None if by_gate < -CLOCK_TOLERANCE || was_reset => by_wall,
            _ => by_gate,
        }
    }
}

pub struct GateClock {
    device: Arc<Device>,
    zone: TimeZone,
    /// The time that the gate last showed, and when its reply came.
    reading: Mutex<Option<(Timestamp, Instant)>>,
}

impl GateClock {
    pub fn new(device: Arc<Device>, zone: TimeZone) -> Self {
        Self { device, zone, reading: Mutex::default() }
    }

    /// Until the gate has told its time, the bridge's stands in for it.
    pub fn now(&self) -> GateMoment {
        let now = self.device.clock().now();
        let run_on = |(shown, at): (Timestamp, Instant)| shown.checked_add(now.instant - at).ok();
        let gate = self.reading.lock().and_then(run_on).unwrap_or(now.wall);
        let gate = Timestamp::from_millisecond(gate.as_millisecond()).unwrap_or(gate);
        GateMoment { gate, wall: now.wall, instant: Some(now.instant) }
    }

    /// The best guess of true UTC. The gate's depends on `timezone`, so it serves only while the bridge's clock is unset.
    pub fn utc(&self) -> Timestamp {
        let now = self.device.clock().now();
        if now.is_set() { now.wall } else { self.now().gate }
    }

    /// Reads the gate's clock and sets `clock_offset`. `None` if the gate answers, but not with its time.
    pub async fn read(&self, link: &tokio::sync::Mutex<Link>) -> GateResult<Option<Timestamp>> {
        let mut link = link.lock().await;
        let asked = Instant::now();
        let mut local = None;
        let keep = |item: Item<'_>| {
            if let Item::ServerTime { time } = item {
                local = Some(time);
            }
        };
        link.request(&Request::test().encode(), keep).await?;
        let now = self.device.clock().now();
        let Some(shown) = local.and_then(|local| clock::nearest(&self.zone, local, self.now().gate)) else {
            return Ok(None);
        };
        *self.reading.lock() = Some((shown, now.instant));
        let sample = ClockSample { shown, resolution: SECOND, asked: now.wall_at(asked), answered: now.wall };
        sample.publish(&mut self.device.batch());
        Ok(Some(shown))
    }
}

/// How far a cursor's times must move to mean the same local times in `zone`. Zero unless `timezone` has been changed
/// since `time` was read with `utc_offset`, which is in seconds.
pub fn zone_correction(zone: &TimeZone, time: Timestamp, utc_offset: Option<i32>) -> SignedDuration {
    let old = utc_offset.and_then(|seconds| Offset::from_seconds(seconds).ok());
    let corrected =
        old.filter(|&old| old != zone.to_offset(time)).and_then(|old| zone.to_timestamp(old.to_datetime(time)).ok());
    corrected.map_or(SignedDuration::ZERO, |corrected| corrected.duration_since(time))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::drivers::ipgate::calendar::shift;

    #[test]
    fn the_length_of_an_outage_survives_a_step_of_either_clock() {
        let start = GateMoment {
            gate: "2027-01-01T00:00Z".parse().unwrap(),
            wall: "2027-01-01T00:07Z".parse().unwrap(),
            instant: Some(Instant::now()),
        };
        let since = |gate, wall, monotonic: Option<u64>| {
            let instant = start.instant.zip(monotonic).map(|(start, seconds)| start + Duration::from_secs(seconds));
            let [gate, wall] = [(start.gate, gate), (start.wall, wall)].map(|(time, by)| shift(time, SECOND * by));
            GateMoment { gate, wall, instant }.since(start).as_secs()
        };
        for wall in [20, 0, -1_790_000_000, 3620, 31_536_020] {
            assert_eq!([since(20, wall, None), since(20, wall, Some(21))], [20, 20], "{wall}");
        }
        assert_eq!(since(-1, 3600, None), -1, "a quick restart");
        assert_eq!(since(900, 900, Some(1)), 900, "the host has slept");
        assert_eq!([since(3620, 20, Some(20)), since(-3580, 0, Some(20)), since(-3580, 20, None)], [20; 3]);
    }

    #[test]
    fn only_another_zone_moves_a_cursor() {
        let berlin = TimeZone::get("Europe/Berlin").unwrap();
        let hours = |time: &str, offset| zone_correction(&berlin, time.parse().unwrap(), offset).as_hours();
        assert_eq!([hours("2026-10-25T00:30Z", Some(7200)), hours("2026-10-25T01:30Z", Some(3600))], [0, 0]);
        assert_eq!([Some(0), Some(6 * 3600), None].map(|offset| hours("2026-07-01T12:00Z", offset)), [-2, 4, 0]);
    }
}
