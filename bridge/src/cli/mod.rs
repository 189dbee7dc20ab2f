//! The command line.

mod alcobarrier;
mod certificates;
mod decode;
mod demo;
mod export;
mod hash_password;
mod manual;
mod once;
mod probe;
mod run;
mod signals;
mod simulate;
mod simulators;
mod watch;

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};

use crate::bridge::{Config, Shard};
use crate::config::{ConfigError, Source};
use crate::drivers::{DeviceConfig, Kind};
use crate::log;

const EPILOGUE: &str =
    "Start with `fieldbridge demo`. Exit status: 0 done, 1 failed, 2 bad arguments or configuration.";

/// Republishes industrial devices as MQTT topics and OPC UA nodes, and carries writes back.
#[derive(Parser)]
#[command(name = "fieldbridge", version, after_help = EPILOGUE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    log: log::Options,
}

#[derive(Subcommand)]
enum Command {
    /// Run the bridge against built-in simulated devices, with nothing to set up
    Demo(demo::Options),
    /// Run the bridge. SIGHUP reloads the devices and the users
    Run(run::Options),
    /// Check the configuration, without using the network
    Check(ShardedFile),
    /// Read every point of a device once, with no configuration file
    Probe(probe::Options),
    /// Print a captured reply as JSON lines
    Decode(decode::Options),
    /// Print a device's own archive or event log as CSV
    Export(export::Options),
    /// Download, upload or delete an Alcobarrier's files, or send it a raw frame
    Alcobarrier(alcobarrier::Options),
    /// Read a password from the terminal or standard input, and print its `password_hash`
    HashPassword,
    /// List or trust the certificates of OPC UA clients
    Certificates(certificates::Options),
    /// Run one simulated device
    Simulate(simulate::Options),
    /// Print the script that completes these commands in a shell
    Completions {
        #[arg(ignore_case = true)]
        shell: clap_complete::Shell,
    },
    /// Write the man pages into a folder
    Man {
        /// Such as ~/.local/share/man/man1
        folder: PathBuf,
    },
}

#[derive(Args, Clone)]
struct ConfigFile {
    /// The configuration
    #[arg(long, short, value_name = "FILE", default_value = "fieldbridge.toml", global = true)]
    config: PathBuf,
}

impl ConfigFile {
    fn located(&self, error: ConfigError) -> String {
        format!("{}: {error}", self.config.display())
    }

    fn read(&self) -> Result<Source, String> {
        Source::read(&self.config).map_err(|error| self.located(error))
    }

    fn parse(&self, source: &Source) -> Result<Config, String> {
        Config::parse(source).map_err(|error| self.located(error))
    }

    fn device(&self, name: &str) -> Result<DeviceConfig, CliError> {
        let devices = self.read().and_then(|source| self.parse(&source)).map_err(CliError::Usage)?.devices;
        let names: Vec<_> = devices.iter().map(|device| device.name.as_str()).collect();
        let absent = || format!("{} has no device {name:?}; it has: {}", self.config.display(), names.join(", "));
        let device = devices.iter().find(|device| device.name == name).ok_or_else(absent).map_err(CliError::Usage)?;
        if device.rules.is_disabled {
            return Err(CliError::Usage(format!("{name} is not contacted: remove its `enabled = false`")));
        }
        Ok(device.clone())
    }
}

/// The configuration, or one shard's share of it.
#[derive(Args, Clone)]
struct ShardedFile {
    #[command(flatten)]
    file: ConfigFile,
    /// Be shard K, counted from 0, of N bridges that share the file's devices
    #[arg(long, value_name = "K/N", global = true)]
    shard: Option<Shard>,
}

impl ShardedFile {
    fn load(&self) -> Result<Config, CliError> {
        self.file.read().and_then(|source| self.parse(&source)).map_err(CliError::Usage)
    }

    fn parse(&self, source: &Source) -> Result<Config, String> {
        let whole = self.file.parse(source)?;
        self.shard.into_iter().try_fold(whole, Config::for_shard).map_err(|error| self.file.located(error))
    }
}

fn kind_help(is_offered: fn(&Kind) -> bool) -> String {
    format!("The kind of device: {}", Kind::names(is_offered))
}

#[derive(Debug)]
enum CliError {
    /// Bad arguments or configuration.
    Usage(String),
    Failed(String),
    /// The reader of our output has closed it, as `head` does.
    OutputClosed,
}

impl From<String> for CliError {
    fn from(cause: String) -> Self {
        Self::Failed(cause)
    }
}

/// An error of the standard output.
impl From<io::Error> for CliError {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::BrokenPipe => Self::OutputClosed,
            _ => Self::Failed(format!("cannot write the result: {error}")),
        }
    }
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { command, log } = Cli::parse();
    log.start();
    let (status, cause) = match execute(command) {
        Ok(()) | Err(CliError::OutputClosed) => return ExitCode::SUCCESS,
        Err(CliError::Failed(cause)) => (1, cause),
        Err(CliError::Usage(cause)) => (2, cause),
    };
    log.report_failure(&cause);
    ExitCode::from(status)
}

fn execute(command: Command) -> Result<(), CliError> {
    match command {
        Command::Demo(options) => block_on(demo::demo(options)),
        Command::Run(options) => block_on(run::run(options)),
        Command::Check(input) => run::check(&input),
        Command::Probe(options) => block_on(probe::probe(options)),
        Command::Decode(options) => decode::decode(&options),
        Command::Export(options) => block_on(export::export(options)),
        Command::Alcobarrier(options) => block_on(alcobarrier::alcobarrier(options)),
        Command::HashPassword => hash_password::hash_password(),
        Command::Certificates(options) => certificates::certificates(&options),
        Command::Simulate(options) => block_on(simulate::simulate(options)),
        Command::Completions { shell } => manual::completions(shell),
        Command::Man { folder } => manual::man(&folder),
    }
}

fn block_on(work: impl Future<Output = Result<(), CliError>>) -> Result<(), CliError> {
    let runtime = tokio::runtime::Runtime::new().map_err(|error| format!("cannot start: {error}"))?;
    let result = runtime.block_on(work);
    // A name lookup that hangs cannot be cancelled, and must not delay the exit.
    runtime.shutdown_background();
    result
}
