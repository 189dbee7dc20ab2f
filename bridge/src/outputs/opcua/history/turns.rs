//! Sessions take turns at history, and a read that nobody waits for is dropped.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use opcua::server::node_manager::RequestContext;
use opcua::types::StatusCode;
use tokio_util::sync::CancellationToken;

use crate::net::Quota;

const REQUESTS_PER_SESSION: u32 = 2;
const REQUESTS: u32 = 32;
/// Each node that is being read has a place in the queue of the journal or of an archive, ahead of other clients.
const NODES_PER_REQUEST: usize = 4;
/// The library does not report that a session has ended.
const SESSION_CHECK_INTERVAL: Duration = Duration::from_millis(250);

/// By the session's id.
pub struct Turns(Quota<u32>);

impl Default for Turns {
    fn default() -> Self {
        Self(Quota::new(REQUESTS_PER_SESSION, REQUESTS))
    }
}

impl Turns {
    /// The library lets the requests of a closed connection or session run on.
    pub async fn run(
        &self,
        context: &RequestContext,
        hung_up: CancellationToken,
        read: impl Future<Output = Result<(), StatusCode>>,
    ) -> Result<(), StatusCode> {
        let session_ended = async {
            while context.session.read().is_activated() {
                tokio::time::sleep(SESSION_CHECK_INTERVAL).await;
            }
        };
        tokio::select! {
            biased;
            () = hung_up.cancelled() => Err(StatusCode::BadSecureChannelClosed),
            () = session_ended => Err(StatusCode::BadSessionClosed),
            result = self.0.run(context.session_id, read) => result,
        }
    }
}

/// Runs the reads of one request's nodes, a few at once.
pub async fn read_nodes(reads: Vec<impl Future<Output = ()>>) {
    stream::iter(reads).buffer_unordered(NODES_PER_REQUEST).collect().await
}
