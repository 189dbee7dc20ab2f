//! How questions share the module's few connections with each other and with commands.
//!
//! The stream, an awaited test, the poll and one other question may all want one. A command comes before the last two.

use std::pin::pin;
use std::time::Duration;

use fieldbridge_codec::alcobarrier::{Item, Request};
use tokio::time::timeout;

use super::Breathalyser;
use crate::drivers::fault::RequestError;
use crate::drivers::http::Connection;
use crate::drivers::within;
use crate::hub::PendingCommand;
use crate::model::CommandError;

/// How long a command waits for a connection before the questions give up theirs.
const COURTESY: Duration = Duration::from_millis(200);
const MAX_ITEMS: usize = 10_000;

impl Breathalyser {
    /// A connection on which the order is to be sent at once.
    pub(super) async fn commit(&self, order: &PendingCommand) -> Result<Connection, CommandError> {
        let mut commit = pin!(self.link.commit(order));
        if let Ok(connection) = timeout(COURTESY, &mut commit).await {
            return connection;
        }
        self.room_wanted.notify_waiters();
        commit.await
    }

    /// Drops a question when a command needs its connection, and puts it again, all within one `timeout`.
    pub(super) async fn giving_way<T, F>(&self, question: impl Fn() -> F) -> Result<T, RequestError>
    where
        F: Future<Output = Result<T, RequestError>>,
    {
        let attempts = async {
            loop {
                tokio::select! {
                    answer = question() => return Ok(answer),
                    () = self.room_wanted.notified() => {}
                }
            }
        };
        within(self.timing.timeout, attempts).await?
    }

    /// Asks beside the polls, one question at a time, and gives what `pick` takes from the reply.
    pub(super) async fn ask<T>(
        &self,
        request: &Request,
        pick: impl Fn(Item<'_>) -> Option<T>,
    ) -> Result<Vec<T>, RequestError> {
        let _turn = self.asking.lock().await;
        let question = || async {
            let mut picked = Vec::new();
            self.link.ask(request, |item| picked.extend(pick(item).filter(|_| picked.len() < MAX_ITEMS))).await?;
            Ok(picked)
        };
        self.giving_way(question).await
    }
}
