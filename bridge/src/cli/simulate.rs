//! `simulate`.

use std::io::{self, Write};
use std::net::{IpAddr, SocketAddr};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::net::TcpListener;

use super::simulators::Simulator;
use super::{CliError, kind_help, signals};
use crate::drivers::Kind;
use crate::net::{self, Address};
use crate::sim;

#[derive(clap::Args)]
pub struct Options {
    #[arg(value_parser = Kind::named, help = kind_help(|kind| Simulator::of(kind).is_some()))]
    kind: &'static Kind,
    /// Where to listen. Port 0 takes a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0", value_parser = |text: &str| net::listen_address(text, 0))]
    listen: SocketAddr,
    /// Dial a bridge at this host and port instead of listening (uvp280 only)
    #[arg(long, value_name = "ADDRESS", conflicts_with = "listen", value_parser = |text: &str| Address::parse(text, &[("http", 80)]))]
    dial: Option<Address>,
    /// The serial number to dial with
    #[arg(long, value_name = "DIGITS", requires = "dial", default_value_t = SERIAL)]
    serial: u32,
    /// For load tests: so many measurements, which all change at every read (ipgate only)
    #[arg(long, value_name = "COUNT", conflicts_with = "dial", value_parser = clap::value_parser!(u32).range(1..=500_000))]
    points: Option<u32>,
    /// With --points: none of them changes
    #[arg(long, requires = "points")]
    steady: bool,
}

pub const SERIAL: u32 = 7352;

/// A simulated device, and the section of the configuration for it.
type Running = (BoxFuture<'static, ()>, String);

pub async fn simulate(options: Options) -> Result<(), CliError> {
    let stop = signals::stop_requested()?;
    let usage = |message: &str| Err(CliError::Usage(message.into()));
    let (device, section) = match (&options.dial, options.points, options.kind.name) {
        (Some(bridge), _, "uvp280") => dial(bridge, options.serial),
        (Some(_), ..) => return usage("only a uvp280 dials in: leave out --dial"),
        (None, Some(points), "ipgate") => busy(points, options.steady, options.listen).await?,
        (None, Some(_), _) => return usage("only an ipgate has so many points: leave out --points"),
        (None, None, name) => match Simulator::of(options.kind) {
            Some(simulator) => start(simulator, options.listen).await?,
            None => return usage(&format!("a {name} has no address, so there is nothing to simulate")),
        },
    };
    let model = options.kind.profile.model;
    writeln!(io::stdout(), "# A simulated {model}. Ctrl-C stops it. For fieldbridge.toml:\n{section}")?;
    tokio::select! {
        () = stop => Ok(()),
        () = device => Err(CliError::Failed("the simulator stopped by itself".into())),
    }
}

async fn busy(points: u32, is_steady: bool, listen: SocketAddr) -> Result<Running, CliError> {
    let (listener, address) = bind(listen).await?;
    let settings = format!("timezone = \"UTC\"\ncommand_key = \"{}\"\n", sim::ipgate::COMMAND_KEY);
    let section = format!("[devices.busy]\nkind = \"ipgate\"\naddress = \"{address}\"\n{settings}");
    let gate = sim::ipgate::Simulator::busy(points as usize);
    gate.state().changes_on_read = !is_steady;
    Ok((gate.serve(listener).boxed(), section))
}

/// A simulated flow computer that dials `bridge`.
pub fn dial(bridge: &Address, serial: u32) -> Running {
    let serial = format!("{serial:06}");
    let host = if bridge.host.parse::<IpAddr>().is_ok() { &bridge.host } else { "0.0.0.0" };
    let listen = Address { host: host.into(), ..bridge.clone() };
    let section = format!("[devices.remote]\nkind = \"uvp280\"\nlisten = \"{listen}\"\nserial = \"{serial}\"\n");
    (sim::uvp280::dial_animated((bridge.host.clone(), bridge.port), serial).boxed(), section)
}

pub async fn start(simulator: &Simulator, listen: SocketAddr) -> Result<Running, CliError> {
    let Simulator { kind, run, device, settings, .. } = simulator;
    let (listener, address) = bind(listen).await?;
    Ok((run(listener), format!("[devices.{device}]\nkind = \"{kind}\"\naddress = \"{address}\"\n{settings}")))
}

async fn bind(listen: SocketAddr) -> Result<(TcpListener, SocketAddr), String> {
    let bound = TcpListener::bind(listen).await.and_then(|listener| listener.local_addr().map(|at| (listener, at)));
    bound.map_err(|error| format!("cannot listen on {listen}: {error}. Choose another address with --listen"))
}
