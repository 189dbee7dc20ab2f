//! How much memory the broker's queues may take.
//!
//! A queued message is charged to an [`Account`] until the last copy of its payload is dropped. So the count stays
//! right wherever rmqtt holds the message, and however it gets rid of it.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use rmqtt::types::Publish;

/// About what rmqtt spends on a queued message, beside its topic and payload.
pub const OVERHEAD: usize = 400;
/// For the queues of all sessions.
const POOL: usize = 256 << 20;
/// For each connected session, however full the pool is.
const GUARANTEED: usize = 256 << 10;
/// Above a session's limit, for events, results and statuses only.
const RESERVE: usize = 4 << 20;
/// For retained messages on their way to new subscribers: the values and descriptions of 100,000 points.
const RETAINED_POOL: usize = 128 << 20;
const ABSENT_POOL: usize = 64 << 20;
const MAX_ABSENT: usize = 4 << 20;

/// The bytes that one queue holds, and those of all queues in its pool.
#[derive(Default)]
pub struct Account {
    own: AtomicUsize,
    pool: Arc<AtomicUsize>,
}

impl Account {
    /// An empty account in the same pool.
    pub fn sibling(&self) -> Arc<Self> {
        Arc::new(Self { own: AtomicUsize::new(0), pool: self.pool.clone() })
    }

    pub fn bytes(&self) -> usize {
        self.own.load(Relaxed)
    }

    /// A session may hold as much as the pool has free. So slow sessions share it evenly, and leave some to the others.
    pub fn has_room(&self, is_urgent: bool) -> bool {
        let limit = POOL.saturating_sub(self.pool.load(Relaxed)).max(GUARANTEED);
        self.bytes() < limit + if is_urgent { RESERVE } else { 0 }
    }

    /// Whether a subscriber may be sent retained messages of this size. A few need not wait for large sets to leave.
    pub fn has_room_for_retained(&self, size: usize) -> bool {
        self.bytes() < if size <= RESERVE { 2 * RETAINED_POOL } else { RETAINED_POOL }
    }

    pub fn charge(self: &Arc<Self>, message: &mut Publish) {
        let size = size_of(message);
        self.own.fetch_add(size, Relaxed);
        self.pool.fetch_add(size, Relaxed);
        let payload = std::mem::take(&mut message.inner.payload);
        message.inner.payload = Bytes::from_owner(Charged { payload, size, account: self.clone() });
    }
}

pub fn size_of(message: &Publish) -> usize {
    OVERHEAD + message.topic.len() + message.payload.len()
}

/// What an absent session may hold, when the broker has this many sessions.
pub fn absent_limit(sessions: usize) -> usize {
    (ABSENT_POOL / sessions.max(1)).min(MAX_ABSENT)
}

struct Charged {
    payload: Bytes,
    size: usize,
    account: Arc<Account>,
}

impl AsRef<[u8]> for Charged {
    fn as_ref(&self) -> &[u8] {
        &self.payload
    }
}

impl Drop for Charged {
    fn drop(&mut self) {
        self.account.own.fetch_sub(self.size, Relaxed);
        self.account.pool.fetch_sub(self.size, Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::super::catch_up::message;
    use super::*;

    #[test]
    fn stalled_sessions_stay_within_the_pool_and_leave_room_for_others_and_for_events() {
        let healthy = Account::default();
        let stalled: Vec<_> = (0..50).map(|_| healthy.sibling()).collect();
        let value = message("a".into(), vec![0; 50_000]);
        let mut queued = Vec::new();
        while let Some(account) = stalled.iter().filter(|it| it.has_room(false)).min_by_key(|it| it.bytes()) {
            let mut copy = value.clone();
            account.charge(&mut copy);
            queued.push(copy);
        }
        assert!((POOL / 2..POOL).contains(&(queued.len() * size_of(&value))));
        assert!(healthy.has_room(false) && stalled.iter().all(|account| account.has_room(true)));
        queued.clear();
        assert_eq!(healthy.pool.load(Relaxed), 0);
    }
}
