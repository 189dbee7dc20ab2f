//! The bridge's one clock. It is passed in from the hub, so a test can make it up.
//!
//! The wall clock may be wrong and may be stepped, and the process may be paused. So each reading has the monotonic
//! time too, and the clock notes every [`Jump`].

use std::collections::VecDeque;
use std::convert::Infallible;
use std::ops::Add;
use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

/// 2026-12-20, shortly before this release. A wall clock that shows less has not been set.
const RELEASE_DATE: Timestamp = Timestamp::constant(1_797_724_800, 0);
const HEARTBEAT: Duration = Duration::from_millis(250);
/// A shorter pause, or a smaller step, is not a jump.
const MIN_JUMP: Duration = Duration::from_secs(1);
const KEPT_JUMPS: usize = 64;

/// One reading of the clock.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Moment {
    pub instant: Instant,
    /// To the millisecond, as every time that the bridge publishes.
    pub wall: Timestamp,
}

impl Moment {
    /// The longer of the two clocks' answers: the monotonic one stops while the host sleeps, and the wall may be set back.
    pub fn since(self, earlier: Self) -> Duration {
        let by_wall = Duration::try_from(self.wall.duration_since(earlier.wall)).unwrap_or_default();
        self.instant.saturating_duration_since(earlier.instant).max(by_wall)
    }

    /// The wall time of an earlier moment as this reading would tell it, whatever steps came between.
    pub fn wall_at(self, earlier: Instant) -> Timestamp {
        whole_milliseconds(self.wall.checked_sub(self.instant.saturating_duration_since(earlier)).unwrap_or(self.wall))
    }

    /// False on a host with no battery clock, until its first time sync.
    pub fn is_set(self) -> bool {
        self.wall >= RELEASE_DATE
    }
}

impl Add<Duration> for Moment {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self { instant: self.instant + duration, wall: self.wall.checked_add(duration).unwrap_or(self.wall) }
    }
}

/// Between these two moments the process did not run, or the wall clock was stepped, or both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Jump {
    pub from: Moment,
    pub to: Moment,
}

impl Jump {
    /// For how long the process did not run.
    pub fn pause(&self) -> Duration {
        self.to.instant.saturating_duration_since(self.from.instant)
    }

    /// By how much the wall clock was put forward. On some systems a sleep of the host looks like this too.
    pub fn step(&self) -> SignedDuration {
        self.to.wall.duration_since(self.from.wall) - SignedDuration::try_from(self.pause()).unwrap_or_default()
    }
}

/// The default is the system's clock.
#[derive(Clone, Default)]
pub struct Clock(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// Of a made-up clock: one reading, from which it runs on with tokio's time.
    origin: Option<Mutex<Moment>>,
    history: Mutex<History>,
    jumped: Notify,
}

#[derive(Default)]
struct History {
    /// `None` unless [`Clock::heartbeat`] runs.
    last_beat: Option<Moment>,
    jumps: VecDeque<Jump>,
}

impl History {
    fn beat(&mut self, now: Moment) {
        self.last_beat = self.last_beat.filter(|last| last.instant > now.instant).or(Some(now));
    }
}

impl Clock {
    pub fn now(&self) -> Moment {
        let instant = Instant::now();
        let origin = self.0.origin.as_ref().map(|origin| *origin.lock());
        let wall = origin.map_or_else(Timestamp::now, |it| (it + instant.saturating_duration_since(it.instant)).wall);
        Moment { instant, wall: whole_milliseconds(wall) }
    }

    /// Watches for jumps. Run it on the drivers' runtime, so that a stall of that runtime counts as a pause.
    pub async fn heartbeat(self) -> Infallible {
        loop {
            // Read first: a pause that begins after the check must still be seen.
            let now = self.now();
            self.checked_history().beat(now);
            tokio::time::sleep(HEARTBEAT).await;
        }
    }

