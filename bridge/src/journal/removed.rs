//! Queries about removed devices and points, whose history stays.

use std::collections::BTreeSet;
use std::sync::Arc;

use rusqlite::{Connection, Params, Result};

use super::catalog::text;
use super::writer::Message;
use super::{Journal, ReadError};
use crate::model::Point;

impl Journal {
    /// The devices of which a broker may still retain good values.
    pub async fn published_devices(&self) -> Result<BTreeSet<Arc<str>>, ReadError> {
        self.read(|dbs| names(dbs, "SELECT DISTINCT device FROM series WHERE NOT gone", [])).await
    }

    /// Every point that the device has, or had and still has history of.
    pub async fn point_names(&self, device: &str) -> Result<BTreeSet<Arc<str>>, ReadError> {
        let device = device.to_owned();
        self.read(move |dbs| names(dbs, "SELECT name FROM series WHERE device = ?", [&device])).await
    }

    /// The journal's name for a point that is asked for as `point`, if the device has ever had it.
    pub async fn former_point(&self, device: &str, point: &str) -> Option<Arc<str>> {
        const SELECT: &str = "SELECT name FROM series WHERE device = ? AND name IN (?, ?) LIMIT 1";
        let (device, point) = (device.to_owned(), point.to_owned());
        self.read(move |dbs| names(dbs, SELECT, [&*device, &point, &Point::escape(&point)])).await.ok()?.pop_first()
    }

    pub async fn has_device(&self, device: &str) -> bool {
        const SELECT: &str = "SELECT device FROM series WHERE device = ?1
                    UNION ALL SELECT device FROM events WHERE device = ?1 LIMIT 1";
        let device = device.to_owned();
        self.read(move |dbs| names(dbs, SELECT, [&device])).await.is_ok_and(|found| !found.is_empty())
    }

    /// Notes that the broker retains nothing of these points any more.
    pub fn note_cleared(&self, device: Arc<str>, points: Vec<Arc<str>>) {
        let _ = self.messages.send(Message::Cleared(device, points));
    }
}

fn names(dbs: &[&Connection], select: &str, parameters: impl Params + Copy) -> Result<BTreeSet<Arc<str>>> {
    let mut names = BTreeSet::new();
    for db in dbs {
        for name in db.prepare_cached(select)?.query_map(parameters, |row| Ok(text(row, 0)?.into()))? {
            names.insert(name?);
        }
    }
    Ok(names)
}
