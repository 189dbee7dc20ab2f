//! The bridge's downtime, as an `offline` record in each point's history.
//!
//! Only the runs are stored. A point's record is derived from them and from its samples when it is read. It does not
//! depend on the query, so every page and both directions agree.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::ops::Range;
use std::sync::Arc;

use jiff::Timestamp;
use rusqlite::Result;

use super::history::{ALL_ROWS, MAX_CHUNKS, PointReader};
use super::run::Run;
use super::slice::SliceBuilder;
use super::{Direction, Query, Slice};
use crate::model::{Point, Quality, Reading, Record};

/// In milliseconds. A run's first samples may bear the stamps of a device whose clock is this far behind.
const MAX_CLOCK_LAG: i64 = 120_000;
/// The work of a gap that needs few chunks, counted in chunks.
const GAP_COST: usize = 8;

/// The end of a run.
struct Gap<'a> {
    run: &'a Run,
    previous: Option<&'a Run>,
    later: &'a [Run],
    current_row: i64,
}

/// Adds the point's gaps to a slice of its samples. The run that has `current_row` has not ended.
pub fn add(reader: &mut PointReader, runs: &[Run], current_row: i64, builder: &mut SliceBuilder<Record>) -> Result<()> {
    // Runs overlap only if a clock was wrong. The other run's history then stays good.
    let is_covered = |time| runs.iter().any(|run| (run.began..run.ended).contains(&time));
    let gap = |(n, run)| Gap { run, previous: runs[..n].last(), later: &runs[n + 1..], current_row };
    let mut gaps: Vec<_> = runs.iter().enumerate().map(gap).collect();
    gaps.retain(|gap| gap.run.rows.start != current_row);
    let mut added = HashSet::new();
    let is_forward = builder.query.direction == Direction::Forward;
    if is_forward {
        gaps.sort_by_key(|gap| gap.times().start);
    } else {
        gaps.sort_by_key(|gap| Reverse(gap.times().end));
    }
    let budget = reader.loaded + MAX_CHUNKS;
    for gap in gaps {
        let Range { start, end } = gap.times();
        if start >= builder.span.end || end <= builder.span.start {
            continue;
        }
        if reader.loaded >= budget {
            builder.stop_after(if is_forward { start } else { end - 1 });
        }
        reader.loaded += GAP_COST;
        for (time, point) in gap.starts(reader)? {
            if !(is_covered(start) && is_covered(time)) && added.insert(time) {
                let sample = Reading::bad(Quality::Offline).at(timestamp(time));
                builder.add(gap.run.rows.end, Record { point, sample, period: None });
            }
        }
    }
    Ok(())
}

impl Gap<'_> {
    /// Where a point's record may lie: at the run's end, or just after its last sample if the device's clock is ahead.
    fn times(&self) -> Range<i64> {
        self.run.ended..self.run.ended.max(self.run.newest.saturating_add(1)).saturating_add(1)
    }

    /// The times of the point's records. There are two only if its stamps were far ahead, and were then corrected.
    fn starts(&self, reader: &mut PointReader) -> Result<Vec<(i64, Arc<Point>)>> {
        let Run { rows, began, ended, .. } = self.run;
        let earliest = self.previous.map_or(i64::MIN, |it| it.ended.min(*began).saturating_sub(MAX_CLOCK_LAG));
        let Slice { items: mut lasts, rest } = reader.samples(&last_in(earliest..self.times().end), rows)?;
        let Some(newest) = lasts.last().map(millisecond) else {
            // The last sample is too far back to find. A needless bad record is better than a false good line.
            let is_needed = rest.is_some() && !self.is_ended(reader, *ended, *ended)?;
            return Ok(reader.point().filter(|_| is_needed).map(|point| (*ended, point)).into_iter().collect());
        };
        lasts.truncate(1);
        let horizon = ended.saturating_add(MAX_CLOCK_LAG);
        if newest >= horizon
            && let Some(last) = reader.samples(&last_in(earliest..horizon), rows)?.items.into_iter().next()
            && reader.position(&last_at(millisecond(&last)), rows)? > reader.position(&last_at(newest), rows)?
        {
            lasts.push(last);
        }
        let mut starts = Vec::new();
        for last in lasts.into_iter().filter(|last| last.sample.reading.value().is_some()) {
            let after = millisecond(&last) + 1;
            let time = after.max(*ended);
            if self.times().contains(&time) && !self.is_ended(reader, after, time)? {
                starts.push((time, last.point));
            }
        }
        Ok(starts)
    }

    /// Whether stored samples leave no place for a record at `time`. The run has no sample from `after` to that time.
    fn is_ended(&self, reader: &mut PointReader, after: i64, time: i64) -> Result<bool> {
        if !reader.samples(&last_at(time), &ALL_ROWS)?.items.is_empty() {
            return Ok(true);
        }
        // For a device whose clock is far behind, the next run stores the gap itself, on that clock.
        let first = Query { direction: Direction::Forward, ..last_in(after..time) };
        let next = reader.samples(&first, &(self.run.rows.end..i64::MAX))?.items;
        if next.first().is_some_and(|next| next.sample.reading.quality() == Quality::Offline) {
            return Ok(true);
        }
        // Only a run that was reading at that time counts. Others have older samples from an archive or a wrong clock.
        for run in self.later {
            let lead = if run.rows.start == self.current_row { MAX_CLOCK_LAG } else { 0 };
            if (run.began..run.ended.saturating_add(lead)).contains(&time)
                && !reader.samples(&last_in(self.run.ended.max(run.began)..time), &run.rows)?.items.is_empty()
            {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

fn millisecond(record: &Record) -> i64 {
    record.sample.time.as_millisecond()
}

fn last_at(time: i64) -> Query {
    last_in(time..time + 1)
}

fn last_in(times: Range<i64>) -> Query {
    Query { span: timestamp(times.start)..timestamp(times.end), direction: Direction::Backward, limit: 1 }
}

fn timestamp(millisecond: i64) -> Timestamp {
    Timestamp::from_millisecond(millisecond).unwrap_or(if millisecond < 0 { Timestamp::MIN } else { Timestamp::MAX })
}
