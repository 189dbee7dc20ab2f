//! Turns one station's reports into points and history.

use std::collections::BTreeMap;
use std::sync::Arc;

use async_trait::async_trait;
use futures_util::future::join_all;
use jiff::Timestamp;
use jiff::tz::TimeZone;
use parking_lot::Mutex;

use super::ledger::Ledger;
use super::upload::{self, Figures, Hour, Hours};
use crate::drivers::{Driver, Fault};
use crate::hub::{Device, Records, UploadError, UploadHandler};
use crate::model::{Cadence, FolderPath, Point, Reading, Record, ValueType};

const FIELDS: usize = 5;
const MAX_NODES: usize = 1000;
/// The cursor that holds [`Newest`]. A node's [`Ledger`] is under the node's name.
const NEWEST: &str = "newest";
/// The cursor that names the object whose rows the others hold, in lower case.
const OBJECT: &str = "object";

/// Each node's newest row, which a restart brings back: the next report may be a day away.
type Newest = BTreeMap<String, (Timestamp, Figures)>;

pub struct Station {
    device: Arc<Device>,
    object: String,
    zone: TimeZone,
    /// Held while an upload is entered, so that two at once cannot both find a row new.
    newest: Mutex<Newest>,
}

impl Station {
    pub fn open(device: Arc<Device>, object: &str, zone: TimeZone) -> Arc<Self> {
        let object = object.to_lowercase();
        let newest = match (device.cursor(NEWEST), device.cursor::<String>(OBJECT)) {
            // They stay stored until this object's first rows come, in case its name is only mistyped.
            (_, Some(other)) if other != object => Newest::new(),
            (Some(unnamed), None) => {
                drop(device.record(Records::default().with_cursor(OBJECT, &object)));
                unnamed
            }
            (newest, _) => newest.unwrap_or_default(),
        };
        show(&device, &newest);
        let station = Arc::new(Self { device, object, zone, newest: Mutex::new(newest) });
        station.device.offer_upload_handler(&station);
        station
    }

    /// The future ends when the rows are safely kept.
    fn enter(&self, hours: Hours) -> Result<impl Future<Output = Vec<()>> + use<>, String> {
        let mut newest = self.newest.lock();
        if newest.len() + hours.keys().filter(|node| !newest.contains_key(*node)).count() > MAX_NODES {
            return Err(format!("a station may have {MAX_NODES} nodes: check the names in the report"));
        }
        let history: Vec<_> =
            hours.into_iter().filter_map(|(node, hours)| self.sift(&node, hours, &mut newest)).collect();
        show(&self.device, &newest);
        // First, so that no crash leaves a row in a ledger and not here.
        let newest_rows = (!history.is_empty()).then(|| {
            [Records::default().with_cursor(NEWEST, &*newest), Records::default().with_cursor(OBJECT, &self.object)]
        });
        Ok(join_all(newest_rows.into_iter().flatten().chain(history).map(|records| self.device.record(records))))
    }

    /// The rows that are new, if there are any.
    fn sift(&self, node: &str, mut hours: Vec<Hour>, newest: &mut Newest) -> Option<Records> {
        // The ledger of a node with no newest row is another object's.
        let mut ledger: Ledger = newest.get(node).and_then(|_| self.device.cursor(node)).unwrap_or_default();
        let mut previous = None;
        hours.retain_mut(|hour| {
            let checksum = hour.figures.checksum();
            let is_second =
                previous.replace(hour.time) == Some(hour.time) || ledger.has_only_others(hour.time, checksum);
            hour.time = hour.repeated.filter(|_| is_second).unwrap_or(hour.time);
            ledger.enter(hour.time, checksum)
        });
        ledger.trim();
        hours.sort_by_key(|hour| hour.time);
        let last = hours.last()?;
        if newest.get(node).is_none_or(|(time, _)| *time <= last.time) {
            newest.insert(node.into(), (last.time, last.figures.clone()));
        }
        let points = points(node).map(|point| self.device.rules().wants(&point.name).then(|| Arc::new(point)));
        let values = hours.iter().flat_map(|hour| {
            let record = |(point, reading): (&Option<_>, Reading)| {
                Some(Record { point: point.clone()?, sample: reading.at(hour.time), period: None })
            };
            points.iter().zip(readings(&hour.figures)).filter_map(record)
        });
        Some(Records::of_values(values.collect()).with_cursor(node, &ledger))
    }
}

fn show(device: &Arc<Device>, newest: &Newest) {
    let mut batch = device.batch();
    for (node, (time, figures)) in newest {
        for (point, reading) in points(node).into_iter().zip(readings(figures)) {
            // A point's time never goes back, so the value would stand under the later hour of an earlier object.
            let is_behind = batch.table().find(&point.name).is_some_and(|(_, entry)| entry.sample.time > *time);
            if !is_behind && let Some(id) = batch.define(point) {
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
fn readings(figures: &Figures) -> [Reading; FIELDS] {
    let [value, fifth, sixth, seventh] = figures.numbers.map(Reading::good);
    [value, Reading::good(figures.status.as_str()), fifth, sixth, seventh]
}

#[async_trait]
impl UploadHandler for Station {
    fn file_name(&self) -> &'static str {
        "FlowTec.txt"
    }

    async fn take(&self, body: &[u8]) -> Result<usize, UploadError> {
        let hours = upload::read(body, &self.object, &self.zone)?;
        let values = FIELDS * hours.values().map(Vec::len).sum::<usize>();
        self.enter(hours).map_err(UploadError::Malformed)?.await;
        Ok(values)
    }
}

/// There is no link to lose, so the station is always online.
#[async_trait]
impl Driver for Station {
    async fn poll(&self) -> Result<(), Fault> {
        Ok(())
    }

    fn reset(&self) {}
}
