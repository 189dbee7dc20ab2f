//! Stands between clients and the library, which listens on loopback.
//!
//! The library takes any number of connections, keeps a silent one for days, and lets anyone who can inject a packet
//! renew a secure channel with no security or with other keys.

use std::collections::HashMap;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tokio::io::{AsyncBufRead, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tracing::{debug, warn};

use super::channels::Channels;
use super::request_age::RequestAge;
use crate::net::{Acceptor, PeerStream};

const MAX_CONNECTIONS: usize = 256;
const MAX_FROM_ONE_ADDRESS: usize = 128;
/// For each chunk. A client that is silent for so long has lost its session.
const CHUNK_TIMEOUT: Duration = super::SESSION_TIMEOUT.saturating_mul(2);
/// Far above the 64 KiB that clients are told.
const MAX_CHUNK: u32 = 1 << 20;
/// A chunk's type and size.
const HEADER: u32 = 8;

#[derive(Default)]
pub struct Relay {
    connections: JoinSet<IpAddr>,
    counts: HashMap<IpAddr, usize>,
    is_refusing: bool,
}

impl Relay {
    pub async fn serve(&mut self, mut listener: Acceptor, server: SocketAddr, channels: Arc<Channels>) -> Infallible {
        loop {
            let Ok((client, peer)) = poll_fn(|context| listener.poll_accept(context)).await else {
                // Out of file descriptors, most likely.
                sleep(Duration::from_millis(100)).await;
                continue;
            };
            if self.admit(peer.ip()) {
                let channels = channels.clone();
                self.connections.spawn(async move {
                    if let Err(error) = carry(client, server, &channels).await {
                        debug!("OPC UA: dropped the connection from {peer}: {error}");
                    }
                    peer.ip()
                });
            }
        }
    }

    /// Lets the server's last words through.
    pub async fn finish(self) {
        self.connections.join_all().await;
    }

    fn admit(&mut self, peer: IpAddr) -> bool {
        while let Some(Ok(gone)) = self.connections.try_join_next() {
            self.counts.entry(gone).and_modify(|count| *count -= 1);
        }
        self.counts.retain(|_, count| *count > 0);
        let count = self.counts.entry(peer).or_default();
        if self.connections.len() < MAX_CONNECTIONS && *count < MAX_FROM_ONE_ADDRESS {
            *count += 1;
            self.is_refusing &= self.connections.len() >= MAX_FROM_ONE_ADDRESS / 2;
            return true;
        }
        if !std::mem::replace(&mut self.is_refusing, true) {
            warn!("OPC UA: too many connections, so new ones are refused, first from {peer}: close those not in use");
        }
        false
    }
}

async fn carry(client: PeerStream, server: SocketAddr, channels: &Channels) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    server.set_nodelay(true)?;
    let peer = client.peer.clone();
    let requests = Arc::new(RequestAge::default());
    // The library lets the requests of a closed connection run on.
    let _hang_up = requests.hung_up.clone().drop_guard();
    let (from_client, to_client) = tokio::io::split(client);
    let (from_server, to_server) = server.split();
    let note = |chunk: &[u8]| requests.note_chunk(chunk, peer.since());
    tokio::select! {
        result = peer.watch_during(pass_requests(BufReader::new(from_client), to_server, note)) => result,
        result = pass_replies(BufReader::with_capacity(64 << 10, from_server), to_client, channels, &requests) => result,
    }
}

async fn pass_replies(
    mut server: impl AsyncBufRead + Unpin,
    mut client: impl AsyncWrite + Unpin,
    channels: &Channels,
    requests: &Arc<RequestAge>,
) -> io::Result<()> {
    while let Some(chunk) = read_chunk(&mut server).await? {
        let id = chunk.get(HEADER as usize..).and_then(<[u8]>::first_chunk).filter(|_| chunk.starts_with(b"OPN"));
        let revoked = id.map(|&id| channels.add(u32::from_le_bytes(id), requests.clone()));
        client.write_all(&chunk).await?;
        if let Some(revoked) = revoked {
            return tokio::select! {
                result = tokio::io::copy_buf(&mut server, &mut client) => result.map(drop),
                () = revoked => Err(io::Error::other("its login is revoked")),
            };
        }
    }
    Ok(())
}

