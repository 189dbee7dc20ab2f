//! What drivers and outputs both need of the network.

mod accept;
mod address;
mod arrival;
mod backoff;
mod listener;
pub mod mqtt;
mod open_files;
mod peer;
mod quota;
pub mod tls;
mod traffic;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

pub use accept::{OpenConnections, accept_loop};
pub use address::{Address, listen_address};
pub use arrival::MIN_WAIT;
pub use backoff::Backoff;
pub use listener::Listener;
pub use open_files::raise_file_limit;
pub use peer::{Acceptor, Peer, PeerState, PeerStream};
pub use quota::{Permit, Quota};
pub use traffic::Traffic;

/// The silence after which TCP asks whether the other end is still there.
const KEEPALIVE: Duration = Duration::from_mins(1);

/// A connection, encrypted or not.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin + 'static {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin + 'static> Stream for T {}

/// The error names the address.
pub async fn connect(address: &Address) -> io::Result<TcpStream> {
    let connected = TcpStream::connect((address.host.as_str(), address.port)).await;
    let stream =
        connected.map_err(|error| io::Error::new(error.kind(), format!("cannot connect to {address}: {error}")))?;
    stream.set_nodelay(true)?;
    keep_alive(SockRef::from(&stream))?;
    Ok(stream)
}

/// Keeps an idle connection open through NAT, and ends one whose other side is gone without a word.
fn keep_alive(socket: SockRef) -> io::Result<()> {
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE).with_interval(KEEPALIVE / 6))
}

/// Listens, and gives the address that the system chose. The error names `section` as the place to correct it.
pub async fn listen(address: SocketAddr, section: &str) -> Result<(TcpListener, SocketAddr), String> {
    let bound = bind(address).and_then(|listener| listener.local_addr().map(|at| (listener, at)));
    bound.map_err(|error| cannot_listen(address, section, error))
}

/// As [`listen`], for a caller that cannot wait.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    // On Windows it would let two programs have the port.
    socket.set_reuseaddr(cfg!(unix))?;
    // Connections inherit these two, even those that a library accepts.
    socket.set_nodelay(true)?;
    keep_alive(SockRef::from(&socket))?;
    socket.bind(address)?;
    socket.listen(1024)
}

pub fn cannot_listen(address: SocketAddr, section: &str, error: io::Error) -> String {
    let hint = if open_files::is_exhausted(&error) {
        open_files::HINT.into()
    } else {
        format!("Stop the program that has the port, or set another `listen` in [{section}]")
    };
    format!("cannot listen on {address}: {error}. {hint}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_accepted_connection_is_kept_alive() {
        let (listener, address) = listen(([127, 0, 0, 1], 0).into(), "web").await.unwrap();
        let _client = TcpStream::connect(address).await.unwrap();
        assert!(SockRef::from(&listener.accept().await.unwrap().0).keepalive().unwrap());
    }

    #[cfg(unix)]
    #[test]
    fn a_listener_that_lacks_a_file_does_not_blame_the_port() {
        let message = |error| cannot_listen(([127, 0, 0, 1], 80).into(), "web", error);
        assert!(message(io::Error::from_raw_os_error(24)).ends_with(open_files::HINT));
        assert!(message(io::ErrorKind::AddrInUse.into()).ends_with("set another `listen` in [web]"));
    }

    #[tokio::test]
    async fn accepted_connections_send_without_delay() {
        let (listener, address) = listen(([127, 0, 0, 1], 0).into(), "test").await.unwrap();
        let _client = TcpStream::connect(address).await.unwrap();
        assert!(listener.accept().await.unwrap().0.nodelay().unwrap());
    }
}
