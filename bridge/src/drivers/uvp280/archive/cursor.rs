//! How far a pipe's archive has been read.

use jiff::SignedDuration;
use jiff::civil::DateTime;
use serde::{Deserialize, Serialize};

use super::grid::{Grid, MINUTE, Span};
use super::span_set::SpanSet;
use crate::model::excerpt;

/// If the clock goes back by less than this, and away from the bridge's, reading waits for it to catch up.
const MAX_CLOCK_WAIT: SignedDuration = SignedDuration::from_hours(24);

/// Stored under `archive/<pipe>`, in the device's local times:
/// `{"until":"2026-05-01T11:00:00","accounted":"2026-05-01T11:00:00","last":{"start":…,"end":…},"used":[…],"serial":"007351"}`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Cursor {
    /// Where the next period starts. It is never in `used`.
    pub until: DateTime,
    /// Every minute before this is in a record or in a reported gap.
    accounted: DateTime,
    /// The newest period on record.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last: Option<Span>,
    /// The times that must not be read again, whatever the clock does: their gas would be counted twice.
    #[serde(default, skip_serializing_if = "SpanSet::is_empty")]
    used: SpanSet,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    serial: Option<String>,
    /// The value of `until` before the clock was set far back.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    set_back_from: Option<DateTime>,
}

impl Cursor {
    /// A cursor at the start of the newest finished period.
    pub fn starting_now(grid: &Grid, now: DateTime) -> Self {
        let until = grid.ended_by(now).start;
        Self { until, accounted: until, last: None, used: SpanSet::default(), serial: None, set_back_from: None }
    }

    /// A cursor of an older release has no `used`. That release never read the last day twice.
    pub fn upgraded(mut self) -> Self {
        if self.used.is_empty() && self.last.is_some() {
            for end in [self.until].into_iter().chain(self.set_back_from) {
                self.used.insert(end.saturating_sub(MAX_CLOCK_WAIT)..end);
            }
            self.until = self.used.first_outside(self.until);
        }
        self
    }

    pub fn next_period(&self, grid: &Grid) -> Span {
        let period = grid.starting(self.until);
        let (_, next_used) = self.used.hole_around(self.until);
        period.start..next_used.map_or(period.end, |used| used.min(period.end))
    }

    /// The next period, if it has ended.
    pub fn due(&self, grid: &Grid, now: DateTime) -> Option<Span> {
        Some(self.next_period(grid)).filter(|period| period.end <= now)
    }

    /// Moves forward to `time`, and returns the skipped span.
    fn skip_to(&mut self, time: DateTime) -> Option<Span> {
        (self.until < time).then(|| {
            let time = self.used.first_outside(time);
            self.accounted = self.accounted.max(time);
            std::mem::replace(&mut self.until, time)..time
        })
    }

    /// Skips the periods that ended more than `backfill` ago, but never the newest.
    pub fn keep_within(&mut self, backfill: SignedDuration, grid: &Grid, now: DateTime) -> Option<Span> {
        self.skip_to(grid.floor(now.saturating_sub(backfill)).min(grid.ended_by(now).start))
    }

    /// After a change of serial number, skips to the current period: a replacement's older records may come from
    /// another site or a test bench. Returns a log message.
    pub fn follow_device(&mut self, serial: Option<&str>, grid: &Grid, now: DateTime) -> Option<String> {
        let old = self.serial.replace(serial?.into()).filter(|old| Some(old.as_str()) != serial)?;
        self.last = None;
        let skipped = self.skip_to(grid.floor(now)).inspect(|span| self.used.insert(span.clone()));
        let skipped = skipped.map(|span| format!(", and {span:?} is not recovered"));
        Some(format!("the device with serial {} has been replaced{}", excerpt(&old, 40), skipped.unwrap_or_default()))
    }

    /// Goes back with a clock that was corrected or is far behind, to a time that is not used. Returns a log message.
    ///
    /// A step back is a correction if it brings the clock near to the bridge's. Any other is taken for an error, so
    /// reading resumes where it stopped once the clock shows that time again.
    pub fn follow_clock(&mut self, grid: &Grid, now: DateTime, bridge_clock: DateTime) -> Option<String> {
        if let Some(was) = self.set_back_from.take_if(|was| now >= *was) {
            self.skip_to(was);
        }
        let until = self.until;
        let step = until.duration_since(now);
        let is_correction = step > MINUTE && bridge_clock.duration_since(now).abs() < step / 2;
        if !is_correction && step <= MAX_CLOCK_WAIT {
            return None;
        }
        let start = match self.used.hole_around(now) {
            _ if self.used.first_outside(now) > now => grid.by_minute().floor(now),
            // The clock jumped ahead from there, and may have been corrected long before we saw it.
            (Some(last_used), _) if is_correction => last_used,
            _ => grid.ended_by(now).start,
        };
        if is_correction {
            // What the device now records at used times is a gap.
            self.accounted = self.accounted.min(start);
        }
        let resumes = self.used.first_outside(start);
        if resumes >= until {
            return None;
        }
        self.until = resumes;
        self.accounted = self.accounted.min(resumes);
        self.last = None;
        self.set_back_from = (!is_correction).then(|| self.set_back_from.map_or(until, |was| was.min(until)));
        Some(format!(
            "the device's clock has gone back from {until} to {now:.0}, and its archive is read from {resumes}"
        ))
    }

    /// Moves past a period with these `runs` of minutes, and past the gap after it if recording `resumes` later.
    /// Returns the gaps whose ends are now known.
    pub fn advance(&mut self, period: Span, runs: &[Span], resumes: Option<DateTime>, grid: &Grid) -> Vec<Span> {
        let mut gaps = Vec::new();
        for run in runs.iter().cloned().chain(resumes.map(|time| time..time)) {
            if run.start.duration_since(self.accounted) >= MINUTE {
                gaps.push(self.accounted..run.start);
            }
            self.accounted = self.accounted.max(run.end);
        }
        let until = resumes.map_or(period.end, |time| grid.floor(time).max(period.end));
        if !runs.is_empty() {
            self.used.insert(period.clone());
            self.last = Some(period);
        }
        self.until = self.used.first_outside(until);
        gaps
    }

    /// Moves past a period that cannot be read. It is a part of the next gap that [`Self::advance`] returns.
    pub fn give_up(&mut self, period: Span) {
        self.used.insert(period);
        self.until = self.used.first_outside(self.until);
    }
}

#[cfg(test)]
mod tests;
