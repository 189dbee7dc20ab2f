//! `export`.

use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};
use jiff::Timestamp;

use super::once::read_once;
use super::{CliError, ConfigFile, signals};
use crate::config::{moment, values};
use crate::hub::{Archive, ArchiveError, Page};
use crate::model::csv::CsvWriter;
use crate::model::message::time_text;
use crate::model::{Clock, Globs, Point};

const TIMES: &str = "A TIME is 2026-03-01, \"2026-03-01 08:00\" or \"01.03.2026 08:00\" in the device's time zone; \
    2026-03-01T03:00:00Z or with any other offset; now, today or yesterday; or -2h, -7d before now.";
/// One lost reply should not end an export that has run for an hour.
const ATTEMPTS: usize = 3;

#[derive(clap::Args)]
#[command(after_help = TIMES)]
pub struct Options {
    /// A device of the configuration
    device: String,
    /// Names of points, or globs over them [default: all that the device keeps]
    #[arg(value_name = "POINT", conflicts_with = "events")]
    points: Vec<String>,
    /// The first moment
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    from: String,
    /// The end, which is left out
    #[arg(long, value_name = "TIME", allow_hyphen_values = true)]
    to: String,
    /// The time between rows, such as 1m or 1h [default: the one that the device is configured with]
    #[arg(long, value_name = "DURATION", value_parser = step, conflicts_with = "events")]
    step: Option<Duration>,
    /// The device's events instead of its values
    #[arg(long)]
    events: bool,
    /// Write 1,5 for 1.5 and ; between columns, as spreadsheets in Russia and much of Europe expect
    #[arg(long)]
    decimal_comma: bool,
    /// Write to this new file [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    file: ConfigFile,
}

fn step(text: &str) -> Result<Duration, String> {
    let is_whole = |step: &Duration| step.as_secs() > 0 && step.subsec_nanos() == 0;
    Some(values::duration(text)?).filter(is_whole).ok_or_else(|| "give whole seconds, at least 1s".into())
}

pub async fn export(options: Options) -> Result<(), CliError> {
    let config = options.file.device(&options.device)?;
    let now = Clock::default().now().wall;
    let zone = &config.timing.zone;
    let moment = |flag, text: &str| {
        moment::parse(text, zone, now)
            .ok_or_else(|| CliError::Usage(format!("--{flag} {text:?} is not a time. {TIMES}")))
    };
    let span = moment("from", &options.from)?..moment("to", &options.to)?;
    if span.is_empty() {
        return Err(CliError::Usage("--to must be later than --from".into()));
    }
    let (device, _driver) = read_once(&config).await?;
    let no_archive = || CliError::Usage(format!("the {} keeps no archive", config.kind.profile.model));
    let archive = device.archive().ok_or_else(no_archive)?;
    if options.events {
        let mut writer = CsvWriter::new(options.open()?, options.decimal_comma);
        let fields = writer.start_events(device.profile().events, &[])?;
        copy(span, async |span| archive.events(span).await, |events| writer.events(events, &fields)).await
    } else {
        let points = choose(&*archive, &options.points).await?;
        let mut writer = CsvWriter::new(options.open()?, options.decimal_comma);
        writer.start_values()?;
        copy(span, async |span| archive.values(&points, span, options.step).await, |records| writer.values(records))
            .await
    }
}

impl Options {
    fn open(&self) -> Result<Box<dyn Write>, CliError> {
        let Some(path) = &self.output else { return Ok(Box::new(io::stdout())) };
        // An existing file is never overwritten: it may hold the first part of this export.
        let usage = |error| CliError::Usage(format!("{}: {error}. Give --output a new file", path.display()));
        Ok(Box::new(File::create_new(path).map_err(usage)?))
    }
}

async fn choose(archive: &dyn Archive, patterns: &[String]) -> Result<Vec<Arc<Point>>, CliError> {
    let mut points = archive.points().await.map_err(|error| error.to_string())?;
    if points.is_empty() {
        return Err(CliError::Usage("the device has no archive of values: try --events".into()));
    }
    let globs = |patterns: &[String]| Globs::new(patterns).map_err(|error| CliError::Usage(error.to_string()));
    for pattern in patterns {
        let glob = globs(std::slice::from_ref(pattern))?;
        if !points.iter().any(|point| glob.matches(&point.name)) {
            let names: Vec<_> = points.iter().map(|point| &*point.name).collect();
            let nearest = values::nearest(pattern, &names);
            let hint = format!("the device's archive has no point {pattern:?}; the nearest is {nearest:?}");
            return Err(CliError::Usage(hint));
        }
    }
    let wanted = globs(patterns)?;
    points.retain(|point| patterns.is_empty() || wanted.matches(&point.name));
    Ok(points)
}

/// Writes whole pages only, so that an interrupted export can be resumed from a known time.
async fn copy<T>(
    span: Range<Timestamp>,
    read: impl AsyncFn(Range<Timestamp>) -> Result<Page<T>, ArchiveError>,
    mut write: impl FnMut(&[T]) -> io::Result<()>,
) -> Result<(), CliError> {
    let mut stop = std::pin::pin!(signals::stop_requested()?);
    let seconds_to = |moment: Timestamp| moment.duration_since(span.start).as_secs().unsigned_abs();
    let bar = progress_bar(seconds_to(span.end));
    let mut from = span.start;
    let mut rows = 0;
    let mut failures = 0;
    let stopped = |cause: &str, from| {
        bar.abandon();
        let from = time_text(from);
        CliError::Failed(format!("{cause}. The rows so far are kept; for the rest, repeat with --from {from}"))
    };
    while from < span.end {
        let page = tokio::select! {
            page = read(from..span.end) => page,
            () = &mut stop => return Err(stopped("interrupted", from)),
        };
        match page {
            Ok(page) => {
                bar.suspend(|| write(&page.items))?;
                from = page.resume.unwrap_or(span.end);
                rows += page.items.len();
                failures = 0;
                bar.set_position(seconds_to(from));
                bar.set_message(format!("{rows} rows"));
            }
            Err(cause) if failures + 1 == ATTEMPTS => return Err(stopped(&cause.to_string(), from)),
            Err(_) => failures += 1,
        }
    }
    bar.finish();
    if rows == 0 {
        tracing::warn!("the device has no records of that time: check --from, --to and its `timezone`");
    }
    Ok(())
}

/// The bar is shown only if the standard error is a terminal.
fn progress_bar(length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {percent}%  {msg}, {eta} left");
    ProgressBar::new(length).with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
}
