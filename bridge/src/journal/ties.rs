//! Finds ties: samples of one point that have the same time, but are in different series.
//!
//! Only their rows order such samples, and a segment has one row for all that it holds. So a segment must end with the
//! chunk that has a tie.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use rusqlite::{Connection, Result};

use super::catalog::Series;
use super::chunk::{self, Packed};
use super::segment;

/// The series of each point that has several, and one of them in the block. A point is given as its first series there.
const SIBLINGS: &str = "
    SELECT series.id, point FROM
    (SELECT min(id) AS point, device, name FROM series WHERE id BETWEEN ? AND ? GROUP BY device, name) AS own
    CROSS JOIN series USING (device, name)
    WHERE EXISTS (SELECT 1 FROM series other WHERE other.device = own.device AND other.name = own.name AND id <> point)";
const CHUNKS: &str = "
    SELECT data FROM chunks INDEXED BY chunks_by_time
    WHERE block = ?1 AND first >= ?2 - (SELECT span FROM blocks WHERE id = ?1) AND first <= ?3 AND last >= ?2";
const SEGMENTS: &str = "SELECT data FROM segments WHERE series = ? AND last >= ? AND first <= ?";

pub struct Ties {
    /// By series.
    points: HashMap<i64, i64>,
    /// By point and time: the series that has a sample there, or `None` if several have.
    owners: BTreeMap<(i64, i64), Option<Series>>,
}

impl Ties {
    /// Compares `chunks` of `block` with each other, and with all that is stored.
    pub fn find<'a>(db: &Connection, block: i64, chunks: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let ids = [Series::of(block, 0).0, Series::of(block, u8::MAX).0];
        let points = db.prepare_cached(SIBLINGS)?.query_map(ids, |row| row.try_into())?.collect::<Result<_>>()?;
        let mut ties = Self { points, owners: BTreeMap::new() };
        if ties.points.is_empty() {
            return Ok(ties);
        }
        for (series, sample) in chunks.flat_map(|data| samples_of(block, data)) {
            if let Some(&point) = ties.points.get(&series.0) {
                ties.owners.entry((point, sample.time)).or_insert(Some(series));
                ties.compare(series, sample.time);
            }
        }
        ties.compare_stored(db)?;
        Ok(ties)
    }

    /// Whether the series' point has other series.
    pub fn is_possible(&self, series: Series) -> bool {
        self.points.contains_key(&series.0)
    }

    pub fn contains(&self, series: Series, time: i64) -> bool {
        self.points.get(&series.0).is_some_and(|&point| self.owners.get(&(point, time)) == Some(&None))
    }

    fn compare(&mut self, series: Series, time: i64) {
        if let Some(owner) = self.points.get(&series.0).and_then(|&point| self.owners.get_mut(&(point, time))) {
            owner.take_if(|owner| *owner != series);
        }
    }

    fn compare_stored(&mut self, db: &Connection) -> Result<()> {
        let mut blocks = BTreeSet::new();
        for (series, point) in self.points.clone() {
            let times = self.owners.range((point, i64::MIN)..=(point, i64::MAX)).map(|(&(_, time), _)| time);
            let Some((first, last)) = times.clone().next().zip(times.clone().next_back()) else { continue };
            blocks.insert(Series(series).block());
            for data in db.prepare_cached(SEGMENTS)?.query_map([series, first, last], |row| row.get::<_, Vec<u8>>(0))? {
                segment::read(&data?).into_iter().flatten().for_each(|it| self.compare(Series(series), it.time));
            }
        }
        let times = self.owners.keys().map(|&(_, time)| time);
        let Some((first, last)) = times.clone().min().zip(times.max()) else { return Ok(()) };
        for block in blocks {
            for data in db.prepare_cached(CHUNKS)?.query_map([block, first, last], |row| row.get::<_, Vec<u8>>(0))? {
                samples_of(block, &data?).for_each(|(series, sample)| self.compare(series, sample.time));
            }
        }
        Ok(())
    }
}

fn samples_of(block: i64, chunk: &[u8]) -> impl Iterator<Item = (Series, Packed<'_>)> {
    chunk::packed(chunk).into_iter().flatten().map(move |(slot, sample)| (Series::of(block, slot), sample))
}
