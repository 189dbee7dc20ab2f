//! Gets past records that the device cannot give, so that they do not hold back all later ones.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::LogPosition;
use tokio::time::Instant;

use super::EventLog;
use super::reader::{Entry, Gap, RecordKey, RecordPage, after};

/// A busy device gives the same errors as a damaged record, so both limits must be passed before any is skipped.
const MIN_FAILURES: u32 = 4;
const MIN_TIME: Duration = Duration::from_secs(10);
const MAX_RECORDS: u32 = 8192;

/// Failures in a row to read on from the cursor, while the newest record could be read.
#[derive(Default)]
pub struct Failures(Option<(Instant, u32)>);

impl Failures {
    /// Counts one more, and returns whether it is time to skip.
    pub fn count(&mut self, now: Instant) -> bool {
        let (first, count) = self.0.get_or_insert((now, 0));
        *count = count.saturating_add(1);
        *count >= MIN_FAILURES && now.duration_since(*first) >= MIN_TIME
    }
}

impl EventLog {
    /// The longest run of the newest records that can be read, from `last` on if it reaches that far.
    /// A run that does not include `last` has only later records, so none is ever repeated.
    pub(super) async fn read_newest(&self, last: Option<&RecordKey>) -> Option<RecordPage> {
        let has_last = |entries: &[Entry]| entries.iter().any(|entry| Some(&entry.key) == last);
        let mut longest = Vec::new();
        let mut readable = 0;
        let mut unreadable = MAX_RECORDS + 1;
        while readable + 1 < unreadable && !has_last(&longest) {
            let count = (2 * readable).clamp(1, u32::midpoint(readable, unreadable));
            match self.records(LogPosition::ToLast, count).await {
                Ok(entries) if entries.len() > longest.len() => {
                    longest = entries;
                    readable = count;
                }
                _ => unreadable = count,
            }
        }
        // Without this check, a link that broke during the search would pass for damaged records.
        self.newest_record().await.ok().flatten().filter(|_| !longest.is_empty())?;
        let gap = (!has_last(&longest)).then_some(Gap::Unreadable);
        let entries = if gap.is_some() { longest } else { after(last?, longest)? };
        Some(RecordPage { entries, gap, is_last: true })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_burst_of_failures_nor_a_few_slow_ones_skip_a_record() {
        let skips = |seconds: &[u64]| {
            let start = Instant::now();
            let mut failures = Failures::default();
            seconds.iter().any(|&second| failures.count(start + Duration::from_secs(second)))
        };
        assert!(!skips(&[0, 1, 2, 3, 4, 9]) && !skips(&[0, 20, 40]));
        assert!(skips(&[0, 1, 2, 10]));
    }
}
