//! Schedules a driver's polls, decides when its device is offline, and runs its commands.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, sleep_until, timeout};
use tracing::{Instrument, debug, info, warn};

use super::unmatched::warn_of_unmatched;
use super::{Driver, Fault, Outcome};
use crate::hub::{CommandQueue, Device, PendingCommand, Rules, Status, Trace};
use crate::net::Backoff;

const FAILED_POLLS_TO_OFFLINE: u32 = 3;
/// A failed poll is retried this soon even if `poll` is long, because old values keep good quality meanwhile.
const RETRY: Duration = Duration::from_millis(500);
const MAX_BACKOFF: Duration = Duration::from_secs(30);
/// A command's result waits this long for the read-back, so that the sender usually sees the new value.
const READ_BACK_WAIT: Duration = Duration::from_secs(1);

/// The driver runs on for this long after a pause, to record the events that have waited in its sockets.
const DRAIN_AFTER_JUMP: Duration = Duration::from_millis(300);

/// Serves a device until it is dropped.
pub async fn supervise(device: Arc<Device>, driver: Arc<dyn Driver>, commands: CommandQueue, poll: Duration) {
    let span = tracing::error_span!("device", name = %device.name());
    let work = async {
        tokio::join!(
            restart_at_jumps(&device, &*driver, poll),
            serve_commands(&driver, commands),
            warn_of_unmatched(&device)
        )
    };
    device.trace().clone().over(work).instrument(span).await;
}

/// A long pause of the process or a step of the clock is an outage, after which every value is read and stamped anew.
async fn restart_at_jumps(device: &Arc<Device>, driver: &dyn Driver, poll: Duration) {
    let rules = device.rules();
    loop {
        let since = Instant::now();
        device.batch().begin_polling();
        let interrupted = async {
            let jump = device.clock().next_jump(since, |jump| rules.is_outage(jump)).await;
            sleep(DRAIN_AFTER_JUMP).await;
            jump
        };
        let jump = tokio::select! {
            never = keep_connected(device, driver, poll) => match never {},
            jump = interrupted => jump,
        };
        let cause = if Rules::is_step(&jump) {
            format!("this machine's clock was stepped by {:+.0} s", jump.step().as_secs_f64())
        } else {
            format!("the bridge did not run for {} s", jump.pause().as_secs())
        };
        warn!("{cause}, so the device is read anew");
        device.last_error().set(&cause);
        driver.reset();
        device.batch().set_status(Status::Offline(cause.into()));
    }
}

async fn keep_connected(device: &Arc<Device>, driver: &dyn Driver, poll: Duration) -> Infallible {
    let mut backoff = Backoff::up_to(MAX_BACKOFF);
    // Several causes may alternate during one outage. Each is logged once.
    let mut logged: Vec<Fault> = Vec::new();
    loop {
        let (fault, uptime) = match counted_poll(device, driver).await {
            Err(fault) => (fault, Duration::ZERO),
            Ok(()) => {
                device.batch().set_status(Status::Online);
                info!(points = device.table().entries().len(), "online");
                logged.clear();
                let since = Instant::now();
                let fault = tokio::select! {
                    fault = keep_polling(device, driver, poll) => fault,
                    fault = driver.run_background() => fault,
                };
                device.last_error().set(&fault);
                (fault, since.elapsed())
            }
        };
        driver.reset();
        device.batch().set_status(Status::Offline(fault.to_string().into()));
        if logged.len() < 3 && !logged.contains(&fault) {
            warn!("offline: {fault}");
            logged.push(fault);
        } else {
            debug!("still offline: {fault}");
        }
        let _ = timeout(backoff.after(uptime), driver.wait_for_dial_in()).await;
    }
}

async fn counted_poll(device: &Arc<Device>, driver: &dyn Driver) -> Result<(), Fault> {
    let began = Instant::now();
    let polled = driver.poll().await;
    match &polled {
        Ok(()) => device.batch().end_poll(),
        Err(fault) => device.last_error().set(fault),
    }
    // The poll of a device that uploads reads nothing.
    let read_at = (polled.is_ok() && !device.takes_uploads()).then(|| device.clock().now().wall);
    let mut stats = device.stats();
    stats.last_read = read_at.or(stats.last_read);
    stats.polls += 1;
    stats.failed_polls += u64::from(polled.is_err());
    stats.poll_time += began.elapsed();
    polled
}

