//! The points that show each pipe's newest period.

use std::collections::BTreeSet;

use fieldbridge_codec::xmlio::Pipe;

use crate::hub::{Batch, Entry};
use crate::model::{Point, PointId, Quality, Reading, Record, ValueType};

pub fn name(pipe: Pipe, index: &str) -> String {
    format!("archive/{pipe}/{index}")
}

pub fn pipe_of(point: &Point) -> Option<Pipe> {
    Pipe::new(point.name.strip_prefix("archive/")?.split_once('/')?.0.parse().ok()?).ok()
}

fn of_pipes<'a>(batch: &'a Batch, is_selected: impl Fn(Pipe) -> bool) -> impl Iterator<Item = (PointId, &'a Entry)> {
    let all = (0..).map(PointId).zip(batch.table().entries());
    all.filter(move |(_, entry)| pipe_of(&entry.point).is_some_and(&is_selected))
}

pub fn has_any(pipe: Pipe, batch: &Batch) -> bool {
    of_pipes(batch, |of| of == pipe).any(|(_, entry)| !entry.removed)
}

pub fn remove_all_but(pipes: &BTreeSet<Pipe>, batch: &mut Batch) {
    let unused: Vec<_> = of_pipes(batch, |pipe| !pipes.contains(&pipe)).map(|(id, _)| id).collect();
    unused.into_iter().for_each(|id| batch.remove(id));
}

/// Publishes one period to all of a pipe's points, including those that its record does not list.
pub fn publish(records: &[Record], pipe: Pipe, batch: &mut Batch) {
    let Some(end) = records.first().map(|record| record.sample.time) else { return };
    let is_recorded = |entry: &Entry| records.iter().any(|record| record.point.name == entry.point.name);
    let unlisted = of_pipes(batch, |of| of == pipe).filter(|(_, entry)| entry.is_listed() && !is_recorded(entry));
    let unlisted: Vec<_> = unlisted.map(|(id, entry)| (id, entry.point.value_type == ValueType::Text)).collect();
    for Record { point, sample, .. } in records {
        if let Some(id) = batch.define(Point::clone(point)) {
            batch.set_at(id, sample.reading.clone(), Some(end));
        }
    }
    for (id, is_text) in unlisted {
        batch.set_at(id, if is_text { Reading::good("") } else { Reading::bad(Quality::NoValue) }, Some(end));
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;
    use crate::drivers::uvp280::tests::device_with_restored;
    use crate::hub::Status;
    use crate::model::Cadence;

    #[test]
    fn a_value_bears_its_periods_end_and_a_restored_point_gets_no_unlisted_one() {
        let (pipe, hour) = (Pipe::new(2).unwrap(), |hour: i64| Timestamp::from_second(hour * 3600).unwrap());
        let point = |index, value_type| Point::new(&name(pipe, index), "", value_type).with_cadence(Cadence::Periodic);
        let device = device_with_restored([point("S", ValueType::Number), point("NSS", ValueType::Text)], hour(10));
        let shown = |end| {
            let sample = Reading::good(5.0).at(hour(end));
            let record = Record { point: point("S", ValueType::Number).into(), sample, period: None };
            publish(&[record], pipe, &mut device.batch());
            let table = device.table();
            table
                .entries()
                .iter()
                .map(|entry| entry.sample.reading.value().map(|_| entry.sample.time))
                .collect::<Vec<_>>()
        };
        assert_eq!([shown(9), shown(11)], [[Some(hour(9)), None], [Some(hour(11)), None]]);
        device.batch().set_status(Status::Offline("unplugged".into()));
        assert_eq!(shown(11), [Some(hour(11)), None]);
    }
}
