//! The `alcobarrier` command: the Ethernet module's files and raw frames.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use tempfile::NamedTempFile;

use super::{CliError, ConfigFile};
use crate::drivers::Fault;
use crate::drivers::alcobarrier::{FileName, Module};

const FILES: &str = "\
The module's files:
  ANY.acf                    get, put          All settings
  ANY.dcf, ANY.ccf, ANY.ecf  get, put          Those of the analyser, the BC-01, the module
  protected.acf              get, put, delete  Settings that win over all others
  serverNames.csv            put, delete       The module's host names
  users.csv                  put, delete       Who may log in with a client certificate
  nedap.csv                  put, delete       The NEDAP socket's settings
  ANY.cer, ANY.key           put, delete       A host name's certificate and key, in DER

Examples:
  fieldbridge alcobarrier door get all.acf -o backup.acf
  fieldbridge alcobarrier door put backup.acf";

#[derive(clap::Args)]
#[command(after_help = FILES)]
pub struct Options {
    /// An Alcobarrier of the configuration
    device: String,
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    file: ConfigFile,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Download a file
    #[command(after_help = FILES)]
    Get {
        /// The file's name in the module
        #[arg(value_parser = FileName::parse)]
        name: FileName,
        #[command(flatten)]
        output: Output,
    },
    /// Upload a file. Settings apply at once, and the blocks that they change restart
    #[command(after_help = FILES)]
    Put {
        /// The file to send, or - for standard input
        #[arg(value_name = "FILE")]
        source: PathBuf,
        /// Its name in the module [default: its own]
        #[arg(value_parser = FileName::parse)]
        name: Option<FileName>,
    },
    /// Delete a file from the module
    #[command(after_help = FILES)]
    Delete {
        /// The file's name in the module
        #[arg(value_parser = FileName::parse)]
        name: FileName,
    },
    /// Send one frame of the vendor's UART protocol to /bin, and print the reply as it came
    Raw {
        /// The frame's bytes, or - for standard input
        #[arg(value_name = "FILE", default_value = "-")]
        source: PathBuf,
        /// The frame is Base64 text: send it to /bin64
        #[arg(long)]
        base64: bool,
        #[command(flatten)]
        output: Output,
    },
}

#[derive(clap::Args)]
struct Output {
    /// Write to this new file [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
}

pub async fn alcobarrier(options: Options) -> Result<(), CliError> {
    let config = options.file.device(&options.device)?;
    let other_kind =
        || CliError::Usage(format!("{} is of kind {}: name an alcobarrier", config.name, config.kind.name));
    let module = Module::of(&config).ok_or_else(other_kind)?;
    let failed = |fault: Fault| CliError::Failed(format!("{} at {}: {fault}", config.name, config.setup.address()));
    match options.action {
        Action::Get { name, output } => output.fill(async { module.get(&name).await.map_err(failed) }).await,
        Action::Put { source, name } => {
            let name = name.map_or_else(|| own_name(&source), Ok)?;
            module.put(&name, input(&source)?).await.map_err(failed)
        }
        Action::Delete { name } => module.delete(&name).await.map_err(failed),
        Action::Raw { source, base64, output } => {
            let frame = if base64 { checked_base64(&input(&source)?)? } else { input(&source)? };
            output.fill(async { module.raw(frame, base64).await.map_err(failed) }).await
        }
    }
}

fn own_name(source: &Path) -> Result<FileName, CliError> {
    let name = source.file_name().and_then(|name| name.to_str()).unwrap_or_default();
    FileName::parse(name).map_err(|hint| CliError::Usage(format!("{source:?} needs a NAME after it: {hint}")))
}

/// Reads the whole input, because the module needs `Content-Length`.
fn input(source: &Path) -> Result<Vec<u8>, CliError> {
    let mut bytes = Vec::new();
    let mut read = |from: &mut dyn Read| from.take(Module::MAX_BYTES as u64 + 1).read_to_end(&mut bytes);
    let length =
        if source == "-" { read(&mut io::stdin()) } else { File::open(source).and_then(|mut file| read(&mut file)) };
    let flaw = match length {
        Err(error) => format!("cannot be read: {error}"),
        Ok(0) => "is empty".into(),
        Ok(1..=Module::MAX_BYTES) => return Ok(bytes),
        Ok(_) => format!("is larger than {} MiB, which no module can hold", Module::MAX_BYTES >> 20),
    };
    Err(CliError::Usage(format!("the input {source:?} {flaw}. Nothing was sent")))
}

/// Removes the line breaks that editors and encoders add.
fn checked_base64(text: &[u8]) -> Result<Vec<u8>, CliError> {
    let text = encoding_rs::UTF_8.decode(text).0.split_whitespace().collect::<String>();
    let is_frame = BASE64_STANDARD.decode(&text).is_ok_and(|frame| !frame.is_empty());
    is_frame
        .then(|| text.into())
        .ok_or_else(|| CliError::Usage("the input is not Base64: for bytes, leave out --base64".into()))
}

impl Output {
    /// The file appears whole or not at all. A path that cannot be written fails before the request is sent.
    async fn fill(&self, fetch: impl Future<Output = Result<Vec<u8>, CliError>>) -> Result<(), CliError> {
        let Some(path) = self.output.as_deref().filter(|path| *path != "-") else {
            io::stdout().write_all(&fetch.await?)?;
            return Ok(io::stdout().flush()?);
        };
        let folder = path.parent().unwrap_or(path);
        let unfit = |cause: io::Error| CliError::Usage(format!("{path:?}: {cause}. Give --output a new file"));
        if path.symlink_metadata().is_ok() {
            return Err(unfit(io::Error::other("it exists")));
        }
        drop(NamedTempFile::new_in(folder).map_err(unfit)?);
        let bytes = fetch.await?;
        let save = || {
            let mut file = NamedTempFile::new_in(folder)?;
            file.write_all(&bytes)?;
            file.as_file().sync_all()?;
            file.persist_noclobber(path).map(drop).map_err(io::Error::from)
        };
        Ok(save().map_err(|error| format!("the device has answered, but {path:?} cannot be written: {error}"))?)
    }
}
