//! The connections to a gate. It may have only one thread, and drops a client for which it has none.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use fieldbridge_codec::ipgate::{Decoder, Item, Reading, Request};
use futures_util::future::maybe_done;
use tokio::sync::{RwLock, RwLockWriteGuard};
use tokio::time::{Instant, sleep, timeout};

use super::error::{GateError, GateResult};
use super::exchange::exchange;
use crate::drivers::{Fault, within};
use crate::net::{self, Address, Stream, Traffic};

/// A gate is usually full only for a moment. So a dropped read is retried.
const RETRY_DELAYS: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(200)];
/// A gate frees a thread a moment after its reply.
const RELEASE_TIME: Duration = Duration::from_millis(20);
/// The same for a gate that has dropped a request. A command that it drops cannot be sent again.
const SAFE_RELEASE_TIME: Duration = Duration::from_millis(200);
/// While a command waits for a read, it looks for a free thread at this interval.
const PROBE_INTERVAL: Duration = Duration::from_millis(200);
/// By this time a request has its thread, so reads need not wait for its reply.
const HEAD_START: Duration = Duration::from_millis(500);
const BUFFER_BYTES: usize = 32 << 10;

/// The pause after a background request. It leaves the gate free for other clients 80% of the time.
pub fn idle_time(busy_since: Instant) -> Duration {
    busy_since.elapsed().saturating_mul(4)
}

/// What all requests to one gate share.
pub struct Endpoint {
    pub address: Address,
    pub timeout: Duration,
    traffic: Traffic,
    /// Reads share it. A command, or the retry of a dropped read, takes it alone.
    turn: RwLock<()>,
    /// Counts the requests that have ended their turn.
    ended: AtomicU32,
    has_dropped: AtomicBool,
}

impl Endpoint {
    pub fn new(address: Address, timeout: Duration, traffic: Traffic) -> Arc<Self> {
        Arc::new(Self {
            address,
            timeout,
            traffic,
            turn: RwLock::default(),
            ended: AtomicU32::default(),
            has_dropped: AtomicBool::default(),
        })
    }

    pub async fn connect(&self) -> Result<impl Stream + use<>, Fault> {
        Ok(self.traffic.meter(net::connect(&self.address).await?))
    }

    /// Runs `work` once our reads have ended, or the gate has room beside them. No new read gets ahead of it.
    ///
    /// After `timeout` it runs in any case.
    pub async fn before_reads<T>(&self, work: impl Future<Output = T>) -> T {
        let is_in_use = self.turn.try_write().is_err();
        // Even while it only waits for the lock, this keeps new reads out.
        let mut turn = Box::pin(maybe_done(self.turn.write()));
        let _ = timeout(self.timeout, async {
            loop {
                let ended = self.ended.load(Relaxed);
                if timeout(PROBE_INTERVAL, &mut turn).await.is_ok() {
                    break;
                }
                // If a request has ended meanwhile, the probe may only have slipped in between two.
                if !matches!(self.probe().await, Err(GateError::Dropped)) && self.ended.load(Relaxed) == ended {
                    break;
                }
            }
        })
        .await;
        if self.has_dropped.load(Relaxed) {
            sleep(SAFE_RELEASE_TIME).await;
        } else if is_in_use {
            sleep(RELEASE_TIME).await;
        }
        self.with_head_start(work, move || turn.as_mut().take_output().map(RwLockWriteGuard::downgrade)).await
    }

    /// Runs `work` once our other requests have ended. It sends no probe, which could take the thread of a command.
    async fn after_others<T>(&self, work: impl Future<Output = T>) -> T {
        let turn = self.turn.write().await;
        sleep(RELEASE_TIME).await;
        self.with_head_start(work, move || turn.downgrade()).await
    }

    /// `share` owns the turn, and lets reads in.
    async fn with_head_start<T, G>(&self, work: impl Future<Output = T>, share: impl FnOnce() -> G) -> T {
        let mut work = pin!(work);
        let output = match timeout(HEAD_START, &mut work).await {
            Ok(output) => output,
            Err(_) => {
                let _shared = share();
                work.await
            }
        };
        self.ended.fetch_add(1, Relaxed);
        output
    }

    /// Sends the shortest request, and waits only briefly for its reply.
    async fn probe(&self) -> GateResult<Decoder> {
        self.attempt(self.timeout / 4, &Request::test().encode(), &mut [0; 512], |_| {}).await
    }

    async fn attempt(
        &self,
        limit: Duration,
        request: &[u8],
        buffer: &mut [u8],
        sink: impl FnMut(Item<'_>),
    ) -> GateResult<Decoder> {
        let attempt = async { Ok(exchange(self.connect().await?, &self.address, request, buffer, sink).await) };
        let result = within(limit, attempt).await?;
        self.has_dropped.fetch_or(matches!(result, Err(GateError::Dropped)), Relaxed);
        result
    }
}

/// Sends read requests, one at a time, and owns their buffers.
pub struct Link {
    endpoint: Arc<Endpoint>,
    buffer: Box<[u8]>,
    /// The buffer for the values of one reply.
    pub readings: Vec<Reading>,
}

impl Link {
    pub fn new(endpoint: Arc<Endpoint>) -> Self {
        Self { endpoint, buffer: vec![0; BUFFER_BYTES].into(), readings: Vec::new() }
    }

    /// Sends a request that is safe to repeat. On an error, discard the items that `sink` has received.
    pub async fn request(&mut self, request: &[u8], mut sink: impl FnMut(Item<'_>)) -> GateResult<Decoder> {
        let endpoint = &*self.endpoint;
        let turn = endpoint.turn.read().await;
        let mut result = endpoint.attempt(endpoint.timeout, request, &mut self.buffer, &mut sink).await;
        endpoint.ended.fetch_add(1, Relaxed);
        drop(turn);
        for delay in RETRY_DELAYS {
            if !matches!(result, Err(GateError::Dropped)) {
                break;
            }
            sleep(delay).await;
            // Our other link may have had the gate's last thread.
            let retry = endpoint.attempt(endpoint.timeout, request, &mut self.buffer, &mut sink);
            result = endpoint.after_others(retry).await;
        }
        result
    }

    /// Whether a short request gets through. If so, the size of one that has failed may be the cause.
    pub async fn takes_short_requests(&mut self) -> bool {
        let _turn = self.endpoint.turn.read().await;
        sleep(RELEASE_TIME).await;
        self.endpoint.probe().await.is_ok()
    }
}
