//! Keeps up with the device: polls and the event stream.

use std::convert::Infallible;
use std::time::Duration;

use fieldbridge_codec::Decode;
use fieldbridge_codec::alcobarrier::{Item, Request, StreamDecoder};
use tokio::time::{Instant, sleep};
use tracing::debug;

use super::Breathalyser;
use super::status::Report;
use super::tracker::{Mark, Tracker};
use crate::drivers::fault::RequestError;
use crate::drivers::http::Reply;
use crate::drivers::{Fault, within};
use crate::net::Backoff;

/// The module pays for a record of changes with its own memory.
const LONGEST_RECORDING: Duration = Duration::from_mins(5);
const MAX_RECORDS: usize = 10_000;
/// No change tells that a block was unplugged, so the whole status is read this often beside the changes.
const WHOLE_STATUS_PERIOD: Duration = Duration::from_secs(3);
/// How far the stream may lag behind a poll before it is taken for dead.
const STREAM_LAG: Duration = Duration::from_secs(1);
const LONGEST_STREAM_PAUSE: Duration = Duration::from_secs(30);

/// What one poll leaves for the next.
#[derive(Default)]
pub struct Polling {
    recording: Option<Recording>,
}

/// The changes that the module is keeping for us.
struct Recording {
    id: u32,
    asked: Mark,
    expiry: Instant,
    whole_status_due: Instant,
}

struct Answer {
    reports: Vec<Report>,
    record_id: Option<u32>,
}

impl Breathalyser {
    pub(super) async fn read_status(&self) -> Result<(), Fault> {
        let mut polling = self.polling.lock().await;
        let (asked, is_streaming) = self.track(|tracker| (tracker.mark(), tracker.is_streaming()));
        let (now, Polling { recording }) = (Instant::now(), &mut *polling);
        recording.take_if(|recording| !recording.asked.is_same_era(asked) || recording.expiry <= now);
        let keep = (self.timing.poll + self.timing.timeout).saturating_mul(3).min(LONGEST_RECORDING);
        let keep_seconds = u32::try_from(keep.as_secs() + 5).ok().filter(|_| !is_streaming);

        let mut whole = None;
        if recording.as_ref().is_some_and(|recording| recording.whole_status_due <= now) {
            whole = Some(self.ask_status(None, None).await?.reports);
        }
        let whole_status_due = match recording {
            Some(recording) if whole.is_none() => recording.whole_status_due,
            _ => now + WHOLE_STATUS_PERIOD,
        };
        // An id serves once, even if the answer is lost.
        let since = recording.take().map(|recording| recording.id);
        let mut answer = self.ask_status(since, keep_seconds).await;
        if since.is_some() && matches!(answer, Err(RequestError::Refused(_))) {
            answer = self.ask_status(None, keep_seconds).await;
        }
        if keep_seconds.is_some() && matches!(answer, Err(RequestError::Refused(_))) {
            answer = self.ask_status(None, None).await;
        }
        let Answer { reports, record_id } = answer?;
        *recording =
            record_id.filter(|_| !is_streaming).map(|id| Recording { id, asked, expiry: now + keep, whole_status_due });

        // The whole status has a sure place among the changes only if there are none.
        let reports = whole.filter(|_| reports.is_empty()).unwrap_or(reports);
        let is_late = self.punctuality.lock().is_answer_late(Instant::now());
        self.track(|tracker| {
            tracker.polled(asked, &reports, is_late);
            match tracker.doubt() {
                Some(_) => self.stream_doubted.notify_one(),
                None => self.punctuality.lock().confirm(now),
            }
        });
        Ok(())
    }

    async fn ask_status(&self, since: Option<u32>, keep_seconds: Option<u32>) -> Result<Answer, RequestError> {
        let question = || self.ask_status_once(since, keep_seconds);
        // Changes are told only once, so the question for them is never dropped.
        if since.is_some() { question().await } else { self.giving_way(question).await }
    }

