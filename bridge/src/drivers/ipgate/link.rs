//! One request and its reply, on a connection of their own.

use std::time::Duration;

use fieldbridge_codec::ipgate::{Decoder, Item, Reading, Refusal};
use fieldbridge_codec::{Decode, Progress};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

use crate::drivers::{Fault, within};
use crate::hub::Tap;
use crate::model::excerpt;
use crate::net::{self, Address, Stream, Traffic};

/// A gate with no free connection drops a client at once, but usually only for a moment. So a dropped read is retried.
const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(200)];
const BUFFER_BYTES: usize = 32 << 10;

pub type GateResult<T> = Result<T, GateError>;

/// Why a request has failed. Unlike a `RequestError`, it keeps the kind of refusal, on which callers act.
#[derive(Debug, thiserror::Error)]
pub enum GateError {
    #[error(
        "the gate closed the connection without a reply: add this machine to its white_list.txt, \
         or raise its /threads if other clients take every connection"
    )]
    Dropped,
    #[error("the gate answers {}{}", excerpt(message, 200), hint(*refusal))]
    Refused { refusal: Refusal, message: String },
    #[error(transparent)]
    Broken(#[from] Fault),
}

impl GateError {
    /// Whether a smaller request may succeed.
    pub fn is_too_large(&self) -> bool {
        matches!(self, Self::Refused { refusal: Refusal::QueryTooLong | Refusal::TooManyPoints, .. })
    }
}

impl From<GateError> for Fault {
    fn from(error: GateError) -> Self {
        Self::new(error)
    }
}

fn hint(refusal: Refusal) -> &'static str {
    match refusal {
        Refusal::Unavailable => ": check that the gate and its ARIS-SCADA server are running",
        Refusal::QueryTooLong => ": raise the gate's /length",
        Refusal::CommandsUnsupported => ": start the gate with /commandkey",
        Refusal::WrongKey => ": set `command_key` to the gate's /commandkey",
        Refusal::BadTimestamp => ": check the clocks of this machine and of the gate",
        _ => "",
    }
}

/// The pause after a background request. It leaves the gate free for other clients 80% of the time.
pub fn idle_time(busy_since: Instant) -> Duration {
    busy_since.elapsed().saturating_mul(4)
}

/// Sends read requests, and owns their buffers.
pub struct Link {
    address: Address,
    timeout: Duration,
    traffic: Traffic,
    buffer: Box<[u8]>,
    /// The buffer for the values of one reply.
    pub readings: Vec<Reading>,
}

impl Link {
    pub fn new(address: Address, timeout: Duration, traffic: Traffic) -> Self {
        Self { address, timeout, traffic, buffer: vec![0; BUFFER_BYTES].into(), readings: Vec::new() }
    }

    /// Sends a request that is safe to repeat. On an error, discard the items that `sink` has received.
    pub async fn request(&mut self, request: &[u8], mut sink: impl FnMut(Item<'_>)) -> GateResult<Decoder> {
        let mut pauses = RETRY_DELAYS.into_iter();
        loop {
            let attempt = async {
                let stream = self.traffic.meter(net::connect(&self.address).await?);
                Ok(exchange(stream, request, &mut self.buffer, &mut sink).await)
            };
            match (within(self.timeout, attempt).await?, pauses.next()) {
                (Err(GateError::Dropped), Some(pause)) => tokio::time::sleep(pause).await,
                (result, _) => return result,
            }
        }
    }
}

/// Writes `request` and reads up to the reply's last brace. The decoder that it gives has the counts of the lists.
pub async fn exchange(
    mut stream: impl Stream,
    request: &[u8],
    buffer: &mut [u8],
    mut sink: impl FnMut(Item<'_>),
) -> GateResult<Decoder> {
    let mut tap = Tap::sent(|| "query".into(), request);
    // A dropped client sees a reset or a plain end, on writing or on reading, depending on timing.
    stream.write_all(request).await.map_err(|_| GateError::Dropped)?;
    let (mut decoder, mut refused, mut has_data) = (Decoder::new(), None, false);
    loop {
        let length = match stream.read(buffer).await {
            Ok(length @ 1..) => length,
            _ if has_data => return Err(Fault::new("the reply was cut short: check the link to the gate").into()),
            _ => return Err(GateError::Dropped),
        };
        has_data = true;
        tap.received(&buffer[..length]);
        let progress = decoder.feed(&buffer[..length], |item| match item {
            Item::Error { refusal, message } => refused = Some(GateError::Refused { refusal, message: message.into() }),
            item => sink(item),
        });
        if progress.map_err(unreadable)? == Progress::Complete {
            return refused.map_or(Ok(decoder), Err);
        }
    }
}

/// Leaves out the error's offset: it changes with the values, so each attempt would be logged as a new fault.
fn unreadable(error: fieldbridge_codec::Error) -> Fault {
    tracing::debug!("a reply cannot be read: {error}");
    Fault::new(format_args!("the reply cannot be read ({}): check that `address` is an IP-gate's", error.kind()))
}
