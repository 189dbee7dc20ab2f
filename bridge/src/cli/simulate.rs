//! `simulate`.

use std::io::{self, Write};
use std::net::SocketAddr;

use tokio::net::TcpListener;

use super::{Failure, kind_help, signals};
use crate::drivers::Kind;
use crate::net;

#[derive(clap::Args)]
pub struct Options {
    #[arg(value_parser = Kind::named, help = kind_help())]
    kind: &'static Kind,
    /// Where to listen. Port 0 takes a free one
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:0", value_parser = |text: &str| net::listen_address(text, 0))]
    listen: SocketAddr,
}

pub async fn simulate(options: Options) -> Result<(), Failure> {
    let stop = signals::stop_requested()?;
    let (device, section) = start(options.kind, options.listen).await?;
    writeln!(
        io::stdout(),
        "# A simulated {}. Ctrl-C stops it. For fieldbridge.toml:\n{section}",
        options.kind.profile.model
    )?;
    tokio::select! {
        () = stop => Ok(()),
        () = device => Err(Failure::Failed("the simulator stopped by itself".into())),
    }
}

/// A simulated device, and the section of the configuration that reaches it.
pub async fn start(kind: &Kind, listen: SocketAddr) -> Result<(impl Future<Output = ()> + use<>, String), Failure> {
    let cannot = |error| format!("cannot listen on {listen}: {error}. Choose another address with --listen");
    let listener = TcpListener::bind(listen).await.map_err(cannot)?;
    let (address, demo) = (listener.local_addr().map_err(cannot)?, &kind.demo);
    let section =
        format!("[devices.{}]\nkind = \"{}\"\naddress = \"{address}\"\n{}", demo.device, kind.name, demo.settings);
    Ok(((kind.simulate)(listener), section))
}
