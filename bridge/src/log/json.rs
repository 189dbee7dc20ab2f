//! A line as one flat JSON object.

use std::fmt;

use serde_json::Value as Json;
use tracing::field::{Field, Visit};
use tracing::{Event, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::{FmtContext, FormatEvent, FormatFields};
use tracing_subscriber::registry::LookupSpan;

use super::levels::device_of;

pub struct Lines;

impl<S, N> FormatEvent<S, N> for Lines
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(&self, context: &FmtContext<S, N>, mut out: Writer, event: &Event) -> fmt::Result {
        let (time, level) = (jiff::Timestamp::now(), event.metadata().level().as_str().to_lowercase());
        let mut fields = Fields(Vec::new());
        fields.0.extend(device_of(event, context.event_scope()).map(|device| ("device", device.into())));
        event.record(&mut fields);
        write!(out, r#"{{"time":"{time:.3}","level":"{level}""#)?;
        fields.0.iter().try_for_each(|(name, value)| write!(out, ",{}:{value}", Json::from(*name)))?;
        writeln!(out, "}}")
    }
}

struct Fields(Vec<(&'static str, Json)>);

impl Fields {
    fn add(&mut self, field: &Field, value: impl Into<Json>) {
        if field.name() != "device" {
            self.0.push((field.name(), value.into()));
        }
    }
}

impl Visit for Fields {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.add(field, format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        self.add(field, value);
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.add(field, value);
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.add(field, value);
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.add(field, value);
    }
}
