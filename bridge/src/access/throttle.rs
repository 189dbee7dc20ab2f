//! Slows the guessing of passwords, in bounded memory.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

/// How many failures cause no delay. Later attempts are spaced by a pause, until none has failed for a while.
const FREE_FAILURES: u32 = 5;
const PAUSE: Duration = Duration::from_secs(1);
const MEMORY: Duration = Duration::from_secs(60);
const LONGEST_WAIT: Duration = Duration::from_secs(5);
const MAX_KEYS: usize = 4096;

/// Where an attempt comes from, and the user if there is one of that name.
pub type Key = (Option<IpAddr>, Option<Arc<str>>);

/// One machine may have a whole /64 to itself.
pub fn network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
        v4 => v4,
    }
}

#[derive(Default)]
pub struct Throttle(HashMap<Key, Failures>);

struct Failures {
    count: u32,
    last: Instant,
    next_turn: Instant,
}

impl Throttle {
    /// Once the table is full, all new addresses count as one for each user.
    fn place_of(&self, key: &Key) -> Key {
        if self.0.len() < MAX_KEYS || self.0.contains_key(key) { key.clone() } else { (None, key.1.clone()) }
    }

    /// When the attempt may be checked. `None` if too many wait already.
    pub fn turn(&mut self, key: &Key, now: Instant) -> Option<Instant> {
        let place = self.place_of(key);
        let is_throttled = |failures: &&mut Failures| failures.count >= FREE_FAILURES && now < failures.last + MEMORY;
        let Some(failures) = self.0.get_mut(&place).filter(is_throttled) else { return Some(now) };
        let turn = Some(failures.next_turn.max(now)).filter(|&turn| turn <= now + LONGEST_WAIT)?;
        failures.next_turn = turn + PAUSE;
        Some(turn)
    }

    /// Gives whether the failure is worth a line in the log.
    pub fn failed(&mut self, key: Key, now: Instant) -> bool {
        if self.0.len() >= MAX_KEYS {
            self.0.retain(|_, failures| now < failures.last + MEMORY);
        }
        let failures = self.0.entry(self.place_of(&key)).or_insert(Failures { count: 0, last: now, next_turn: now });
        failures.count = if now < failures.last + MEMORY { failures.count.saturating_add(1) } else { 1 };
        failures.last = now;
        failures.count <= FREE_FAILURES || failures.count.is_power_of_two()
    }
}
