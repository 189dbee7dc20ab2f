//! The sums that clients have lately read. One sum has all the points of a pipe, and a client asks point by point.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::xmlio::Pipe;
use tokio::time::Instant;

use super::grid::Span;
use super::reader::Sum;

const MAX_SUMS: usize = 256;
/// A usual sum has about 1 KiB of text.
const MAX_TEXT_BYTES: usize = 8 << 10;
/// An operator may erase the archive, and no poll shows that.
const MAX_AGE: Duration = Duration::from_secs(60);

/// Oldest first.
#[derive(Default)]
pub struct SumCache(VecDeque<(Instant, Arc<Sum>)>);

impl SumCache {
    pub fn get(&mut self, pipe: Pipe, span: &Span, now: Instant) -> Option<Arc<Sum>> {
        self.expire(now);
        self.0.iter().map(|(_, sum)| sum).find(|sum| sum.pipe == pipe && sum.span == *span).cloned()
    }

    /// Keeps the sum only if the device's reply to the same request can no longer change.
    pub fn insert(&mut self, sum: &Arc<Sum>, now: Instant) {
        if (sum.reaches_the_end() || sum.next.is_some()) && sum.text_bytes() <= MAX_TEXT_BYTES {
            if self.0.len() == MAX_SUMS {
                self.0.pop_front();
            }
            self.0.push_back((now, sum.clone()));
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.0.retain(|&(read, _)| now.duration_since(read) < MAX_AGE);
    }

    pub fn clear(&mut self) {
        self.0.clear();
    }
}
