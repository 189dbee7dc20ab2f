//! What drivers and outputs both need of the network.

mod address;
mod backoff;

use std::io;
use std::net::SocketAddr;

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};

pub use address::{Address, listen_address};
pub use backoff::Backoff;

/// A connection, encrypted or not.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for T {}

/// The error names the address.
pub async fn connect(address: &Address) -> io::Result<TcpStream> {
    let connected = TcpStream::connect((address.host.as_str(), address.port)).await;
    let stream =
        connected.map_err(|error| io::Error::new(error.kind(), format!("cannot connect to {address}: {error}")))?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Listens, and gives the address that the system chose. The error names `section` as the place to mend it.
pub async fn listen(address: SocketAddr, section: &str) -> Result<(TcpListener, SocketAddr), String> {
    let bound = TcpListener::bind(address).await.and_then(|listener| listener.local_addr().map(|at| (listener, at)));
    bound.map_err(|error| cannot_listen(address, section, error))
}

pub fn cannot_listen(address: SocketAddr, section: &str, error: impl std::fmt::Display) -> String {
    format!(
        "cannot listen on {address}: {error}. Stop the program that has the port, or set another `listen` in [{section}]"
    )
}