async fn keep_polling(device: &Arc<Device>, driver: &dyn Driver, poll: Duration) -> Fault {
    let (mut due, mut failures) = (Instant::now() + poll, 0);
    loop {
        sleep_until(due).await;
        match counted_poll(device, driver).await {
            // Missed polls are skipped.
            Ok(()) => (due, failures) = ((due + poll).max(Instant::now()), 0),
            Err(fault) if failures + 1 == FAILED_POLLS_TO_OFFLINE => return fault,
            Err(fault) => {
                debug!("a poll failed: {fault}");
                (due, failures) = (Instant::now() + poll.min(RETRY), failures + 1);
            }
        }
    }
}

async fn serve_commands(driver: &Arc<dyn Driver>, mut commands: CommandQueue) {
    let mut running = JoinSet::new();
    while let Some(command) = commands.recv().await {
        while running.try_join_next().is_some() {}
        let outcome = match command.check_sendable() {
            Ok(()) => driver.clone().execute(&command).await,
            Err(error) => Err(error),
        };
        let result = match outcome {
            Ok(Outcome::Done(fields)) => Ok(fields),
            Err(error) => Err(error),
            Ok(Outcome::Later(result)) => {
                running.spawn(Trace::inherited(async move { command.answer_with(result.await) }).in_current_span());
                continue;
            }
        };
        // Also after an error or a timeout: the command may still have taken effect.
        if command.was_sent() {
            let _ = timeout(READ_BACK_WAIT, start_read_back(driver.clone(), &command, &mut running)).await;
        }
        command.answer(result);
    }
}

fn start_read_back(
    driver: Arc<dyn Driver>,
    command: &PendingCommand,
    running: &mut JoinSet<()>,
) -> oneshot::Receiver<()> {
    let (action, (done, is_done)) = (command.action().clone(), oneshot::channel());
    let read_back = async move {
        if let Err(fault) = driver.read_back(&action).await {
            debug!("a read-back failed: {fault}");
        }
        let _ = done.send(());
    };
    running.spawn(Trace::inherited(read_back).in_current_span());
    is_done
}

#[cfg(test)]
mod tests {
    use parking_lot::Mutex;

    use super::*;
    use crate::hub::{Hub, Profile};

    /// Answers the polls that its script marks with `+`, and notes when each came and what the status was.
    struct Scripted {
        device: Arc<Device>,
        script: &'static str,
        polls: Mutex<Vec<(Instant, bool)>>,
    }

    #[async_trait::async_trait]
    impl Driver for Scripted {
        async fn poll(&self) -> Result<(), Fault> {
            let mut polls = self.polls.lock();
            let answers = self.script.as_bytes().get(polls.len()) == Some(&b'+');
            polls.push((Instant::now(), self.device.status().is_online()));
            if answers { Ok(()) } else { Err(Fault::new("silent")) }
        }

        fn reset(&self) {}
    }

    async fn polls(script: &'static str, poll: Duration, run_for: Duration) -> Vec<(Instant, bool)> {
        let rules = Rules { timeout: poll, ..Rules::default() };
        let (device, commands) =
            Hub::default().add("meter", Profile { model: "", methods: &[], events: &[], secrets: &[] }, rules);
        let driver = Arc::new(Scripted { device: device.clone(), script, polls: Mutex::default() });
        let _ = timeout(run_for, supervise(device, driver.clone(), commands, poll)).await;
        driver.polls.lock().clone()
    }

    #[tokio::test(start_paused = true)]
    async fn three_failed_polls_in_a_row_are_offline_and_two_are_not() {
        let polls = polls("+--+---+", Duration::from_secs(1), Duration::from_secs(60)).await;
        let online: String = polls[..9].iter().map(|&(_, online)| if online { 'y' } else { 'n' }).collect();
        assert_eq!(online, "nyyyyyyny");
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_poll_does_not_slow_the_retries_which_back_off_to_thirty_seconds() {
        let polls = polls("+", Duration::from_hours(1), Duration::from_mins(70)).await;
        let pauses: Vec<_> = polls.windows(2).map(|pair| pair[1].0 - pair[0].0).collect();
        assert_eq!(pauses[..3], [Duration::from_hours(1), RETRY, RETRY]);
        assert!(pauses[3] < RETRY && pauses[3..].iter().all(|&pause| pause <= MAX_BACKOFF));
        assert!(pauses[pauses.len() - 1] > MAX_BACKOFF / 2);
    }
}
