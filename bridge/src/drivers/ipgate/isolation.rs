//! Reads the points of a failed request in ever smaller parts, so that one which spoils every reply costs only itself.

use std::sync::Arc;

use fieldbridge_codec::ipgate as wire;

use super::error::GateResult;
use super::link::Link;
use super::plan::Query;
use super::points::Slot;
use crate::hub::{Device, Entry};
use crate::model::{Quality, Reading};

/// How many points next to each other may be unreadable before the whole gate counts as failing.
const MAX_ADJACENT: u32 = 4;

/// Publishes what can be read, and marks the rest bad. Gives the objects of the rest.
pub async fn read_in_parts(slots: &[Slot], device: &Arc<Device>, link: &mut Link) -> GateResult<Vec<wire::Point>> {
    let mut parts = vec![slots];
    let mut unreadable: Vec<Slot> = Vec::new();
    let mut failures_in_a_row = 0;
    while let Some(part) = parts.pop() {
        match Query::new(part, wire::MAX_REQUEST_BYTES)?.request(link).await {
            Ok(reply) => {
                reply.apply(&mut device.batch());
                failures_in_a_row = 0;
            }
            Err(error) => {
                failures_in_a_row += 1;
                let (first, second) = part.split_at(part.len() / 2);
                if first.is_empty() {
                    unreadable.extend(second)
                } else {
                    parts.extend([second, first])
                }
                let has_all_failed = slots.len() > 1 && unreadable.len() == slots.len();
                if !error.may_be_in_data()
                    || has_all_failed
                    || failures_in_a_row > slots.len().ilog2() + 2 * MAX_ADJACENT
                {
                    return Err(error);
                }
            }
        }
    }
    let mut batch = device.batch();
    for id in unreadable.iter().flat_map(|slot| [slot.value, slot.load]).flatten() {
        if batch.table().get(id).is_some_and(Entry::is_listed) {
            batch.set(id, Reading::bad(Quality::NoValue));
        }
    }
    Ok(unreadable.iter().map(|slot| slot.source).collect())
}
