//! The log, on standard error.

mod json;
mod levels;

use std::io::{self, IsTerminal, Write};

use clap::{Args, ValueEnum};
use tracing_subscriber::prelude::*;

pub use levels::{Level, set_device_levels};

#[derive(Args, Clone, Copy)]
pub struct Options {
    /// How much to log. A device's `log` in the configuration goes before it
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    log: Level,
    /// Lines for people, or one JSON object a line
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: Format,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Options {
    pub fn start(self) {
        let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).log_internal_errors(false);
        let lines = match self.log_format {
            Format::Text => {
                let colours = io::stderr().is_terminal() && cfg!(unix) && std::env::var_os("NO_COLOR").is_none();
                lines.with_ansi(colours).with_target(false).boxed()
            }
            Format::Json => {
                // A collector may drop a line that is not JSON, and this one matters most.
                std::panic::set_hook(Box::new(|panic| tracing::error!("{panic}")));
                lines.event_format(json::Lines).boxed()
            }
        };
        tracing_subscriber::registry().with(lines).with(levels::Filter(self.log)).init();
    }

    /// Says why the process ends.
    pub fn report_failure(self, cause: &str) {
        match self.log_format {
            Format::Text => _ = writeln!(io::stderr(), "error: {cause}"),
            Format::Json => tracing::error!("{cause}"),
        }
    }
}
