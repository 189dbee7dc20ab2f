//! A queue in which a sender with many items does not delay the others.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

/// Gives one item of each key in turn. The items of one key keep their order.
pub struct Turns<K, T> {
    /// No queue is empty.
    queues: HashMap<K, VecDeque<T>>,
    order: VecDeque<K>,
}

impl<K, T> Default for Turns<K, T> {
    fn default() -> Self {
        Self { queues: HashMap::new(), order: VecDeque::new() }
    }
}

impl<K: Clone + Eq + Hash, T> Turns<K, T> {
    pub fn push(&mut self, key: &K, item: T) {
        if !self.queues.contains_key(key) {
            self.order.push_back(key.clone());
        }
        self.queues.entry(key.clone()).or_default().push_back(item);
    }

    pub fn pop(&mut self) -> Option<T> {
        let key = self.order.pop_front()?;
        let queue = self.queues.get_mut(&key)?;
        let item = queue.pop_front();
        if queue.is_empty() {
            self.queues.remove(&key);
        } else {
            self.order.push_back(key);
        }
        item
    }

    /// The keys that have items.
    pub fn keys(&self) -> impl ExactSizeIterator<Item = &K> {
        self.order.iter()
    }

    pub fn len_of(&self, key: &K) -> usize {
        self.queues.get(key).map_or(0, VecDeque::len)
    }

    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }
}
