//! A session's continuation points (Part 4, 7.9).

use std::collections::BTreeMap;

use opcua::types::{ByteString, StatusCode};

/// When it is full, the oldest point goes: some clients never release one.
pub struct ContinuationPoints<T> {
    cursors: BTreeMap<u64, T>,
    last_id: u64,
    limit: usize,
}

impl<T> ContinuationPoints<T> {
    pub fn new(limit: usize) -> Self {
        // From a random start, so that a point of an earlier session is not taken for one of this.
        Self { cursors: BTreeMap::new(), last_id: fastrand::u64(..1 << 63), limit }
    }

    /// Gives the null point if there is no cursor.
    pub fn store(&mut self, cursor: Option<T>) -> ByteString {
        let Some(cursor) = cursor else { return ByteString::null() };
        if self.cursors.len() >= self.limit {
            self.cursors.pop_first();
        }
        self.last_id += 1;
        self.cursors.insert(self.last_id, cursor);
        self.last_id.to_le_bytes().to_vec().into()
    }

    /// A point serves once.
    pub fn take(&mut self, point: &ByteString) -> Result<T, StatusCode> {
        let id = point.as_ref().try_into().map(u64::from_le_bytes);
        id.ok().and_then(|id| self.cursors.remove(&id)).ok_or(StatusCode::BadContinuationPointInvalid)
    }
}
