//! A connection for a command, which must reach the module at once and cannot be repeated.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fieldbridge_codec::alcobarrier::Request;
use tokio::time::{Instant, sleep};

use super::{Link, RETRY_PAUSE, Turn, post, read};
use crate::drivers::fault::{Fault, within};
use crate::drivers::http::{Connection, Reply};
use crate::hub::PendingCommand;
use crate::model::CommandError;

/// A command that waits for a connection takes the next step this often: it cancels the read, then the poll, and
/// only then tries the spare connection, for which the module may have no socket.
const PREEMPT_STEP: Duration = Duration::from_millis(200);
const MAX_PROOF_TIME: Duration = Duration::from_secs(1);
/// The module needs a moment to free a socket that we have closed.
const CLOSE_PAUSE: Duration = Duration::from_millis(20);

impl Link {
    /// Whether the module serves another request while `turn` holds its connection.
    pub async fn has_room_beside(&self, turn: &Turn) -> bool {
        let probe = async {
            let (client, _guard) = self.sockets.other(turn).await;
            let reply = self.fetch_on(client, &post(&Request::log_info())).await?;
            // Any reply is proof. It is read to its end only to keep the connection.
            let _ = read(reply, |_| ()).await;
            Ok(())
        };
        !self.sockets.is_single() && within(self.proof_time(), probe).await.is_ok()
    }

    /// How long a command waits for proof that a socket is free.
    fn proof_time(&self) -> Duration {
        MAX_PROOF_TIME.min(self.timeout / 4)
    }

    /// A connection for a request that is sent once and follows no redirect. Keep the turn until its reply ends.
    pub async fn connect(&self) -> Result<(Connection, Turn), Fault> {
        let connect = async {
            let mut turn = self.preempting_turn().await;
            turn.begin_command();
            let connection = match self.proven_connection(&turn).await? {
                Some(connection) => connection,
                None => self.new_connection(&turn).await?,
            };
            Ok((connection, turn))
        };
        within(self.timeout, connect).await
    }

    /// A connection on which the module has just answered a read. `None` if the module closes after each reply.
    async fn proven_connection(&self, turn: &Turn) -> Result<Option<Connection>, Fault> {
        let began = Instant::now();
        let mut retries = 0;
        while self.keeps_alive.load(Relaxed) {
            match self.probe(turn).await {
                Ok(reply) => {
                    let is_reused = reply.is_reused;
                    if let Some(connection) = reply.into_connection().await {
                        return Ok(Some(connection));
                    }
                    // A module may limit the requests on one connection, so only a new one shows its habit.
                    self.keeps_alive.store(is_reused, Relaxed);
                }
                Err(fault) if began.elapsed() > self.proof_time() => return Err(fault),
                Err(_) if retries > 0 => turn.make_room(),
                Err(_) => {}
            }
            retries += 1;
            sleep(RETRY_PAUSE).await;
        }
        Ok(None)
    }

    /// Sends a small read, to which any reply will do. A new connection that stays silent may be waiting for a socket.
    async fn probe(&self, turn: &Turn) -> Result<Reply, Fault> {
        let is_new = !turn.client.has_idle_connection();
        let make_room = async {
            if is_new {
                sleep(self.proof_time()).await;
                turn.make_room();
            }
            std::future::pending().await
        };
        let request = post(&Request::time());
        tokio::select! {
            reply = self.fetch_in_turn(turn, &request) => reply,
            never = make_room => never,
        }
    }

    /// Nothing proves that the module has a socket for this connection.
    async fn new_connection(&self, turn: &Turn) -> Result<Connection, Fault> {
        turn.client.hang_up();
        sleep(CLOSE_PAUSE).await;
        let mut retries = 0;
        loop {
            let began = Instant::now();
            match turn.client.connect().await {
                Err(_) if self.may_retry(retries, began) => retries += 1,
                connection => return connection,
            }
            if retries > 1 {
                turn.make_room();
            }
            sleep(RETRY_PAUSE).await;
        }
    }

    async fn preempting_turn(&self) -> Turn {
        let step = PREEMPT_STEP.min(self.timeout / 5);
        let preempt = async {
            for holder in [&self.preempt_read, &self.preempt_poll] {
                sleep(step).await;
                holder.notify_waiters();
            }
            std::future::pending().await
        };
        tokio::select! {
            turn = self.sockets.turn(3 * step) => turn,
            never = preempt => never,
        }
    }

    /// A connection for the command, which must be committed just before it is sent.
    pub async fn connect_for(&self, command: &PendingCommand) -> Result<(Connection, Turn), CommandError> {
        self.sockets.settle(self.proof_time()).await;
        self.connect().await.map_err(|fault| command.link_error(fault))
    }
}
