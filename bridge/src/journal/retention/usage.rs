//! Who holds how much of the database, and where.
//!
//! Each table is cut into zones of consecutive ids, and each zone has a summary in memory. A summary may be out of
//! date: it only says which zone to read, and what is dropped is decided from the rows.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use super::classes::{Account, Class, Kind};
use super::rows::{MAX_ROWS, Row, Table};

/// Kept data weighs this many times less than other data.
const KEPT_DISCOUNT: u64 = 16;

/// A full journal drops the lowest rank first. The order of the fields is the order of their importance.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rank {
    is_unacked_event: bool,
    is_kept: bool,
    is_unacked: bool,
    kind: Kind,
}

pub type Group = (Account, Rank);

pub fn group(Class { account, kind, .. }: Class, is_unacked: bool) -> Group {
    let is_unacked_event = is_unacked && kind == Kind::Event;
    (account, Rank { is_unacked_event, is_kept: account.is_kept, is_unacked, kind })
}

/// A zone's table and first id. It ends where the next one begins.
pub type Key = (Table, i64);

#[derive(Clone, Copy, PartialEq)]
struct Share {
    group: Group,
    bytes: u64,
    /// The journal's time of its oldest row.
    oldest: i64,
}

#[derive(PartialEq)]
pub struct Zone {
    shares: Vec<Share>,
    rows: usize,
    /// The journal's time after which the first acknowledged part is too old.
    pub expires: i64,
    pub first_origin: i64,
}

impl Zone {
    pub fn of(rows: &[Row]) -> Self {
        let mut zone = Self { shares: Vec::new(), rows: 0, expires: i64::MAX, first_origin: i64::MAX };
        for row in rows.iter().filter(|row| !row.parts.is_empty()) {
            zone.rows += 1;
            zone.first_origin = zone.first_origin.min(row.origin);
            for part in &row.parts {
                zone.add(Share { group: group(part.class, row.is_unacked), bytes: part.bytes, oldest: row.written });
                if !row.is_unacked {
                    zone.expires = zone.expires.min(row.written.saturating_add(part.class.max_age));
                }
            }
        }
        zone
    }

    fn add(&mut self, new: Share) {
        match self.shares.binary_search_by_key(&new.group, |share| share.group) {
            Ok(index) => {
                let share = &mut self.shares[index];
                share.bytes += new.bytes;
                share.oldest = share.oldest.min(new.oldest);
            }
            Err(index) => self.shares.insert(index, new),
        }
    }

    fn absorb(&mut self, next: Self) {
        next.shares.into_iter().for_each(|share| self.add(share));
        self.rows += next.rows;
        self.expires = self.expires.min(next.expires);
        self.first_origin = self.first_origin.min(next.first_origin);
    }

    pub fn bytes(&self, is_unacked: bool) -> u64 {
        self.shares.iter().filter(|share| share.group.1.is_unacked == is_unacked).map(|share| share.bytes).sum()
    }

    pub fn has_any(&self, groups: &BTreeMap<Group, u64>) -> bool {
        self.shares.iter().any(|share| groups.contains_key(&share.group))
    }
}

pub struct Usage {
    /// Each table has a zone that begins at `i64::MIN`.
    zones: BTreeMap<Key, Zone>,
    totals: BTreeMap<Group, u64>,
}

impl Usage {
    pub fn new() -> Self {
        Self { zones: Table::ALL.map(|table| ((table, i64::MIN), Zone::of(&[]))).into(), totals: BTreeMap::new() }
    }

    pub fn zones(&self) -> impl Iterator<Item = (Key, &Zone)> {
        self.zones.iter().map(|(&key, zone)| (key, zone))
    }

    pub fn zones_after(&self, key: Key) -> impl Iterator<Item = (Key, &Zone)> {
        self.zones.range((Bound::Excluded(key), Bound::Unbounded)).map(|(&key, zone)| (key, zone))
    }

    /// The ids of the zone that has this id.
    pub fn ids_around(&self, key @ (table, _): Key) -> Range<i64> {
        let start = self.zones.range(..=key).next_back().map_or(i64::MIN, |(&(_, start), _)| start);
        let next = self.zones_after(key).next().filter(|((other, _), _)| *other == table);
        start..next.map_or(i64::MAX, |((_, start), _)| start)
    }

    pub fn get(&self, key: Key) -> Option<&Zone> {
        self.zones.get(&key)
    }

    pub fn insert(&mut self, key: Key, zone: Zone) {
        for share in &zone.shares {
            *self.totals.entry(share.group).or_default() += share.bytes;
        }
        for share in self.zones.insert(key, zone).into_iter().flat_map(|old| old.shares) {
            *self.totals.entry(share.group).or_default() -= share.bytes;
        }
        self.totals.retain(|_, bytes| *bytes > 0);
    }

    /// Joins a zone to the one before it if both are small, so that the number of zones follows the number of rows.
    pub fn join_if_small(&mut self, key @ (table, _): Key) {
        let Some((&before, previous)) = self.zones.range((table, i64::MIN)..key).next_back() else { return };
        if self.get(key).is_some_and(|zone| zone.rows == 0 || zone.rows + previous.rows <= MAX_ROWS / 2)
            && let Some(zone) = self.zones.remove(&key)
            && let Some(previous) = self.zones.get_mut(&before)
        {
            previous.absorb(zone);
        }
    }

    pub fn bytes(&self) -> u64 {
        self.totals.values().sum()
    }

    /// The groups that give way next, and how many bytes each may lose before they are chosen anew.
    ///
    /// An account is busy if it weighs at least half as much as the heaviest. The lowest rank among the busy ones goes.
    /// An account's unacknowledged events are left out while they take under `reserve` bytes.
    pub fn victims(&self, reserve: u64) -> BTreeMap<Group, u64> {
        let groups = || self.totals.iter().filter(|((_, rank), bytes)| !rank.is_unacked_event || **bytes >= reserve);
        let discount = |account: &Account| if account.is_kept { KEPT_DISCOUNT } else { 1 };
        let mut held = BTreeMap::<Account, u64>::new();
        groups().for_each(|((account, _), bytes)| *held.entry(*account).or_default() += bytes);
        let limit = held.iter().map(|(account, bytes)| bytes / discount(account)).max().unwrap_or_default() / 2;
        let excess = |account| held.get(account)?.checked_sub(limit * discount(account));
        let busy = || groups().filter_map(|(group, _)| Some((*group, excess(&group.0)?.max(1))));
        let lowest = busy().map(|((_, rank), _)| rank).min();
        busy().filter(|((_, rank), _)| Some(*rank) == lowest).collect()
    }

    /// The journal's time of the oldest row of the largest group's device and kind, whose history is cut first.
    pub fn oldest_of_busiest(&self) -> Option<i64> {
        let (&(account, rank), _) =
            self.totals.iter().max_by_key(|((account, _), bytes)| (!account.is_kept, **bytes))?;
        let is_alike = |share: &&Share| share.group.0 == account && share.group.1.kind == rank.kind;
        self.zones.values().find_map(|zone| zone.shares.iter().filter(is_alike).map(|share| share.oldest).min())
    }
}
