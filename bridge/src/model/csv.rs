//! CSV that a spreadsheet opens correctly.

use std::io::{self, Write};

use crate::model::message::{time_text, value_text};
use crate::model::{Event, EventType, Record, Value, ValueType};

pub struct CsvWriter<W: Write> {
    csv: csv::Writer<W>,
    decimal_comma: bool,
}

impl<W: Write> CsvWriter<W> {
    pub fn new(out: W, decimal_comma: bool) -> Self {
        let mut builder = csv::WriterBuilder::new();
        builder.delimiter(if decimal_comma { b';' } else { b',' }).terminator(csv::Terminator::CRLF);
        Self { csv: builder.from_writer(out), decimal_comma }
    }

    pub fn start_values(&mut self) -> io::Result<()> {
        self.start(&["point", "value", "unit", "quality"])
    }

    /// Gives the names of the further columns: the fields of `types`, and any others that `events` have.
    pub fn start_events<'a>(&mut self, types: &[EventType], events: &'a [Event]) -> io::Result<Vec<&'a str>> {
        let declared = types.iter().flat_map(|kind| kind.fields).map(|&(name, _)| name);
        let mut fields = Vec::new();
        for name in declared.chain(events.iter().flat_map(|event| &event.fields).map(|(name, _)| &**name)) {
            if !fields.contains(&name) {
                fields.push(name);
            }
        }
        self.start(&[&["id", "type", "severity", "message"], &fields[..]].concat())?;
        Ok(fields)
    }

    fn start(&mut self, columns: &[&str]) -> io::Result<()> {
        // Without a byte order mark, Excel reads UTF-8 as the local code page.
        self.row(["\u{feff}time"].iter().chain(columns).map(|&name| name.to_owned()))?;
        self.csv.flush()
    }

    pub fn values(&mut self, records: &[Record]) -> io::Result<()> {
        for Record { point, sample, .. } in records {
            let unit = point.unit.as_ref().map_or("", |unit| unit.as_str());
            let (value, quality) = (self.cell(sample.reading.value()), sample.reading.quality().grade().name());
            self.row([time_text(sample.time), inert(&point.name), value, inert(unit), quality.into()])?;
        }
        self.csv.flush()
    }

    pub fn events(&mut self, events: &[Event], fields: &[&str]) -> io::Result<()> {
        for event in events {
            let (kind, severity) = (event.kind.to_string(), event.severity.to_string());
            let further: Vec<_> = fields.iter().map(|name| self.cell(event.field(name))).collect();
            let common = [time_text(event.time), event.id.clone(), kind, severity, inert(&event.message)];
            self.row(common.into_iter().chain(further))?;
        }
        self.csv.flush()
    }

    fn row(&mut self, cells: impl IntoIterator<Item = String>) -> io::Result<()> {
        self.csv.write_record(cells).map_err(|error| match error.into_kind() {
            csv::ErrorKind::Io(error) => error,
            other => io::Error::other(format!("{other:?}")),
        })
    }

    fn cell(&self, value: Option<&Value>) -> String {
        match value {
            None => String::new(),
            Some(Value::Text(text)) => inert(text),
            Some(texts) if texts.value_type() == ValueType::Text.array() => inert(&value_text(texts)),
            Some(array @ Value::Array(_)) => value_text(array),
            Some(number @ Value::Number(_)) if self.decimal_comma => number.to_string().replace('.', ","),
            Some(other) => other.to_string(),
        }
    }
}

/// Text that no spreadsheet takes for a formula, even one that splits the line at the other kind of separator.
fn inert(text: &str) -> String {
    let (mut cell, mut may_start_a_cell) = (String::new(), true);
    for c in text.chars().map(|c| if c.is_control() { ' ' } else { c }) {
        if may_start_a_cell && matches!(c, '=' | '+' | '-' | '@' | '＝' | '＋' | '－' | '＠') {
            cell.push('\'');
        }
        may_start_a_cell = matches!(c, ',' | ';') || (may_start_a_cell && (c.is_whitespace() || c == '"'));
        cell.push(c);
    }
    cell
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::model::{Point, Quality, Reading, Unit};

    fn writer(readings: &[Reading], decimal_comma: bool) -> String {
        let point = Arc::new(Point::new("p", "", ValueType::Number).with_unit(Unit::new("t")));
        let record = |reading: &Reading| Record {
            point: point.clone(),
            sample: reading.clone().at(Default::default()),
            period: None,
        };
        let mut writer = CsvWriter::new(Vec::new(), decimal_comma);
        writer.start_values().and_then(|()| writer.values(&readings.iter().map(record).collect::<Vec<_>>())).unwrap();
        String::from_utf8(writer.csv.into_inner().unwrap()).unwrap().replace("1970-01-01T00:00:00.000Z", "T")
    }

    #[test]
    fn numbers_follow_the_locale_and_a_bad_value_is_empty() {
        let readings = [Reading::good(-1.5), Reading::bad(Quality::NoValue)];
        assert_eq!(
            writer(&readings, false),
            "\u{feff}time,point,value,unit,quality\r\nT,p,-1.5,t,good\r\nT,p,,t,bad\r\n"
        );
        assert_eq!(
            writer(&readings, true),
            "\u{feff}time;point;value;unit;quality\r\nT;p;-1,5;t;good\r\nT;p;;t;bad\r\n"
        );
    }

    #[test]
    fn a_time_and_an_array_keep_their_points() {
        let array = Value::array(ValueType::Number, vec![1.5.into(), (-2.0).into()]).unwrap();
        let text =
            writer(&[Reading::good(Value::Time("2025-02-03T04:05:06Z".parse().unwrap())), Reading::good(array)], true);
        assert!(text.contains(";2025-02-03T04:05:06.000Z;") && text.contains(";[1.5,-2];"), "{text}");
    }

    #[test]
    fn device_text_never_becomes_a_formula() {
        let cases = [("=1+1", "'=1+1"), ("\t@a", " '@a"), ("a;-1\r\n+2", "a;'-1  +2"), ("ВЛ-220, +", "ВЛ-220, '+")];
        for (text, cell) in cases {
            assert_eq!(inert(text), cell);
        }
        assert!(writer(&[Reading::good("=1")], false).contains(",'=1,"));
    }
}