    /// The recent jumps that ended after `instant`, oldest first. It has even one that the heartbeat has yet to see.
    pub fn jumps_after(&self, instant: Instant) -> Vec<Jump> {
        self.checked_history().jumps.iter().filter(|jump| jump.to.instant > instant).copied().collect()
    }

    /// Waits for the first jump after `instant` that `is_wanted`.
    pub async fn next_jump(&self, instant: Instant, is_wanted: impl Fn(&Jump) -> bool) -> Jump {
        loop {
            let jumped = self.0.jumped.notified();
            match self.jumps_after(instant).into_iter().find(&is_wanted) {
                Some(jump) => return jump,
                None => jumped.await,
            }
        }
    }

    fn checked_history(&self) -> parking_lot::MutexGuard<'_, History> {
        let mut history = self.0.history.lock();
        let Some(from) = history.last_beat else { return history };
        let mut jump = Jump { from, to: self.now() };
        if jump.pause() > HEARTBEAT + MIN_JUMP || jump.step().unsigned_abs() > MIN_JUMP {
            // Another thread may ask during a stall of the heartbeat's. That is still one pause.
            jump.from = history.jumps.pop_back_if(|last| last.to == from).map_or(from, |last| last.from);
            if history.jumps.len() == KEPT_JUMPS {
                history.jumps.pop_front();
            }
            history.jumps.push_back(jump);
            history.last_beat = Some(jump.to);
            self.0.jumped.notify_waiters();
        }
        history
    }
}

#[cfg(test)]
impl Clock {
    /// Shows `time` now, and runs with tokio's time. With the heartbeat running, `tokio::time::advance` is a pause.
    pub fn made_up(time: &str) -> Self {
        let origin = Moment { instant: Instant::now(), wall: time.parse().unwrap() };
        Self(Arc::new(Shared { origin: Some(Mutex::new(origin)), ..Shared::default() }))
    }

    /// Puts the wall time of a made-up clock forward.
    pub fn step(&self, by: SignedDuration) {
        self.0.origin.as_ref().unwrap().lock().wall += by;
    }
}

fn whole_milliseconds(time: Timestamp) -> Timestamp {
    Timestamp::from_millisecond(time.as_millisecond()).unwrap_or(time)
}

#[cfg(test)]
mod tests {
    use tokio::time::{advance, sleep};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const HOUR: SignedDuration = SignedDuration::from_hours(1);

    #[tokio::test(start_paused = true)]
    async fn no_step_of_the_wall_clock_makes_anything_younger() {
        let clock = Clock::made_up("2027-01-01T00:00Z");
        let start = clock.now();
        sleep(7 * SECOND).await;
        clock.step(-HOUR);
        assert_eq!(clock.now().since(start), 7 * SECOND);
        assert_eq!(clock.now().wall_at(start.instant), start.wall - HOUR);
        clock.step(2 * HOUR);
        assert_eq!(clock.now().since(start), 3607 * SECOND);
    }

    #[tokio::test(start_paused = true)]
    async fn a_pause_and_a_step_are_each_seen_once_and_at_once() {
        let clock = Clock::made_up("1970-01-01T00:00Z");
        let start = clock.now();
        tokio::spawn(clock.clone().heartbeat());
        sleep(60 * SECOND).await;
        assert!(!start.is_set() && clock.jumps_after(start.instant).is_empty());

        clock.step(500_000 * HOUR);
        assert!(clock.now().is_set() && clock.jumps_after(start.instant).len() == 1);
        sleep(SECOND).await;
        advance(12 * SECOND).await;
        sleep(SECOND).await;
        let seen = |jump: &Jump| (jump.pause().as_secs(), jump.step().as_hours());
        assert_eq!(clock.jumps_after(start.instant).iter().map(seen).collect::<Vec<_>>(), [(0, 500_000), (12, 0)]);
        assert_eq!(seen(&clock.next_jump(start.instant, |jump| jump.pause() > SECOND).await), (12, 0));
    }
}
