//! Archive requests, and the checks on their replies.

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::international_unit;
use fieldbridge_codec::xmlio::{ARCHIVE_TIME_PER_DAY, Options, Pipe, Request, Value};
use jiff::SignedDuration;
use jiff::civil::DateTime;
use parking_lot::Mutex;
use tokio::sync::watch;

use super::cache::SumCache;
use super::grid::{Grid, MINUTE, Span};
use super::{Snapshot, points};
use crate::drivers::Fault;
use crate::drivers::uvp280::{link::Link, reply::Reply, reply::Row};
use crate::hub::{Batch, Device};
use crate::model::{Cadence, Point, Reading, Record, Unit, ValueType};

/// What any archive request may take beyond `timeout`.
const EXTRA_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest delay with which the device may write a period's last minute.
pub const MAX_WRITE_DELAY: SignedDuration = SignedDuration::from_mins(2);
/// Limits the search for gaps inside one period.
const MAX_SPLITS: usize = 64;

pub struct Reader {
    pub device: Arc<Device>,
    pub link: Arc<Link>,
    pub grid: Grid,
    pub format: Options,
    pub snapshot: watch::Receiver<Snapshot>,
    /// Only for clients: the follower always asks the device.
    pub cache: Mutex<SumCache>,
}

/// One pipe's minutes within a span, summed.
pub struct Sum {
    pub pipe: Pipe,
    pub span: Span,
    /// From the first minute on record to the last.
    pub covered: Option<Span>,
    /// The first record after the span, named by its start or by its end.
    pub next: Option<DateTime>,
    reply: Reply,
}

impl Sum {
    pub fn reaches_the_end(&self) -> bool {
        self.covered.as_ref().is_some_and(|covered| self.span.end.duration_since(covered.end) < MINUTE)
    }

    /// Whether the device has written all that it ever will for this span.
    pub fn is_final(&self, snapshot: &Snapshot) -> bool {
        let is_long_over = snapshot.has_own_clock && snapshot.clock.duration_since(self.span.end) >= MAX_WRITE_DELAY;
        self.reaches_the_end() || self.next.is_some() || is_long_over
    }

    pub fn text_bytes(&self) -> usize {
        self.reply.rows().flat_map(|row| [row.name, row.label, row.measure, row.text]).map(str::len).sum()
    }

    fn time_on_record(&self) -> Option<f64> {
        match self.reply.rows().find(|row| row.name.eq_ignore_ascii_case("Time"))?.value {
            Value::Number(seconds) | Value::Seconds(seconds) => Some(seconds),
            _ => None,
        }
    }
}

