//! Reading events back.

use std::sync::Arc;

use rusqlite::{Connection, Result, Row, params};
use serde_json::{Map, Value as Json};

use super::slice::{Gathering, Query, Slice};
use super::{Direction, Journal};
use crate::model::{Event, Value};

impl Journal {
    /// The events of these devices, each with its device.
    pub fn events(
        &self,
        devices: Vec<Arc<str>>,
        query: Query,
    ) -> impl Future<Output = Result<Slice<(Arc<str>, Event)>, String>> + use<> {
        self.read(move |dbs| {
            let mut gathering = Gathering::new(&query);
            for db in dbs {
                devices.iter().try_for_each(|device| gather(db, device, &mut gathering))?;
            }
            Ok(gathering.finish())
        })
    }
}

fn gather(db: &Connection, device: &Arc<str>, gathering: &mut Gathering<(Arc<str>, Event)>) -> Result<()> {
    let order = if gathering.direction == Direction::Forward { "ASC" } else { "DESC" };
    let sql = format!(
        "SELECT id, time, crc, data FROM events WHERE device = ? AND time >= ? AND time < ? ORDER BY time {order}"
    );
    let (mut select, span) = (db.prepare_cached(&sql)?, gathering.span());
    let mut rows = select.query(params![device, span.start, span.end])?;
    while let Some(row) = rows.next()?
        && let time = row.get("time")?
        && gathering.span().contains(&time)
    {
        if let Some(event) = event_of(row)? {
            gathering.add(time, row.get("id")?, (device.clone(), event));
        }
    }
    Ok(())
}

/// `None` if it is damaged. JSON does not tell a whole number from an integer: the event's type does.
pub fn event_of(row: &Row) -> Result<Option<Event>> {
    let data = row.get_ref("data")?.as_bytes()?;
    let is_whole = i64::from(crc32fast::hash(data)) == row.get::<_, i64>("crc")?;
    Ok(serde_json::from_slice(data).ok().filter(|_| is_whole).and_then(parse))
}

fn parse(mut message: Map<String, Json>) -> Option<Event> {
    let mut text = |key| if let Some(Json::String(text)) = message.remove(key) { Some(text) } else { None };
    let (id, time, kind, words) = (text("id")?, text("time")?.parse().ok()?, text("type")?.into(), text("message")?);
    let severity = message.remove("severity")?.as_u64()?.try_into().ok()?;
    let late = message.remove("late").is_some();
    let field = |(name, value): (String, Json)| {
        let value = match value {
            Json::Bool(boolean) => boolean.into(),
            Json::String(text) => text.into(),
            number => number.as_i64().map(Value::Integer).or(number.as_f64().map(Value::Number))?,
        };
        Some((name.into(), value))
    };
    Some(Event {
        id,
        time,
        kind,
        severity,
        message: words,
        fields: message.into_iter().filter_map(field).collect(),
        late,
    })
}
