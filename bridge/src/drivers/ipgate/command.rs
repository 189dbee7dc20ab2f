//! Signed commands. Each has a connection of its own, so that none waits for a read.

use std::time::Duration;

use fieldbridge_codec::ipgate::{self as wire, Command, CommandKey, Kind};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

use super::link::{self, Failure};
use super::points;
use crate::drivers::within;
use crate::hub::Order;
use crate::model::RefusalKind::{Denied, OutOfRange, Rejected};
use crate::model::{self, Action, Refusal, Value};
use crate::net::{self, Address};

pub const NO_KEY: &str = "the gate takes only signed commands: set `command_key` to the gate's /commandkey";

pub struct Commander {
    address: Address,
    timeout: Duration,
    key: Option<CommandKey>,
    last_stamp: Mutex<Timestamp>,
}

impl Commander {
    pub fn new(address: Address, timeout: Duration, key: Option<CommandKey>) -> Self {
        Self { address, timeout, key, last_stamp: Mutex::new(Timestamp::UNIX_EPOCH) }
    }

    pub async fn send(&self, order: &Order) -> Result<(), Refusal> {
        let action = order.action();
        let command = command(action).ok_or_else(|| Denied.because(format!("the gate cannot {action}")))?;
        let key = self.key.as_ref().ok_or_else(|| Denied.because(NO_KEY))?;
        let connected = within(self.timeout, async { Ok(net::connect(&self.address).await?) }).await;
        let stream = connected.map_err(|fault| order.cut_short(fault))?;
        let signed = command.sign(key, self.stamp(model::now()));
        let request = signed.map_err(|invalid| OutOfRange.because(invalid.to_string()))?.encode();

        order.commit()?;
        let reply = within(self.timeout, async { Ok(link::exchange(stream, &request, &mut [0; 512], |_| {}).await) });
        match reply.await.map_err(|fault| order.cut_short(fault))? {
            Ok(_) => Ok(()),
            Err(Failure::Refused { refusal: wire::Refusal::AppliedWithoutEvent, .. }) => {
                tracing::warn!("{action}: the server made the change, but left it out of its journal");
                Ok(())
            }
            Err(refused @ Failure::Refused { .. }) => Err(Rejected.because(refused.to_string())),
            Err(failure) => Err(order.cut_short(failure)),
        }
    }

    /// Later than every stamp before it. The hash covers nothing else, so two commands must never share one.
    fn stamp(&self, now: Timestamp) -> Timestamp {
        let mut last = self.last_stamp.lock();
        *last = last.checked_add(SignedDuration::from_millis(1)).map_or(now, |next| next.max(now));
        *last
    }
}

fn command(action: &Action) -> Option<Command> {
    let Action::Set { point, value, .. } = action else { return None };
    let wire::Point { kind, address } = points::source(&point.name)?;
    match (kind, value) {
        (Kind::Ts, &Value::Boolean(state)) => Some(Command::SetTs(address, state)),
        (Kind::Ti, &Value::Number(number)) => Some(Command::SetTi(address, number)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn stamps_rise_while_the_clock_stands_or_steps_back() {
        let commander = Commander::new(Address::of("tcp", ([127, 0, 0, 1], 1).into()), Duration::ZERO, None);
        let stamp = |now| commander.stamp(Timestamp::from_millisecond(now).unwrap()).as_millisecond();
        assert_eq!([5000, 5000, 4000, 6000].map(stamp), [5000, 5001, 5002, 6000]);
    }
}