impl Reader {
    /// `None` once the driver is dropped: this task may run until its next `await`, while a new driver owns the points.
    pub fn batch(&self) -> Option<Batch<'_>> {
        Some(self.device.batch()).filter(|_| self.snapshot.has_changed().is_ok())
    }

    pub async fn sum(&self, pipe: Pipe, span: Span) -> Result<Sum, Fault> {
        let options = Options::COMMENT | Options::MEASURE | self.format;
        let request = self.link.prepare(&Request::archive(pipe, span.start, span.end, options).map_err(Fault::new)?);
        let days = self.grid.length(&span).as_secs_f64() / 86_400.0;
        let reply =
            self.link.send_with_extra_time(&request, EXTRA_TIMEOUT + ARCHIVE_TIME_PER_DAY.mul_f64(2.0 * days)).await?;

        let (reply_pipe, begin, end, next) =
            reply.archive.map(|it| (it.pipe, it.begin, it.end, it.next)).unwrap_or_default();
        let has_values = reply.has_tags();
        if reply_pipe.is_some_and(|replied| replied != pipe) || (has_values && begin.and(end).is_none()) {
            return Err(self.link.reject_reply(&request));
        }
        // In a repeated hour the end may read earlier than the beginning.
        let covered = begin.zip(end).filter(|(a, b)| has_values && a != b).map(|(a, b)| a.min(b)..a.max(b));
        let (covered, next) = match covered {
            Some(later) if later.start >= span.end => (None, Some(later.start)),
            Some(earlier) if earlier.end <= span.start => (None, next),
            covered => (covered, next),
        };
        let fits = match &covered {
            Some(it) => span.start.duration_since(it.start).max(it.end.duration_since(span.end)) < MINUTE,
            None => next.is_none_or(|next| next >= span.end),
        };
        if !fits {
            return Err(Fault::new(format_args!(
                "asked for {span:?}, the device sums {covered:?}, which would count some minutes twice or never"
            )));
        }
        // A record in the future dates from before the clock was set back, so it does not make this span final.
        let next = next.filter(|&next| next <= self.snapshot.borrow().clock);
        Ok(Sum { pipe, span, covered, next, reply })
    }

    /// The runs of minutes in a sum, and when recording resumes if the sum ends in a gap.
    pub async fn coverage(&self, sum: &Sum) -> Result<(Vec<Span>, Option<DateTime>), Fault> {
        let following = if sum.reaches_the_end() { None } else { self.following(sum).await? };
        let resumes = following.and_then(|first| first.covered).map(|covered| covered.start);
        Ok((self.runs(sum).await?, resumes))
    }

    /// The first record after a sum's span, if there is one.
    pub async fn following(&self, sum: &Sum) -> Result<Option<Sum>, Fault> {
        let Some(next) = sum.next.map(|next| next.max(sum.span.end)) else { return Ok(None) };
        let minutes = self.grid.by_minute();
        let around = minutes.floor(next.saturating_sub(MINUTE)).max(sum.span.end)..minutes.starting(next).end;
        self.sum(sum.pipe, around).await.map(Some)
    }

    /// The continuous runs of minutes in a sum, oldest first. A span whose `Time` is short is bisected to find gaps.
    async fn runs(&self, sum: &Sum) -> Result<Vec<Span>, Fault> {
        let part = |sum: &Sum| sum.covered.clone().map(|covered| (covered, sum.time_on_record()));
        let (mut runs, mut parts, mut splits) = (Vec::new(), Vec::from_iter(part(sum)), 0);
        while let Some((span, on_record)) = parts.pop() {
            let is_short = on_record.is_some_and(|seconds| seconds + 60.0 <= self.grid.length(&span).as_secs_f64());
            let middle =
                self.grid.by_minute().floor(span.start.saturating_add(span.end.duration_since(span.start) / 2));
            if is_short && middle > span.start && splits < MAX_SPLITS {
                splits += 1;
                for half in [middle..span.end, span.start..middle] {
                    parts.extend(part(&self.sum(sum.pipe, half).await?));
                }
            } else {
                runs.push(span);
            }
        }
        Ok(runs)
    }

    /// A record for each value that the user wants, stamped with the span's end.
    pub fn records(&self, sum: &Sum) -> Vec<Record> {
        let place = self.snapshot.borrow().layout.archive_of(sum.pipe);
        let mut records = Vec::new();
        let mut seen = HashSet::new();
        for row in sum.reply.rows().filter(|_| sum.covered.is_some()) {
            let mut point = Point::new(&points::name(sum.pipe, row.name), row.label, usual_type(&row));
            if !self.device.rules().wants(&point.name) || !seen.insert(row.name) {
                continue;
            }
            if let Some((_, known)) = self.device.table().find(&point.name).filter(|(_, known)| !known.restored) {
                point.value_type = known.point.value_type;
            }
            let is_blank_text = point.value_type == ValueType::Text && row.text.is_empty();
            let reading = if is_blank_text { Reading::good("") } else { row.reading(point.value_type) };
            let point = point.with_unit(Unit::new(&international_unit(row.measure))).with_cadence(Cadence::Periodic);
            records.push(self.record(Arc::new(point.placed(&place)), reading, &sum.span));
        }
        records
    }

    fn record(&self, point: Arc<Point>, reading: Reading, span: &Span) -> Record {
        let period = self.grid.length(span).as_secs().try_into().ok();
        Record { point, sample: reading.at(self.grid.instant(span.end)), period }
    }
}

/// `NSS`, the list of a period's faults, is blank when there were none.
fn usual_type(row: &Row<&str>) -> ValueType {
    if row.value == Value::Text || row.name.eq_ignore_ascii_case("NSS") { ValueType::Text } else { ValueType::Number }
}
