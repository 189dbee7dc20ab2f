//! The `instant` requests of a poll, encoded once, and where each value of their replies goes.

use fieldbridge_codec::ipgate::{Item, Kind, List, Reading, Request};

use super::error::GateResult;
use super::link::Link;
use super::points::Slot;
use crate::drivers::Fault;
use crate::hub::Batch;

pub struct Plan {
    pub queries: Vec<Query>,
    pub max_bytes: usize,
}

impl Plan {
    pub fn new(slots: Vec<Slot>, max_bytes: usize) -> Result<Self, Fault> {
        let (mut queries, mut rest) = (Vec::new(), slots.as_slice());
        while !rest.is_empty() {
            let query = Query::new(rest, max_bytes)?;
            rest = &rest[query.len()..];
            queries.push(query);
        }
        Ok(Self { queries, max_bytes })
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.queries.iter().flat_map(Query::slots)
    }
}

pub struct Query {
    request: Box<[u8]>,
    /// For each kind, in the order of the request.
    slots: [Box<[Slot]>; 3],
}

impl Query {
    /// Asks for as many of `slots`, from the first on, as fit in `max_bytes`.
    pub fn new(slots: &[Slot], max_bytes: usize) -> Result<Self, Fault> {
        let (request, count) = Request::pack_instant(slots.iter().map(|slot| slot.source), max_bytes)
            .map_err(|_| Fault::new("the gate finds even the shortest request too long: raise its /length"))?;
        let of_kind = |kind| slots.iter().take(count).filter(|slot| slot.source.kind == kind).copied().collect();
        Ok(Self { request: request.encode().into(), slots: Kind::ALL.map(of_kind) })
    }

    pub fn len(&self) -> usize {
        self.slots.iter().map(|slots| slots.len()).sum()
    }

    pub fn slots(&self) -> impl Iterator<Item = Slot> {
        self.slots.iter().flatten().copied()
    }

    /// In bytes.
    pub fn size(&self) -> usize {
        self.request.len()
    }

    /// Fails unless the reply has exactly as many values as the request: only its position identifies a value.
    pub async fn request<'a>(&'a self, link: &'a mut Link) -> GateResult<Reply<'a>> {
        let (mut readings, expected) = (std::mem::take(&mut link.readings), self.len());
        readings.clear();
        let keep = |item: Item<'_>| match item {
            Item::Reading(reading) if readings.len() < expected => readings.push(reading),
            _ => {}
        };
        let asked = link.request(&self.request, keep).await;
        link.readings = readings;
        let decoder = asked?;
        let matches = |kind| decoder.count(List::Readings(kind)).unwrap_or(0) == self.slots[kind as usize].len();
        if !Kind::ALL.into_iter().all(matches) {
            let cause = "a reply has more or fewer values than were asked for, so none is used: see the gate's log";
            return Err(Fault::new(cause).into());
        }
        Ok(Reply { query: self, readings: &link.readings })
    }
}

/// A complete reply, with a value for each slot of its query.
pub struct Reply<'a> {
    pub query: &'a Query,
    pub readings: &'a [Reading],
}

impl Reply<'_> {
    pub fn apply(self, batch: &mut Batch) {
        let mut letters = String::new();
        for reading in self.readings {
            if let Some(slot) = self.query.slots[reading.kind as usize].get(reading.index) {
                slot.fill(reading, batch, &mut letters);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use fieldbridge_codec::ipgate::{Address, Point};

    use super::*;
    use crate::model::PointId;

    fn slots(count: u32) -> Vec<Slot> {
        let source = |n| Point { kind: Kind::ALL[n as usize % 3], address: Address::new(n % 7, n % 300, n) };
        (0..count).map(|n| Slot { source: source(n), value: Some(PointId(n)), load: None }).collect()
    }

    #[test]
    fn each_point_is_asked_for_once_in_the_place_of_its_slot() {
        for max_bytes in [64, 1000, 8192] {
            let plan = Plan::new(slots(5000), max_bytes).unwrap();
            for query in &plan.queries {
                assert!(query.request.len() <= max_bytes);
                let request: serde_json::Value = serde_json::from_slice(&query.request).unwrap();
                for (kind, slots) in Kind::ALL.iter().zip(&query.slots) {
                    let addresses: Vec<_> = slots.iter().map(|slot| slot.source.address.to_string()).collect();
                    assert_eq!(request[kind.name()].as_array().cloned().unwrap_or_default(), addresses);
                }
            }
            let mut ids: Vec<_> = plan.slots().filter_map(|slot| slot.value).collect();
            ids.sort();
            assert!(ids.into_iter().eq((0..5000).map(PointId)));
        }
    }

    #[test]
    fn lowering_the_limit_ends_in_a_fault_that_names_the_cure() {
        let mut limits = vec![8192];
        let fault = loop {
            match Plan::new(slots(5000), limits[limits.len() - 1]) {
                Ok(plan) => limits.push(plan.queries[0].size().next_power_of_two() / 2),
                Err(fault) => break fault,
            }
        };
        assert_eq!(limits, [8192, 4096, 2048, 1024, 512, 256, 128, 64, 32]);
        assert!(fault.to_string().contains("/length"));
    }
}
