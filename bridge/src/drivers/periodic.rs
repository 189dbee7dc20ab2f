//! The schedule, retries and failure log of one periodic task of a driver.

use std::fmt::Display;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use jiff::SignedDuration;
use tokio::time::Instant;
use tracing::{debug, info, warn};

use crate::hub::{Device, LastError, TaskState};
use crate::net::Backoff;

/// A task's log lines. An empty one is not logged. A failure's cause is added after a colon.
#[derive(Default)]
pub struct LogLines {
    /// A warning, for the first failure in a row.
    pub failed: String,
    /// At debug level, for each failure that gets no warning.
    pub failed_again: String,
    pub recovered: String,
}

/// A task is pending (due at once, as a new one is), idle until its next run, or failed and backing off.
///
/// This type runs nothing: its owner runs the task when it is due, and reports each result.
/// A result replaces a [`Self::demand`] made during that run. The task is in the device's metrics until it is dropped.
pub struct Periodic {
    /// `None` while the task is pending.
    due: Option<Instant>,
    failures: u32,
    backoff: Backoff,
    max_backoff: Duration,
    log: LogLines,
    name: String,
    /// Read by the API and the metrics.
    state: Arc<TaskState>,
    last_error: LastError,
}

impl Periodic {
    /// `name` is the `task` label in the metrics, unique within the device.
    pub fn new(device: &Device, name: &str, max_backoff: Duration, log: LogLines) -> Self {
        let state = Arc::default();
        device.stats().tasks.insert(name.into(), Arc::downgrade(&state));
        Self {
            due: None,
            failures: 0,
            backoff: Backoff::up_to(max_backoff),
            max_backoff,
            log,
            name: name.into(),
            state,
            last_error: device.last_error().clone(),
        }
    }

    /// The time left until the next run: zero if the task is due.
    pub fn due_in(&self, now: Instant) -> Duration {
        self.due.map_or(Duration::ZERO, |due| due.saturating_duration_since(now))
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.due_in(now).is_zero()
    }

    pub fn is_pending(&self) -> bool {
        self.due.is_none()
    }

    /// Failures since the last success.
    pub fn failures(&self) -> u32 {
        self.failures
    }

    /// Says how much of the device's past the task has still to recover. A negative span is none.
    pub fn set_backlog(&self, span: SignedDuration) {
        self.state.backlog.store(span.as_secs().try_into().unwrap_or(0), Relaxed);
    }

    /// Makes the task due at once.
    pub fn demand(&mut self) {
        self.due = None;
    }

    pub fn schedule(&mut self, due: Instant) {
        self.due = Some(due);
    }

    /// Schedules the next run after a pause that grows until [`Self::succeed`].
    pub fn back_off(&mut self, now: Instant) {
        self.due = Some(now + self.backoff.after(Duration::ZERO));
    }

    pub fn succeed(&mut self, now: Instant, period: Duration) {
        self.record_success();
        self.backoff = Backoff::up_to(self.max_backoff);
        self.schedule(now + period);
    }

    /// Ends a series of failures. The schedule stays as it is.
    pub fn record_success(&mut self) {
        self.state.is_failing.store(false, Relaxed);
        if std::mem::take(&mut self.failures) > 0 && !self.log.recovered.is_empty() {
            info!("{}", self.log.recovered);
        }
    }

    /// Counts and logs a failure. The schedule stays as it is: follow with [`Self::back_off`] or [`Self::schedule`].
    pub fn record_failure(&mut self, cause: impl Display) {
        self.record_failure_with(cause, true);
    }

