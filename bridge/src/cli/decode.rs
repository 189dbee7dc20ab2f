//! `decode`.

use std::fs::File;
use std::io::{self, Read};
use std::path::PathBuf;

use super::{Failure, kind_help};
use crate::drivers::{Kind, capture};

#[derive(clap::Args)]
pub struct Options {
    #[arg(value_parser = Kind::named, help = kind_help())]
    kind: &'static Kind,
    /// The body of a reply, without HTTP headers [default: standard input]
    file: Option<PathBuf>,
}

pub fn decode(options: &Options) -> Result<(), Failure> {
    let (name, mut input): (_, Box<dyn Read>) = match options.file.as_ref().filter(|file| file.as_os_str() != "-") {
        None => ("standard input".into(), Box::new(io::stdin().lock())),
        Some(path) => {
            let file = File::open(path).map_err(|error| Failure::Usage(format!("{}: {error}", path.display())))?;
            (path.display().to_string(), Box::new(file))
        }
    };
    (options.kind.decode)(&mut input, &mut io::stdout().lock()).map_err(|error| match error {
        capture::Error::Output(error) => error.into(),
        error => Failure::Failed(format!("{name}: {error}")),
    })
}
