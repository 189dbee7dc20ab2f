//! One request and its reply, on a connection of their own.

use std::time::Duration;

use fieldbridge_codec::ipgate::{Decoder, Item, Reading, Refusal};
use fieldbridge_codec::{Decode, Progress};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::drivers::{Fault, within};
use crate::hub::Tap;
use crate::model::excerpt;
use crate::net::{self, Address};

/// A full gate drops a client at once, and usually has room again a moment later. A read is tried again after each.
const PAUSES_FOR_ROOM: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(200)];
const PIECE_BYTES: usize = 32 << 10;

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error(
        "the gate closed the connection without a reply: add this machine to its white_list.txt, \
         or raise its /threads if other clients take every connection"
    )]
    Dropped,
    #[error("the gate answers {}{}", excerpt(words, 200), cure(*refusal))]
    Refused { refusal: Refusal, words: String },
    #[error(transparent)]
    Broken(#[from] Fault),
}

impl Failure {
    /// Whether a smaller request may succeed.
    pub fn is_about_size(&self) -> bool {
        matches!(self, Self::Refused { refusal: Refusal::QueryTooLong | Refusal::TooManyPoints, .. })
    }
}

impl From<Failure> for Fault {
    fn from(failure: Failure) -> Self {
        Self::new(failure)
    }
}

fn cure(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::Unavailable => ": check that the gate and its ARIS-SCADA server are running",
        Refusal::QueryTooLong => ": raise the gate's /length",
        Refusal::CommandsUnsupported => ": start the gate with /commandkey",
        Refusal::WrongKey => ": set `command_key` to the gate's /commandkey",
        Refusal::BadTimestamp => ": check the clocks of this machine and of the gate",
        _ => "",
    }
}

/// The way to a gate for reads, with the buffers that they share.
pub struct Link {
    address: Address,
    timeout: Duration,
    piece: Box<[u8]>,
    /// Room for the values of one reply.
    pub readings: Vec<Reading>,
}

impl Link {
    pub fn new(address: Address, timeout: Duration) -> Self {
        Self { address, timeout, piece: vec![0; PIECE_BYTES].into(), readings: Vec::new() }
    }

    /// Sends a request that is safe to repeat. What `sink` was given means nothing unless this succeeds.
    pub async fn ask(&mut self, request: &[u8], mut sink: impl FnMut(Item<'_>)) -> Result<Decoder, Failure> {
        let mut pauses = PAUSES_FOR_ROOM.into_iter();
        loop {
            let attempt = async {
                let stream = net::connect(&self.address).await?;
                Ok(exchange(stream, request, &mut self.piece, &mut sink).await)
            };
            match (within(self.timeout, attempt).await?, pauses.next()) {
                (Err(Failure::Dropped), Some(pause)) => tokio::time::sleep(pause).await,
                (result, _) => return result,
            }
        }
    }
}

/// Writes `request` and reads up to the reply's last brace. The decoder that it gives has the counts of the lists.
pub async fn exchange(
    mut stream: TcpStream,
    request: &[u8],
    piece: &mut [u8],
    mut sink: impl FnMut(Item<'_>),
) -> Result<Decoder, Failure> {
    let mut tap = Tap::sent(|| "query".into(), request);
    // A dropped client sees a reset or a plain end, on writing or on reading, as the timing falls.
    stream.write_all(request).await.map_err(|_| Failure::Dropped)?;
    let (mut decoder, mut refused, mut has_begun) = (Decoder::new(), None, false);
    loop {
        let length = match stream.read(piece).await {
            Ok(length @ 1..) => length,
            _ if has_begun => return Err(Fault::new("the reply was cut short: check the link to the gate").into()),
            _ => return Err(Failure::Dropped),
        };
        has_begun = true;
        tap.received(&piece[..length]);
        let progress = decoder.feed(&piece[..length], |item| match item {
            Item::Error { refusal, message } => refused = Some(Failure::Refused { refusal, words: message.into() }),
            item => sink(item),
        });
        if progress.map_err(unreadable)? == Progress::Complete {
            return refused.map_or(Ok(decoder), Err);
        }
    }
}

/// The offset stays out: it moves with the values, and each try would pass for a new fault.
fn unreadable(error: fieldbridge_codec::Error) -> Fault {
    tracing::debug!("a reply cannot be read: {error}");
    Fault::new(format_args!("the reply cannot be read ({}): check that `address` is an IP-gate's", error.kind()))
}
