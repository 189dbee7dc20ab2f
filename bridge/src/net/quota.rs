//! A resource that clients share, with a limit for each client and one for all.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// A request joins the common queue only when its client is within its own limit. So however many requests one client
/// makes, only `each` of them are ahead of another client's.
pub struct Quota<K> {
    each: u32,
    common: Arc<Semaphore>,
    /// A client's semaphore lives while the client holds a permit or waits for one.
    clients: Mutex<HashMap<K, Weak<Semaphore>>>,
}

/// Dropping it returns what was taken.
pub struct Permit {
    _own: OwnedSemaphorePermit,
    _common: OwnedSemaphorePermit,
}

impl<K: Hash + Eq> Quota<K> {
    pub fn new(each: u32, total: u32) -> Self {
        Self { each, common: Arc::new(Semaphore::new(total as usize)), clients: Mutex::default() }
    }

    /// Runs `work` in its turn.
    pub async fn run<F: Future>(&self, client: K, work: F) -> F::Output {
        let _own = self.semaphore_of(client).acquire_owned().await;
        let _common = self.common.acquire().await;
        work.await
    }

    /// An amount above the limit of one client takes all of that limit, or it could never be had.
    pub fn try_take(&self, client: K, amount: u64) -> Option<Permit> {
        let amount = u32::try_from(amount).unwrap_or(u32::MAX).min(self.each);
        Some(Permit {
            _own: self.semaphore_of(client).try_acquire_many_owned(amount).ok()?,
            _common: self.common.clone().try_acquire_many_owned(amount).ok()?,
        })
    }

    fn semaphore_of(&self, client: K) -> Arc<Semaphore> {
        let mut clients = self.clients.lock();
        clients.get(&client).and_then(Weak::upgrade).unwrap_or_else(|| {
            clients.retain(|_, semaphore| semaphore.strong_count() > 0);
            let semaphore = Arc::new(Semaphore::new(self.each as usize));
            clients.insert(client, Arc::downgrade(&semaphore));
            semaphore
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures_util::future::join_all;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_long_queue_of_one_client_does_not_hold_up_another() {
        let quota = Quota::new(1, 1);
        let order = Mutex::new(String::new());
        let request = |client| {
            quota.run(client, {
                let order = &order;
                async move {
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    order.lock().push(client);
                }
            })
        };
        join_all("aaaaabb".chars().map(request)).await;
        assert_eq!(*order.lock(), "ababaaa");
    }

    #[test]
    fn a_client_takes_only_its_share_and_all_take_only_the_total() {
        let quota = Quota::new(10, 15);
        let oversized = quota.try_take('a', u64::MAX).unwrap();
        assert!(quota.try_take('a', 1).is_none());
        assert!(quota.try_take('b', 6).is_none());
        let _rest = quota.try_take('b', 5).unwrap();
        drop(oversized);
        assert!(quota.try_take('c', 10).is_some());
        assert!(!quota.clients.lock().contains_key(&'a'));
    }
}
