//! Which lines are logged, and which device a line is about.

use std::collections::BTreeMap;
use std::fmt;

use clap::ValueEnum;
use parking_lot::RwLock;
use tracing::field::Field;
use tracing::{Event, Metadata, Subscriber, span};
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::{LookupSpan, Scope};

/// A process has one log.
static DEVICE_LEVELS: RwLock<BTreeMap<String, Level>> = RwLock::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Level {
    Error,
    #[value(alias = "warning")]
    Warn,
    Info,
    Debug,
}

impl Level {
    pub fn named(name: &str) -> Result<Self, String> {
        Self::from_str(name, true).map_err(|_| r#"must be "error", "warn", "info" or "debug""#.into())
    }

    fn admits(self, line: &Metadata) -> bool {
        *line.level()
            <= match self {
                Self::Error => tracing::Level::ERROR,
                Self::Warn => tracing::Level::WARN,
                Self::Info => tracing::Level::INFO,
                Self::Debug => tracing::Level::DEBUG,
            }
    }
}

/// Every other device goes back to the general level.
pub fn set_device_levels(levels: impl IntoIterator<Item = (String, Level)>) {
    *DEVICE_LEVELS.write() = levels.into_iter().collect();
}

/// Kept with a span that is called `device`.
struct DeviceName(String);

/// The line's own `device` field, or else the device in whose span it is written.
pub fn device_of<S: for<'a> LookupSpan<'a>>(event: &Event, spans: Option<Scope<S>>) -> Option<String> {
    let mut own = None;
    event.record(&mut field_reader("device", &mut own));
    own.or_else(|| spans?.find_map(|span| Some(span.extensions().get::<DeviceName>()?.0.clone())))
}

fn field_reader(name: &str, found: &mut Option<String>) -> impl FnMut(&Field, &dyn fmt::Debug) {
    move |field, value| {
        if field.name() == name {
            *found = Some(format!("{value:?}"));
        }
    }
}

/// Holds the general level, which applies to every device with no level of its own.
pub struct Filter(pub Level);

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for Filter {
    fn enabled(&self, line: &Metadata, _: Context<S>) -> bool {
        // Libraries log each error of a client as their own, and at lower levels they print whole messages.
        line.target().starts_with("fieldbridge") || (self.0 == Level::Debug && Level::Warn.admits(line))
    }

    fn max_level_hint(&self) -> Option<tracing::level_filters::LevelFilter> {
        Some(tracing::Level::DEBUG.into())
    }

    fn on_new_span(&self, attributes: &span::Attributes, id: &span::Id, context: Context<S>) {
        let Some(span) = context.span(id).filter(|span| span.name() == "device") else { return };
        let mut name = None;
        attributes.record(&mut field_reader("name", &mut name));
        span.extensions_mut().insert(DeviceName(name.unwrap_or_default()));
    }

    fn event_enabled(&self, event: &Event, context: Context<S>) -> bool {
        let device = device_of(event, context.event_scope(event));
        device.and_then(|device| DEVICE_LEVELS.read().get(&device).copied()).unwrap_or(self.0).admits(event.metadata())
    }
}
