//! The command line.

mod alcobarrier;
mod certificates;
mod decode;
mod demo;
mod export;
mod hash_password;
mod logging;
mod probe;
mod run;
mod signals;
mod simulate;

use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::config::{Config, DeviceConfig, Source};
use crate::drivers::Kind;

const EPILOGUE: &str =
    "Start with `fieldbridge demo`. Exit status: 0 done, 1 failed, 2 bad arguments or configuration.";

/// Republishes industrial devices as MQTT topics and OPC UA nodes, and carries writes back.
#[derive(Parser)]
#[command(name = "fieldbridge", version, after_help = EPILOGUE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    logging: logging::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Run the bridge against built-in simulated devices, with nothing to set up
    Demo(demo::Options),
    /// Run the bridge
    Run(ConfigFile),
    /// Check the configuration, without using the network
    Check(ConfigFile),
    /// Read every point of a device once, with no configuration file
    Probe(probe::Options),
    /// Print a captured reply as JSON lines
    Decode(decode::Options),
    /// Print a device's own archive or event memory as CSV
    Export(export::Options),
    /// Download, upload or delete an Alcobarrier's files, or send it a raw frame
    Alcobarrier(alcobarrier::Options),
    /// Read a password from the terminal or standard input, and print its `password_hash`
    HashPassword,
    /// List or trust the certificates of OPC UA clients
    Certificates(certificates::Options),
    /// Run one simulated device
    Simulate(simulate::Options),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration
    #[arg(long, short, value_name = "FILE", default_value = "fieldbridge.toml", global = true)]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self) -> Result<Config, Failure> {
        let config = Source::read(&self.config).and_then(|source| Config::parse(&source));
        config.map_err(|mistake| Failure::Usage(format!("{}: {mistake}", self.config.display())))
    }

    fn device(&self, name: &str) -> Result<DeviceConfig, Failure> {
        let devices = self.load()?.devices;
        let names: Vec<_> = devices.iter().map(|device| device.name.as_str()).collect();
        let absent = || {
            Failure::Usage(format!("{} has no device {name:?}; it has: {}", self.config.display(), names.join(", ")))
        };
        devices.iter().find(|device| device.name == name).cloned().ok_or_else(absent)
    }
}

fn kind_help() -> String {
    format!("The kind of device: {}", Kind::names())
}

#[derive(Debug)]
enum Failure {
    /// Bad arguments or configuration.
    Usage(String),
    Failed(String),
    /// Whoever read our output has had enough, as `head` does.
    OutputClosed,
}

impl From<String> for Failure {
    fn from(cause: String) -> Self {
        Self::Failed(cause)
    }
}

/// An error of the standard output.
impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::Failed(format!("cannot write the result: {error}")),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let (status, cause) = match execute(Cli::parse()) {
        Ok(()) | Err(Failure::OutputClosed) => return ExitCode::SUCCESS,
        Err(Failure::Failed(cause)) => (1, cause),
        Err(Failure::Usage(cause)) => (2, cause),
    };
    let _ = writeln!(io::stderr(), "error: {cause}");
    ExitCode::from(status)
}

fn execute(cli: Cli) -> Result<(), Failure> {
    cli.logging.start();
    match cli.command {
        Command::Demo(options) => block_on(demo::demo(options)),
        Command::Run(file) => block_on(run::run(file)),
        Command::Check(file) => run::check(&file),
        Command::Probe(options) => block_on(probe::probe(options)),
        Command::Decode(options) => decode::decode(&options),
        Command::Export(options) => block_on(export::export(options)),
        Command::Alcobarrier(options) => block_on(alcobarrier::alcobarrier(options)),
        Command::HashPassword => hash_password::hash_password(),
        Command::Certificates(options) => certificates::certificates(&options),
        Command::Simulate(options) => block_on(simulate::simulate(options)),
    }
}

fn block_on(work: impl Future<Output = Result<(), Failure>>) -> Result<(), Failure> {
    let runtime = tokio::runtime::Runtime::new().map_err(|error| format!("cannot start: {error}"))?;
    let result = runtime.block_on(work);
    // A name lookup that hangs cannot be cancelled, and must not delay the exit.
    runtime.shutdown_background();
    result
}

/// A section for one device, so that a device named on the command line is checked as one in a file is.
fn device_section<'a>(name: &str, settings: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let quoted = |text: &str| toml::Value::from(text).to_string();
    let lines = settings.into_iter().map(|(key, value)| format!("{} = {}\n", quoted(key), quoted(value)));
    format!("[devices.{name}]\n{}", lines.collect::<String>())
}
