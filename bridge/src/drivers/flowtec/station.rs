//! Turns one station's reports into points and history.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use async_trait::async_trait;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use parking_lot::Mutex;

use super::dedup::DedupSet;
use super::upload::{self, Hour, Hours, RowValues};
use crate::drivers::{Driver, Fault};
use crate::hub::{Device, Records, StoreError, UploadError, UploadHandler};
use crate::model::{Cadence, FolderPath, Point, Reading, Record, ValueType};

const FIELDS: usize = 5;
const MAX_NODES: usize = 1000;
/// The key of the cursor that holds [`Newest`]. A node's [`DedupSet`] has the node's name as its key.
const NEWEST: &str = "newest";
/// The key of the cursor that holds the lower-case name of the object that the other cursors belong to.
const OBJECT: &str = "object";

/// Each node's newest row. It is restored after a restart, because the next report may be a day away.
type Newest = BTreeMap<String, (Timestamp, RowValues)>;

pub struct Station {
    device: Arc<Device>,
    object: String,
    zone: TimeZone,
    /// Locked while an upload is stored, so that two concurrent uploads cannot both record the same row.
    newest: Mutex<Newest>,
    /// The points have turned bad, and must get their values again.
    was_reset: AtomicBool,
}

impl Station {
    pub fn open(device: Arc<Device>, object: &str, zone: TimeZone) -> Arc<Self> {
        let object = object.to_lowercase();
        let newest = match (device.cursor(NEWEST), device.cursor::<String>(OBJECT)) {
            // The other object's cursors stay until this one's first rows arrive, in case `object` is mistyped.
            (_, Some(other)) if other != object => Newest::new(),
            (Some(unnamed), None) => {
                drop(device.record(Records::default().with_cursor(OBJECT, &object)));
                unnamed
            }
            (newest, _) => newest.unwrap_or_default(),
        };
        publish(&device, &newest);
        let station = Arc::new(Self { device, object, zone, newest: Mutex::new(newest), was_reset: false.into() });
        station.device.offer_upload_handler(&station);
        station
    }

    /// The future completes when the rows are in the journal, also if an earlier upload has brought them.
    fn store(&self, hours: Hours) -> Result<impl Future<Output = Result<(), StoreError>> + use<>, UploadError> {
        let mut shown = self.newest.lock();
        let mut newest = shown.clone();
        if newest.len() + hours.keys().filter(|node| !newest.contains_key(*node)).count() > MAX_NODES {
            return Err(UploadError::Malformed(format!(
                "a station may have {MAX_NODES} nodes: check the names in the report"
            )));
        }
        let mut all: Vec<_> =
            hours.into_iter().filter_map(|(node, hours)| self.new_records(&node, hours, &mut newest)).collect();
        if !all.is_empty() {
            all.push(Records::default().with_cursor(NEWEST, &newest));
            all.push(Records::default().with_cursor(OBJECT, &self.object));
        }
        let stored = self.device.record_all(all).map_err(UploadError::NotStored)?;
        publish(&self.device, &newest);
        *shown = newest;
        Ok(stored)
    }

    /// The rows that are new, if there are any.
    fn new_records(&self, node: &str, mut hours: Vec<Hour>, newest: &mut Newest) -> Option<Records> {
        // If the node has no newest row, its stored dedup set belongs to another object.
        let mut dedup: DedupSet = newest.get(node).and_then(|_| self.device.cursor(node)).unwrap_or_default();
        let mut previous = None;
        hours.retain_mut(|hour| {
            let checksum = hour.values.checksum();
            let is_second =
                previous.replace(hour.time) == Some(hour.time) || dedup.has_only_others(hour.time, checksum);
            hour.time = hour.repeated.filter(|_| is_second).unwrap_or(hour.time);
            dedup.insert(hour.time, checksum)
        });
        dedup.trim();
        hours.sort_by_key(|hour| hour.time);
        let last = hours.last()?;
        // A row from the future must not hold the points until its time comes.
        let now = self.device.clock().now().wall;
        if newest.get(node).is_none_or(|&(shown, _)| shown <= last.time || (last.time..shown).contains(&now)) {
            newest.insert(node.into(), (last.time, last.values.clone()));
        }
        let points = points(node).map(|point| self.device.rules().wants(&point.name).then(|| Arc::new(point)));
        let values = hours.iter().flat_map(|hour| {
            let record = |(point, reading): (&Option<_>, Reading)| {
                Some(Record { point: point.clone()?, sample: reading.at(hour.time), period: None })
            };
            points.iter().zip(readings(&hour.values)).filter_map(record)
        });
        Some(Records::of_values(values.collect()).with_cursor(node, &dedup))
    }
}

fn publish(device: &Arc<Device>, newest: &Newest) {
    let mut batch = device.batch();
    for (node, (time, values)) in newest {
        for (point, reading) in points(node).into_iter().zip(readings(values)) {
            if let Some(id) = batch.define(point) {
                batch.set_at(id, reading, Some(*time));
            }
        }
    }
}

fn points(node: &str) -> [Point; FIELDS] {
    let place = node.split('/').fold(FolderPath::default(), |place, name| place.join(name, name));
    let fields = [
        ("value", "The hour's value", ValueType::Number),
        ("status", "The hour's status", ValueType::Text),
        ("field5", "Field 5 of the hour's row", ValueType::Number),
        ("field6", "Field 6 of the hour's row", ValueType::Number),
        ("field7", "Field 7 of the hour's row", ValueType::Number),
    ];
    fields.map(|(name, label, value_type)| {
        Point::new(&format!("{node}/{name}"), label, value_type).with_cadence(Cadence::Periodic).placed(&place)
    })
}

/// In the order of [`points`].
fn readings(values: &RowValues) -> [Reading; FIELDS] {
    let [value, fifth, sixth, seventh] = values.numbers.map(Reading::good);
    [value, Reading::good(values.status.as_str()), fifth, sixth, seventh]
}

#[async_trait]
impl UploadHandler for Station {
    fn file_name(&self) -> &'static str {
        "FlowTec.txt"
    }

    async fn take(&self, body: &[u8]) -> Result<usize, UploadError> {
        let hours = upload::read(body, &self.object, &self.zone, self.device.clock().now())?;
        let values = FIELDS * hours.values().map(Vec::len).sum::<usize>();
        self.store(hours)?.await.map_err(UploadError::NotStored)?;
        Ok(values)
    }
}

/// There is no link to lose, so the station is offline only for a moment, after a jump of the bridge's clock.
#[async_trait]
impl Driver for Station {
    async fn poll(&self) -> Result<(), Fault> {
        if self.was_reset.swap(false, Relaxed) {
            publish(&self.device, &self.newest.lock());
        }
        Ok(())
    }

    fn reset(&self) {
        self.was_reset.store(true, Relaxed);
    }
}