    async fn ask_status_once(&self, since: Option<u32>, keep_seconds: Option<u32>) -> Result<Answer, RequestError> {
        let (mut reports, mut record_id, mut is_foreign) = (Vec::new(), None, false);
        let take = |item: Item<'_>| match (item, Report::of(&item)) {
            (Item::RecordId { id }, _) => record_id = Some(id),
            (_, Some(report)) if reports.len() < MAX_RECORDS => reports.push(report),
            (Item::Status(_) | Item::Change(_) | Item::Record(_), _) => is_foreign = true,
            _ => {}
        };
        let decoder = self.link.ask(&Request::status(since, keep_seconds), take).await?;
        let is_whole = reports.iter().any(|report| report.is_whole);
        if !is_foreign && (is_whole || (since.is_some() && decoder.has_records())) {
            return Ok(Answer { reports, record_id });
        }
        let fault = Fault::new("the reply to getStat is not a status: check `kind` and `address`");
        // A module that has no changes to give for an id may still give its whole status.
        Err(if since.is_some() { RequestError::Refused(fault) } else { RequestError::Broken(fault) })
    }

    pub(super) async fn poll_when_wanted(&self) -> Infallible {
        loop {
            self.poll_wanted.notified().await;
            if let Err(fault) = self.read_status().await {
                debug!("a poll out of turn failed: {fault}");
            }
        }
    }

    /// Whether the device is online is for the polls to say: they carry on whatever becomes of the stream.
    pub(super) async fn keep_streaming(&self) -> Infallible {
        let mut backoff = Backoff::up_to(LONGEST_STREAM_PAUSE);
        loop {
            let since = Instant::now();
            let Err(failure) = tokio::select! {
                ended = self.stream() => ended,
                () = self.stream_falls_behind() => Err(Fault::new("it has missed a change").into()),
            };
            debug!("polling, for want of the event stream: {failure}");
            let was_streaming = self.track(|tracker| tracker.is_streaming());
            if was_streaming {
                self.track(Tracker::stream_closed);
                self.poll_wanted.notify_one();
            }
            let pause = backoff.after(if was_streaming { since.elapsed() } else { Duration::ZERO });
            sleep(if matches!(failure, RequestError::Refused(_)) { LONGEST_STREAM_PAUSE } else { pause }).await;
            // The stream will begin at the present, so the changes that were kept until now are fetched first.
            let _ = self.read_status().await;
        }
    }

    async fn stream(&self) -> Result<Infallible, RequestError> {
        let (mut decoder, mut asked) = (StreamDecoder::new(), Some(self.track(|tracker| tracker.mark())));
        let opening = async {
            let mut reply = match self.link.open_stream().await {
                Ok(reply) => reply,
                Err(failure) => return Ok(Err(failure)),
            };
            while asked.is_some() {
                self.read_events(&mut reply, &mut decoder, &mut asked).await?;
            }
            Ok(Ok(reply))
        };
        let mut reply = within(self.timing.timeout, opening).await??;
        loop {
            self.read_events(&mut reply, &mut decoder, &mut asked).await?;
        }
    }

    /// Reads one piece of the stream. Its first message takes `asked`.
    async fn read_events(
        &self,
        reply: &mut Reply,
        decoder: &mut StreamDecoder,
        asked: &mut Option<Mark>,
    ) -> Result<(), Fault> {
        let piece = reply.piece().await?.ok_or_else(|| Fault::new("the device has ended it"))?;
        let mut is_followed = true;
        decoder.feed(&piece, |item| {
            let Some(report) = Report::of(&item).filter(|_| is_followed) else { return };
            self.track(|tracker| match asked.take() {
                Some(asked) => {
                    let is_late = self.punctuality.lock().is_answer_late(Instant::now());
                    is_followed = tracker.stream_opened(asked, &report, is_late);
                }
                None => tracker.streamed(&report, self.is_push_late()),
            });
        })?;
        if is_followed { Ok(()) } else { Err(Fault::new("it did not begin with the present status")) }
    }

    pub(super) fn is_push_late(&self) -> bool {
        self.punctuality.lock().is_push_late(self.timing.poll, Instant::now())
    }

    /// A dead stream is as silent as a quiet one. It gives itself away by not telling what a poll has seen.
    async fn stream_falls_behind(&self) {
        let doubt = || self.track(|tracker| tracker.doubt());
        loop {
            self.stream_doubted.notified().await;
            let raised = doubt();
            sleep(STREAM_LAG).await;
            if raised.is_some() && doubt() == raised {
                return;
            }
        }
    }
}
