//! The I/O around the [`StatusMachine`]: polls, the event stream, and the machine's actions.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::Decode;
use fieldbridge_codec::alcobarrier::StreamDecoder;
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};
use tracing::debug;

use super::link::LinkResult;
use super::machine::{Action, Report, Sequence, StatusMachine};
use super::sockets::StreamLease;
use super::{Context, events, points::Points, tasks::Task};
use crate::drivers::fault::{Fault, RequestError};
use crate::drivers::http::Reply;
use crate::drivers::within;
use crate::hub::{Batch, Records};
use crate::model::{Event, Moment};
use crate::net::Backoff;

const TICK: Duration = Duration::from_millis(200);
const MAX_STREAM_PAUSE: Duration = Duration::from_secs(30);

pub struct StatusSync {
    cx: Arc<Context>,
    state: Mutex<State>,
    /// Held during a poll, so that replies are applied in the order of the requests. Holds the last failure.
    poll_lock: tokio::sync::Mutex<Option<(Instant, Fault)>>,
    poll_wanted: Notify,
    stream_deadline_set: Notify,
}

struct State {
    machine: StatusMachine,
    points: Points,
    event_count: u64,
}

impl StatusSync {
    pub fn new(cx: Arc<Context>) -> Self {
        let machine = StatusMachine::new(cx.timing.timeout);
        Self {
            cx,
            state: Mutex::new(State { machine, points: Points::default(), event_count: 0 }),
            poll_lock: tokio::sync::Mutex::new(None),
            poll_wanted: Notify::new(),
            stream_deadline_set: Notify::new(),
        }
    }

    /// Gives the machine an input, and performs its actions under the same lock, so that they keep their order.
    pub fn drive<R>(&self, input: impl FnOnce(&mut StatusMachine, Moment) -> R) -> R {
        let State { machine, points, event_count } = &mut *self.state.lock();
        let output = input(machine, self.cx.device.clock().now());
        let name = self.cx.device.name();
        let mut emit = |event: &dyn Fn(u64) -> Event, since: Option<Moment>| {
            *event_count += 1;
            let event = Event { since, ..event(*event_count) };
            let is_late = since.is_none() || event.is_late(self.cx.device.clock().now());
            drop(self.cx.device.record(Records::of_events(vec![event.late(is_late)])));
            self.cx.tasks.log.trigger();
        };
        let mut actions = machine.take_actions().peekable();
        while let Some(action) = actions.next() {
            match action {
                Action::Outcome(outcome) => points.publish_outcome(&mut self.cx.device.batch(), outcome),
                Action::Status(status) => {
                    // In one batch, so that a new `test/outcome` point does not go out as `waiting` first.
                    let mut batch = self.cx.device.batch();
                    points.publish(&mut batch, &status);
                    if let Some(Action::Outcome(outcome)) = actions.next_if(|next| matches!(next, Action::Outcome(_))) {
                        points.publish_outcome(&mut batch, outcome);
                    }
                }
                Action::Result(result) => points.publish_result(&mut self.cx.device.batch(), result),
                Action::Test { ending, result, since } => emit(&|n| events::test(name, n, ending, &result), since),
                Action::Swipe { card, time, since } => emit(&|n| events::card(name, n, card, time), since),
                Action::BlocksChanged => self.cx.tasks.metadata().into_iter().for_each(Task::trigger),
                Action::Poll => self.poll_wanted.notify_one(),
                Action::WatchStream => self.stream_deadline_set.notify_one(),
            }
        }
        output
    }

    /// Publishes points that are not part of the status, unless the device has gone offline since they were read.
    pub fn publish(&self, write: impl FnOnce(&mut Batch)) {
        let state = self.state.lock();
        if state.machine.has_status() {
            write(&mut self.cx.device.batch());
        }
    }

    /// An extra poll. Only the supervisor's polls bring an offline device back.
    pub async fn poll_if_online(&self) -> Result<(), Fault> {
        if self.cx.device.status().is_online() { self.poll().await } else { Ok(()) }
    }

