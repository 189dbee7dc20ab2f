//! What is known of devices that are served no more. Their history stays.

use std::collections::BTreeSet;
use std::sync::Arc;

use rusqlite::{Connection, Params, Result};

use super::Journal;
use super::writer::Message;

impl Journal {
    /// The devices of which a broker may still retain good values.
    pub async fn published_devices(&self) -> Result<BTreeSet<Arc<str>>, String> {
        self.read(|dbs| names(dbs, "SELECT DISTINCT device FROM series WHERE NOT gone", [])).await
    }

    /// Every point that the device has ever had.
    pub async fn point_names(&self, device: &str) -> Result<BTreeSet<Arc<str>>, String> {
        let device = device.to_owned();
        self.read(move |dbs| names(dbs, "SELECT name FROM series WHERE device = ?", [&device])).await
    }

    /// Notes that the broker retains nothing of the device any more.
    pub fn note_cleared(&self, device: Arc<str>) {
        let _ = self.messages.send(Message::Cleared(device));
    }
}

fn names(dbs: &[&Connection], select: &str, parameters: impl Params + Copy) -> Result<BTreeSet<Arc<str>>> {
    let mut names = BTreeSet::new();
    for db in dbs {
        for name in db.prepare_cached(select)?.query_map(parameters, |row| row.get(0))? {
            names.insert(name?);
        }
    }
    Ok(names)
}
