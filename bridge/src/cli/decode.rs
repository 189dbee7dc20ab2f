//! `decode`.

use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::PathBuf;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;

use super::{CliError, kind_help};
use crate::drivers::{Kind, capture};

const TRACE_START: &[u8] = br#"{"fieldbridge_trace""#;

#[derive(clap::Args)]
pub struct Options {
    #[arg(value_parser = Kind::named, help = kind_help(|_| true))]
    kind: &'static Kind,
    /// The body of a reply, without HTTP headers, or a wire trace from the console [default: standard input]
    file: Option<PathBuf>,
}

pub fn decode(options: &Options) -> Result<(), CliError> {
    let (name, mut input): (_, Box<dyn Read>) = match options.file.as_ref().filter(|file| file.as_os_str() != "-") {
        None => ("standard input".into(), Box::new(io::stdin().lock())),
        Some(path) => {
            let file = File::open(path).map_err(|error| CliError::Usage(format!("{}: {error}", path.display())))?;
            (path.display().to_string(), Box::new(file))
        }
    };
    let (mut start, mut out) = (Vec::new(), io::stdout().lock());
    let failure = |name: &str, error| match error {
        capture::Error::Output(error) => error.into(),
        error => CliError::Failed(format!("{name}: {error}")),
    };
    // A byte at a time, so that a live stream is not held up.
    while TRACE_START.starts_with(&start) && start != TRACE_START {
        let read = input.by_ref().take(1).read_to_end(&mut start);
        if read.map_err(|error| failure(&name, capture::Error::Input(error)))? == 0 {
            break;
        }
    }
    let mut input = start.as_slice().chain(input);
    if start != TRACE_START {
        return (options.kind.decode)(&mut input, &mut out).map_err(|error| failure(&name, error));
    }
    // A trace is taken when something is wrong, so one bad reply must not hide the others.
    let mut first_failure = None;
    let exchanges = serde_json::Deserializer::from_reader(BufReader::new(input)).into_iter();
    for (line, exchange) in (1..).zip(exchanges) {
        let Exchange { reply, reply_base64 } = exchange.map_err(|error| format!("{name}: {error}"))?;
        let reply = reply_base64.map_or(Ok(reply.into_bytes()), |text| BASE64_STANDARD.decode(text));
        let reply = reply.map_err(|error| format!("{name}, line {line}: {error}"))?;
        if !reply.is_empty()
            && let Err(error) = (options.kind.decode)(&mut reply.as_slice(), &mut out)
        {
            first_failure.get_or_insert(failure(&format!("{name}, the reply in line {line}"), error));
        }
    }
    first_failure.map_or(Ok(()), Err)
}

/// A line of the console's wire trace.
#[derive(Deserialize, Default)]
#[serde(default)]
struct Exchange {
    reply: String,
    reply_base64: Option<String>,
}