    /// A poll that waits for another shares its failure. Otherwise the extra polls would delay `offline`.
    pub async fn poll(&self) -> Result<(), Fault> {
        let wanted = Instant::now();
        let mut last_failure = self.poll_lock.lock().await;
        if let Some((_, fault)) = last_failure.as_ref().filter(|(failed, _)| *failed > wanted) {
            return Err(fault.clone());
        }
        self.request_status().await.inspect_err(|fault| *last_failure = Some((Instant::now(), fault.clone())))
    }

    async fn request_status(&self) -> Result<(), Fault> {
        let poll = self.drive(StatusMachine::begin_poll);
        let ask = |since, record_time| self.cx.link.ask_status(since, record_time, since.is_none() || poll.is_check);
        let full = if poll.needs_full_status { Some(ask(None, None).await?) } else { None };
        let since = self.drive(|machine, _| machine.take_record_id());
        let mut reply = ask(since, Some(poll.record_time)).await;
        if since.is_some() && matches!(reply, Err(RequestError::Refused(_))) {
            reply = ask(None, Some(poll.record_time)).await;
        }
        if matches!(reply, Err(RequestError::Refused(_))) {
            reply = ask(None, None).await;
        }
        let reply = reply?;
        self.drive(|machine, now| machine.end_poll(poll, full, reply, now));
        Ok(())
    }

    pub async fn poll_when_wanted(&self) -> Infallible {
        loop {
            self.poll_wanted.notified().await;
            if let Err(fault) = self.poll().await {
                debug!("an extra poll failed: {fault}");
            }
        }
    }

    pub async fn keep_ticking(&self) -> Infallible {
        loop {
            self.drive(StatusMachine::tick);
            sleep(TICK).await;
        }
    }

    /// A failure of the stream never takes the device offline: only the polls do that.
    pub async fn keep_streaming(&self) -> Infallible {
        let mut backoff = Backoff::up_to(MAX_STREAM_PAUSE);
        loop {
            let lease = self.cx.link.sockets.reserve_stream().await;
            // A new stream starts at the current status, so the recorded changes are fetched first.
            let _ = self.poll().await;
            let since = Instant::now();
            let Err(failure) = tokio::select! {
                biased;
                () = lease.revoked() => Err(Fault::new("the module may have no socket to spare for it").into()),
                ended = self.stream(&lease) => ended,
                () = self.stream_deadline() => Err(Fault::new("it may have missed a change").into()),
            };
            drop(lease);
            debug!("polling, since the event stream failed: {failure}");
            let was_streaming = self.drive(StatusMachine::end_stream);
            let pause = backoff.after(if was_streaming { since.elapsed() } else { Duration::ZERO });
            sleep(if matches!(failure, RequestError::Refused(_)) { MAX_STREAM_PAUSE } else { pause }).await;
        }
    }

    async fn stream(&self, lease: &StreamLease<'_>) -> LinkResult<Infallible> {
        let requested = self.drive(|machine, _| machine.begin_stream());
        let mut decoder = StreamDecoder::new();
        let opening = async {
            let mut reply = self.cx.link.open_stream(lease).await?;
            while !self.drive(|machine, _| machine.is_streaming()) {
                self.read_stream(&mut reply, &mut decoder, requested).await?;
            }
            Ok::<_, RequestError>(reply)
        };
        let mut reply = within(self.cx.timing.timeout, opening.map(Ok)).await??;
        loop {
            self.read_stream(&mut reply, &mut decoder, requested).await?;
        }
    }

    async fn read_stream(&self, reply: &mut Reply, decoder: &mut StreamDecoder, start: Sequence) -> Result<(), Fault> {
        let piece = reply.piece().await?.ok_or_else(|| Fault::new("the device has ended it"))?;
        let mut is_accepted = true;
        decoder.feed(&piece, |item| {
            if let Some(report) = Report::of(&item).filter(|_| is_accepted) {
                is_accepted = self.drive(|machine, now| machine.stream_report(start, &report, now));
            }
        })?;
        if is_accepted { Ok(()) } else { Err(Fault::new("it did not begin with the present status")) }
    }

    async fn stream_deadline(&self) {
        loop {
            match self.drive(|machine, _| machine.stream_deadline()) {
                Some(deadline) if deadline <= Instant::now() => return,
                Some(deadline) => sleep_until(deadline).await,
                None => self.stream_deadline_set.notified().await,
            }
        }
    }
}