async fn pass_requests(
    mut client: impl AsyncRead + Unpin,
    mut server: impl AsyncWrite + Unpin,
    note: impl Fn(&[u8]),
) -> io::Result<()> {
    let mut opened_with = None;
    while let Some(chunk) = timeout(CHUNK_TIMEOUT, read_chunk(&mut client)).await?? {
        if chunk.starts_with(b"OPN") {
            let security = security(&chunk).ok_or_else(|| io::Error::other("a security header is cut short"))?;
            if opened_with.get_or_insert_with(|| security.to_vec()).as_slice() != security {
                return Err(io::Error::other("a renewal changed the channel's policy or certificate"));
            }
        }
        note(&chunk);
        timeout(CHUNK_TIMEOUT, server.write_all(&chunk)).await??;
    }
    Ok(())
}

/// `None` once the sender has left.
async fn read_chunk(client: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Vec<u8>>> {
    let Ok(kind) = client.read_u32().await else { return Ok(None) };
    let size = client.read_u32_le().await?;
    if !(HEADER..=MAX_CHUNK).contains(&size) {
        return Err(io::Error::other("it does not speak OPC UA, or sends too large a chunk"));
    }
    let mut chunk = [kind.to_be_bytes(), size.to_le_bytes()].concat();
    client.take((size - HEADER).into()).read_to_end(&mut chunk).await?;
    Ok((chunk.len() == size as usize).then_some(chunk))
}

/// The policy's URI and the sender's certificate, which follow the channel's id in an OpenSecureChannel chunk.
fn security(chunk: &[u8]) -> Option<&[u8]> {
    fn after_string(bytes: &[u8]) -> Option<&[u8]> {
        let (length, rest) = bytes.split_first_chunk()?;
        // A null string has a negative length.
        rest.get(usize::try_from(i32::from_le_bytes(*length)).unwrap_or(0)..)
    }
    let fields = chunk.get(HEADER as usize + size_of::<u32>()..)?;
    fields.get(..fields.len() - after_string(after_string(fields)?)?.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn open(channel: u8, policy: &str, certificate: &str) -> Vec<u8> {
        let string = |text: &str| [&(text.len() as u32).to_le_bytes(), text.as_bytes()].concat();
        let body = [vec![channel, 0, 0, 0], string(policy), string(certificate), vec![channel; 5]].concat();
        [b"OPNF", &(body.len() as u32 + HEADER).to_le_bytes(), &body[..]].concat()
    }

    #[tokio::test]
    async fn a_renewal_passes_only_with_the_same_policy_and_certificate() {
        let first = open(0, "strong", "ours");
        for (renewal, passes) in
            [(open(7, "strong", "ours"), true), (open(7, "none", "ours"), false), (open(7, "strong", "other"), false)]
        {
            let (sent, mut passed) = ([&first[..], &renewal].concat(), Vec::new());
            assert_eq!(pass_requests(&sent[..], &mut passed, |_| ()).await.is_ok(), passes);
            assert_eq!(passed, if passes { sent } else { first.clone() });
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_that_falls_silent_is_dropped() {
        let (mut client, ours) = tokio::io::duplex(64);
        client.write_all(b"MSGF\x20\0\0\0half").await.unwrap();
        assert_eq!(pass_requests(ours, tokio::io::sink(), |_| ()).await.unwrap_err().kind(), io::ErrorKind::TimedOut);
    }

    #[tokio::test]
    async fn one_address_cannot_take_every_connection() {
        let mut relay = Relay::default();
        let admitted = [1, 2, 3].map(|host| {
            let mut connect =
                || relay.admit([127, 0, 0, host].into()).then(|| relay.connections.spawn(std::future::pending()));
            (0..200).filter_map(|_| connect()).count()
        });
        assert_eq!(admitted, [128, 128, 0]);
    }
}
