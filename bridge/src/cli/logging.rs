//! The log, on standard error.

use std::io::{self, IsTerminal};

use clap::{Args, ValueEnum};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

#[derive(Args)]
pub struct Options {
    /// How much to log
    #[arg(long, global = true, value_name = "LEVEL", default_value = "info", ignore_case = true)]
    log: Level,
}

#[derive(Clone, Copy, ValueEnum)]
enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

impl Options {
    pub fn start(&self) {
        // Libraries report their clients' every slip as an error, and at lower levels they print whole messages.
        let (ours, libraries) = match self.log {
            Level::Error => (LevelFilter::ERROR, LevelFilter::OFF),
            Level::Warn => (LevelFilter::WARN, LevelFilter::OFF),
            Level::Info => (LevelFilter::INFO, LevelFilter::OFF),
            Level::Debug => (LevelFilter::DEBUG, LevelFilter::WARN),
        };
        let colours = io::stderr().is_terminal() && cfg!(unix) && std::env::var_os("NO_COLOR").is_none();
        let lines = tracing_subscriber::fmt::layer().with_writer(io::stderr).with_ansi(colours).with_target(false);
        let filter = Targets::new().with_default(libraries).with_target("fieldbridge", ours);
        tracing_subscriber::registry().with(lines.log_internal_errors(false)).with(filter).init();
    }
}