    /// `may_warn` is false if a related task has already warned of the same fault.
    pub fn record_failure_with(&mut self, cause: impl Display, may_warn: bool) {
        let LogLines { failed, failed_again, .. } = &self.log;
        if may_warn && self.failures == 0 && !failed.is_empty() {
            warn!("{failed}: {cause}");
        } else if !failed_again.is_empty() {
            debug!("{failed_again}: {cause}");
        }
        self.last_error.set(format_args!("{}: {cause}", self.name));
        self.failures = self.failures.saturating_add(1);
        self.state.is_failing.store(true, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Seek};

    use super::*;
    use crate::hub::{Hub, Profile, Rules};

    const PERIOD: Duration = Duration::from_secs(60);
    const MAX_BACKOFF: Duration = Duration::from_secs(8);

    fn device() -> Arc<Device> {
        let rules = Rules { timeout: PERIOD, ..Rules::default() };
        Hub::default().add("meter", Profile { model: "", methods: &[], events: &[], secrets: &[] }, rules).0
    }

    fn task(device: &Device) -> Periodic {
        let log = LogLines { failed: "failed".into(), failed_again: "again".into(), recovered: "recovered".into() };
        Periodic::new(device, "clock", MAX_BACKOFF, log)
    }

    fn logged(run: impl FnOnce()) -> Vec<String> {
        let mut file = tempfile::tempfile().unwrap();
        let format = tracing_subscriber::fmt().without_time().with_target(false).with_ansi(false);
        let subscriber = format.with_max_level(tracing::Level::DEBUG).with_writer(file.try_clone().unwrap()).finish();
        tracing::subscriber::with_default(subscriber, run);
        let mut text = String::new();
        file.rewind().unwrap();
        file.read_to_string(&mut text).unwrap();
        text.lines().map(|line| line.trim().into()).collect()
    }

    #[test]
    fn a_task_is_due_at_first_then_after_its_period_or_on_demand() {
        let now = Instant::now();
        let mut task = task(&device());
        assert!(task.is_pending() && task.is_due(now));
        task.succeed(now, PERIOD);
        assert_eq!(task.due_in(now), PERIOD);
        assert!(!task.is_due(now + PERIOD / 2) && task.is_due(now + PERIOD) && !task.is_pending());
        task.demand();
        assert!(task.is_pending() && task.is_due(now));
    }

    #[test]
    fn the_back_off_grows_to_its_limit_and_a_success_resets_it() {
        let now = Instant::now();
        let mut task = task(&device());
        let pause = |task: &mut Periodic| {
            task.back_off(now);
            task.due_in(now)
        };
        let pauses: Vec<_> = (0..12).map(|_| pause(&mut task)).collect();
        assert!(!pauses[0].is_zero() && pauses[0] < pauses[1] && pauses[1] < pauses[2]);
        assert!(pauses[11] > MAX_BACKOFF / 2 && pauses[11] <= MAX_BACKOFF);
        task.succeed(now, PERIOD);
        assert!(pause(&mut task) < pauses[1]);
    }

    #[test]
    fn a_series_of_failures_gets_one_warning_and_one_recovery() {
        let mut task = task(&device());
        let mut silent = Periodic::new(&device(), "tree", MAX_BACKOFF, LogLines::default());
        let lines = logged(|| {
            task.record_success();
            task.record_failure("a");
            task.record_failure("b");
            assert_eq!(task.failures(), 2);
            task.record_success();
            task.record_success();
            task.record_failure_with("c", false);
            silent.record_failure("d");
            silent.record_success();
        });
        assert_eq!(lines, ["WARN failed: a", "DEBUG again: b", "INFO recovered", "DEBUG again: c"]);
    }

    #[test]
    fn the_device_shows_the_last_failure_and_the_largest_backlog_of_its_living_tasks() {
        let device = device();
        let mut clock = task(&device);
        let archive = Periodic::new(&device, "archive", MAX_BACKOFF, LogLines::default());
        clock.record_failure("refused");
        clock.record_success();
        assert_eq!(&*device.last_error().get().unwrap().1, "clock: refused");
        clock.set_backlog(SignedDuration::from_secs(-5));
        archive.set_backlog(SignedDuration::from_secs(60));
        assert_eq!(device.stats().backlog(), PERIOD);
        drop(archive);
        assert!(device.stats().backlog().is_zero());
    }

    #[test]
    fn the_stats_show_the_newest_task_of_a_name_while_it_lives() {
        let device = device();
        let shown =
            || device.stats().task_states().map(|(name, failing)| format!("{name} {failing}")).collect::<Vec<_>>();
        let replaced = task(&device);
        let mut task = task(&device);
        drop(replaced);
        assert_eq!(shown(), ["clock false"]);
        task.record_failure("a");
        assert_eq!(shown(), ["clock true"]);
        task.record_success();
        assert_eq!(shown(), ["clock false"]);
        drop(task);
        assert!(shown().is_empty());
    }
}
