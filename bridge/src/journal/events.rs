//! Reading events back.

use std::sync::Arc;

use rusqlite::{Connection, Result, Row, params};
use serde_json::{Map, Value as Json};

use super::slice::{Query, Slice, SliceBuilder};
use super::{Direction, Journal, PendingRead};
use crate::model::{Event, Value};

impl Journal {
    pub fn events(&self, device: Arc<str>, query: Query) -> impl PendingRead<Slice<Event>> + use<> {
        self.read_history(Some(device.clone()), move |dbs| {
            let mut builder = SliceBuilder::new(&query);
            dbs.iter().try_for_each(|db| scan(db, &device, &mut builder))?;
            Ok(builder.finish())
        })
    }
}

fn scan(db: &Connection, device: &str, builder: &mut SliceBuilder<Event>) -> Result<()> {
    let order = if builder.query.direction == Direction::Forward { "ASC" } else { "DESC" };
    let mut select = db.prepare_cached(&format!(
        "SELECT id, time, crc, data FROM events WHERE device = ? AND time >= ? AND time < ? ORDER BY time {order}"
    ))?;
    let mut rows = select.query(params![device, builder.span.start, builder.span.end])?;
    while let Some(row) = rows.next()?
        && builder.span.contains(&row.get("time")?)
    {
        if let Some(event) = event_of(row)? {
            builder.add(row.get("id")?, event);
        }
    }
    Ok(())
}

/// `None` if it is damaged. JSON does not distinguish a whole `Number` from an `Integer`; the event's type does.
pub fn event_of(row: &Row) -> Result<Option<Event>> {
    let data = row.get_ref("data")?.as_bytes()?;
    let is_intact = i64::from(crc32fast::hash(data)) == row.get::<_, i64>("crc")?;
    Ok(serde_json::from_slice(data).ok().filter(|_| is_intact).and_then(parse))
}

fn parse(mut json: Map<String, Json>) -> Option<Event> {
    let mut text = |key| if let Some(Json::String(text)) = json.remove(key) { Some(text) } else { None };
    let (id, time, kind, message) = (text("id")?, text("time")?.parse().ok()?, text("type")?.into(), text("message")?);
    let severity = json.remove("severity")?.as_u64()?.try_into().ok()?;
    let late = json.remove("late").is_some();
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
        message,
        fields: json.into_iter().filter_map(field).collect(),
        late,
        since: None,
    })
}
