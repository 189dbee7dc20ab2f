//! The bridge's downtime, as an `offline` record in each point's history.
//!
//! Only the runs are stored. A point's record is derived from them and from its samples when it is read. It does not
//! depend on the query, so every page and both directions agree.

use std::cmp::Reverse;
use std::ops::Range;

use jiff::Timestamp;
use rusqlite::Result;

use super::history::{MAX_CHUNKS, PointReader};
use super::run::Run;
use super::slice::SliceBuilder;
use super::{Direction, Query, Slice};
use crate::model::{Quality, Reading, Record};

/// In milliseconds. A run's first samples may bear the stamps of a device whose clock is this far behind.
const MAX_CLOCK_LAG: i64 = 120_000;
/// The work of a gap that needs few chunks, counted in chunks.
const GAP_COST: usize = 8;

/// The end of a run.
struct Gap<'a> {
    run: &'a Run,
    previous: Option<&'a Run>,
}

/// Adds the point's gaps to a slice of its samples. The run that has `current_row` has not ended.
pub fn add(reader: &mut PointReader, runs: &[Run], current_row: i64, builder: &mut SliceBuilder<Record>) -> Result<()> {
    // Runs overlap only if a clock was wrong. The other run's history then stays good.
    let is_covered = |time| runs.iter().any(|run| (run.began..run.ended).contains(&time));
    let previous = [None].into_iter().chain(runs.iter().map(Some));
    let mut gaps: Vec<_> = runs.iter().zip(previous).map(|(run, previous)| Gap { run, previous }).collect();
    gaps.retain(|gap| gap.run.rows.start != current_row);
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
        if let Some(record) = gap.record(reader)?
            && !(is_covered(start) && is_covered(record.sample.time.as_millisecond()))
        {
            builder.add(gap.run.rows.end, record);
        }
    }
    Ok(())
}

impl Gap<'_> {
    /// Where a point's record may lie: at the run's end, or just after its last sample if the device's clock is ahead.
    fn times(&self) -> Range<i64> {
        self.run.ended..self.run.ended.max(self.run.newest.saturating_add(1)).saturating_add(1)
    }

    fn record(&self, reader: &mut PointReader) -> Result<Option<Record>> {
        let Run { rows, began, ended, .. } = self.run;
        let earliest = self.previous.map_or(i64::MIN, |it| it.ended.min(*began).saturating_sub(MAX_CLOCK_LAG));
        let Slice { items, rest } = reader.samples(&last_in(earliest..self.times().end), rows)?;
        let (point, time) = match (items.into_iter().next(), rest) {
            (Some(last), _) if last.sample.reading.value().is_none() => return Ok(None),
            (Some(last), _) => (Some(last.point), (last.sample.time.as_millisecond() + 1).max(*ended)),
            // The last sample is too far back to find. A needless bad record is better than a false good line.
            (None, Some(_)) => (reader.point(), *ended),
            (None, None) => return Ok(None),
        };
        // A later run may have read the point before that time, and so have ended the gap.
        let is_ended = !reader.samples(&last_in(*ended..time + 1), &(rows.end..i64::MAX))?.items.is_empty();
        let sample = Reading::bad(Quality::Offline).at(timestamp(time));
        Ok(point.filter(|_| !is_ended && self.times().contains(&time)).map(|point| Record {
            point,
            sample,
            period: None,
        }))
    }
}

fn last_in(times: Range<i64>) -> Query {
    Query { span: timestamp(times.start)..timestamp(times.end), direction: Direction::Backward, limit: 1 }
}

fn timestamp(millisecond: i64) -> Timestamp {
    Timestamp::from_millisecond(millisecond).unwrap_or(if millisecond < 0 { Timestamp::MIN } else { Timestamp::MAX })
}
