//! The loop that accepts TCP connections.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio_util::task::AbortOnDropHandle;

const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

/// Each peer with the task that serves it, oldest first. Removing one closes its connection.
pub type OpenConnections = VecDeque<(SocketAddr, AbortOnDropHandle<()>)>;

/// Spawns `serve` for each connection that `admit` allows. Dropping the loop closes them all.
pub async fn accept_loop<S, F: Future<Output = ()> + Send + 'static>(
    mut poll_accept: impl FnMut(&mut Context) -> Poll<io::Result<(S, SocketAddr)>>,
    mut admit: impl FnMut(&mut OpenConnections, SocketAddr) -> bool,
    serve: impl Fn(S, SocketAddr) -> F,
) -> Infallible {
    let mut open = OpenConnections::new();
    loop {
        let Ok((stream, peer)) = poll_fn(&mut poll_accept).await else {
            // Most likely too many files are open, and an immediate retry would only spin.
            tokio::time::sleep(PAUSE_AFTER_ERROR).await;
            continue;
        };
        // A dual-stack socket shows an IPv4 peer as an IPv6 one.
        let peer = SocketAddr::new(peer.ip().to_canonical(), peer.port());
        open.retain(|(_, task)| !task.is_finished());
        if admit(&mut open, peer) {
            open.push_back((peer, AbortOnDropHandle::new(tokio::spawn(serve(stream, peer)))));
        }
    }
}
