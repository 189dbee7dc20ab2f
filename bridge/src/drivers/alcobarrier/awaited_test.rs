//! The I/O of `startTest` with `wait`.

use std::time::Duration;

use fieldbridge_codec::alcobarrier::{Decoder, Item, Request};
use fieldbridge_codec::{Decode, Progress};
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::time::{sleep, sleep_until, timeout};

use super::link::{self, LinkResult};
use super::machine::StatusMachine;
use super::sockets::Turn;
use super::status_sync::StatusSync;
use super::{Breathalyser, commands::START_TEST};
use crate::drivers::http::{Connection, Reply};
use crate::drivers::{Fault, Outcome};
use crate::hub::PendingCommand;
use crate::model::{CommandError, CommandErrorKind::Busy};

/// How long each of the two steps of starting a test may delay the next command.
const MAX_DELAY: Duration = Duration::from_secs(1);
/// The pause between polls while a test is followed through the status.
const FOLLOW_PAUSE: Duration = Duration::from_millis(200);

/// Completes when the machine has been told all that will be known of the test.
type Ending = BoxFuture<'static, LinkResult<()>>;

impl Breathalyser {
    pub(super) async fn start_awaited_test(&self, command: &PendingCommand) -> Result<Outcome, CommandError> {
        let permit = self.awaited_test.clone().try_acquire_owned();
        let permit =
            permit.map_err(|_| Busy.because("another test is being waited for: let it end, or call stopTest"))?;
        if !self.status.drive(|machine, _| machine.is_streaming()) {
            // Otherwise the next poll may bring an earlier test, whose end would be taken for this one's.
            let _ = timeout(MAX_DELAY.min(self.cx.timing.timeout / 2), self.status.poll_if_online()).await;
        }
        let (connection, turn) = self.cx.link.connect_for(command).await?;
        let has_room = self.cx.link.has_room_beside(&turn).await;
        command.commit()?;
        let ending = if has_room {
            self.follow_reply(connection, turn).await
        } else {
            self.follow_status(connection, turn).await?
        };
        let status = self.status.clone();
        let result = async move {
            let _permit = permit;
            let ending = tokio::select! {
                ending = ending => ending,
                fault = test_timeout(&status) => Err(fault.into()),
            };
            status.drive(|machine, now| machine.end_test(ending, now))
        };
        Ok(Outcome::Later(result.boxed()))
    }

    async fn follow_reply(&self, connection: Connection, turn: Turn) -> Ending {
        turn.begin_awaited_test();
        self.status.drive(StatusMachine::begin_test);
        let mut send = async move { connection.send(&link::post(&Request::start_test(true))).await }.boxed();
        // Once the reply's header has come, no later command can overtake this one. A module may delay the header.
        let reply = timeout(MAX_DELAY, &mut send).await.map_or(send, |reply| async { reply }.boxed());
        let status = self.status.clone();
        let ending = async move {
            let _turn = turn;
            read_test(&status, reply.await?).await
        };
        ending.boxed()
    }

    /// With no socket to spare, a reply that lasts as long as the test would keep out the polls and `stopTest`.
    async fn follow_status(&self, connection: Connection, turn: Turn) -> Result<Ending, CommandError> {
        self.send_on(connection, &Request::start_test(false), START_TEST).await?;
        drop(turn);
        self.status.drive(StatusMachine::begin_test_without_reply);
        let status = self.status.clone();
        let ending = async move {
            loop {
                let _ = status.poll_if_online().await;
                if status.drive(|machine, _| machine.test_may_have_ended()) {
                    return Ok(());
                }
                sleep(FOLLOW_PAUSE).await;
            }
        };
        Ok(ending.boxed())
    }
}

async fn read_test(status: &StatusSync, reply: Reply) -> LinkResult<()> {
    let mut reply = link::accepted(reply).await?;
    let mut decoder = Decoder::new();
    let take = |item: Item<'_>| status.drive(|machine, _| machine.test_reply_item(&item));
    while let Some(piece) = reply.piece().await? {
        if decoder.feed(&piece, take).map_err(Fault::from)? == Progress::Complete {
            return Ok(());
        }
    }
    Ok(decoder.finish(take).map_err(Fault::from)?)
}

async fn test_timeout(status: &StatusSync) -> Fault {
    loop {
        match status.drive(|machine, now| machine.check_test(now)) {
            Ok(next) => sleep_until(next).await,
            Err(fault) => return fault,
        }
    }
}
