//! Reads the end of the event log from a gate that refuses a span that ends in its future.

use std::ops::Range;
use std::time::Duration;

use fieldbridge_codec::ipgate::{self as wire, EventFilter, Refusal, Request};
use jiff::civil::DateTime;
use tokio::time::Instant;

use super::entry::Entry;
use super::segment::Reader;
use crate::drivers::Fault;
use crate::drivers::ipgate::calendar::floor;
use crate::drivers::ipgate::error::{GateError, GateResult};

/// The refusal may have had another cause, so such a span is tried again after this time.
const RETRY_AFTER: Duration = Duration::from_hours(1);
/// The sizes of the `events-latest` requests that are tried in turn.
const QUANTITIES: [u32; 3] = [16, 256, wire::MAX_LATEST_EVENTS];

impl Reader<'_> {
    /// The entries of any span. `None` if it is too large.
    pub(super) async fn span(
        &mut self,
        span: &Range<DateTime>,
        is_known: impl Fn(&Entry) -> bool,
    ) -> GateResult<Option<Vec<Entry>>> {
        let (archive, all) = (self.archive, EventFilter::default());
        let present = archive.zone.to_datetime(floor(archive.clock.now().gate, 60));
        if span.end <= present {
            return self.events_archive(span, all).await;
        }
        let is_known_to_refuse = archive.future_refused.lock().is_some_and(|at| at.elapsed() < RETRY_AFTER);
        if !is_known_to_refuse {
            let request = Request::events_archive(span.start, span.end, all).map_err(Fault::new)?;
            match self.request_once(&request).await {
                Err(GateError::Refused { refusal: Refusal::BadRequest | Refusal::Other, .. }) => {}
                Err(GateError::BadReply(_)) => return self.request(request).await,
                result => return result,
            }
        }
        let mut entries = Vec::new();
        if span.start < present {
            let Some(past) = self.events_archive(&(span.start..present), all).await? else { return Ok(None) };
            entries.extend(past.into_iter().filter(|entry| entry.local < present));
        }
        let rest = span.start.max(present)..span.end;
        entries.extend(self.latest(rest.start, is_known).await?.into_iter().filter(|it| rest.contains(&it.local)));
        if !is_known_to_refuse {
            tracing::debug!("the gate refuses a span that ends in its future, so its latest events are asked for");
            *archive.future_refused.lock() = Some(Instant::now());
        }
        Ok(Some(entries))
    }

    /// The newest entries, back to `start` if possible. Any others are found once their minute has passed.
    async fn latest(&mut self, start: DateTime, is_known: impl Fn(&Entry) -> bool) -> GateResult<Vec<Entry>> {
        let mut latest = Vec::new();
        for quantity in QUANTITIES {
            let request = Request::events_latest(quantity).map_err(Fault::new)?;
            let Some(entries) = self.request(request).await? else { break };
            latest = entries;
            let is_all = latest.len() < quantity as usize;
            if is_all || latest.first().is_some_and(|oldest| oldest.local < start || is_known(oldest)) {
                break;
            }
        }
        Ok(latest)
    }
}
