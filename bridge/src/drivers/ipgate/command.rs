//! Signed commands. Each has a connection of its own, and goes before our reads.

use std::sync::Arc;

use fieldbridge_codec::ipgate::{self as wire, Command, CommandKey, Kind};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;

use super::calendar::shift;
use super::error::GateError;
use super::exchange::exchange;
use super::gate_clock::GateClock;
use super::link::Endpoint;
use super::points;
use crate::drivers::within;
use crate::hub::PendingCommand;
use crate::model::CommandErrorKind::{Denied, OutOfRange, Rejected};
use crate::model::{Action, Argument, CommandError, Limits, Method, Value, ValueType, WritableName};

pub const NO_KEY: &str = "the gate takes only signed commands: set `command_key` to the gate's /commandkey";

/// A last timestamp that is further ahead than this comes from a clock that has since been corrected.
const MAX_STAMP_LEAD: SignedDuration = SignedDuration::from_secs(5);
const SWITCH: &str = "switch-ts";
const ACKNOWLEDGE: &str = "ack-ts";
const SIGNAL: Argument = Argument {
    name: "ts",
    label: "The signal's address, such as 20.1.1",
    value_type: ValueType::Text,
    limits: Limits::None,
    required: true,
};
pub const METHODS: &[Method] =
    &[on_signal(SWITCH, "Turn a signal over"), on_signal(ACKNOWLEDGE, "Acknowledge a signal")];

const fn on_signal(name: &'static str, label: &'static str) -> Method {
    let guard = WritableName::Point { prefix: "ts/", argument: SIGNAL.name };
    Method { name, label, arguments: &[SIGNAL], results: &[], guard }
}

pub struct CommandSender {
    endpoint: Arc<Endpoint>,
    key: Option<CommandKey>,
    last_stamp: Mutex<Timestamp>,
}

impl CommandSender {
    pub fn new(endpoint: Arc<Endpoint>, key: Option<CommandKey>) -> Self {
        Self { endpoint, key, last_stamp: Mutex::new(Timestamp::UNIX_EPOCH) }
    }

    pub async fn send(&self, command: &PendingCommand, clock: &GateClock) -> Result<(), CommandError> {
        self.endpoint.before_reads(self.send_now(command, clock)).await
    }

    async fn send_now(&self, command: &PendingCommand, clock: &GateClock) -> Result<(), CommandError> {
        let Endpoint { address, timeout, .. } = &*self.endpoint;
        let action = command.action();
        let unsigned = to_wire(action).ok_or_else(|| Denied.because(format!("the gate cannot {action}")))?;
        let key = self.key.as_ref().ok_or_else(|| Denied.because(NO_KEY))?;
        let connected = within(*timeout, self.endpoint.connect()).await;
        let stream = connected.map_err(|fault| command.link_error(fault))?;
        let signed = unsigned.sign(key, self.stamp(clock.utc()));
        let request = signed.map_err(|invalid| OutOfRange.because(invalid.to_string()))?.encode();

        command.commit()?;
        let reply = within(*timeout, async { Ok(exchange(stream, address, &request, &mut [0; 512], |_| {}).await) });
        match reply.await.map_err(|fault| command.link_error(fault))? {
            Ok(_) => Ok(()),
            Err(GateError::Refused { refusal: wire::Refusal::AppliedWithoutEvent, .. }) => {
                tracing::warn!("{action}: the server made the change, but left it out of its journal");
                Ok(())
            }
            Err(refused @ GateError::Refused { .. }) => Err(Rejected.because(refused.to_string())),
            Err(error) => Err(command.link_error(error)),
        }
    }

    /// The hash covers only the timestamp, so two commands must not share one: it rises even if the clock stands.
    fn stamp(&self, now: Timestamp) -> Timestamp {
        let mut last = self.last_stamp.lock();
        let next = shift(*last, SignedDuration::from_millis(1));
        *last = if next.duration_since(now) > MAX_STAMP_LEAD { now } else { next.max(now) };
        *last
    }
}

/// The object that an action changes.
pub fn target(action: &Action) -> Option<wire::Point> {
    match action {
        Action::Set { point, .. } => points::source(&point.name),
        Action::Call { arguments, .. } => {
            Some(wire::Point { kind: Kind::Ts, address: arguments.get(SIGNAL.name)?.as_text()?.parse().ok()? })
        }
    }
}

fn to_wire(action: &Action) -> Option<Command> {
    let wire::Point { kind, address } = target(action)?;
    match (kind, action) {
        (Kind::Ts, &Action::Set { value: Value::Boolean(state), .. }) => Some(Command::SetTs(address, state)),
        (Kind::Ti, &Action::Set { value: Value::Number(number), .. }) => Some(Command::SetTi(address, number)),
        (_, Action::Call { method, .. }) if method.name == SWITCH => Some(Command::SwitchTs(address)),
        (_, Action::Call { method, .. }) if method.name == ACKNOWLEDGE => Some(Command::AckTs(address)),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::net::{Address, Traffic};

    #[test]
    fn stamps_rise_while_the_clock_stands_and_follow_it_when_it_is_corrected() {
        let address = Address::of("tcp", ([127, 0, 0, 1], 1).into());
        let sender = CommandSender::new(Endpoint::new(address, Duration::ZERO, Traffic::default()), None);
        let stamp = |now| sender.stamp(Timestamp::from_millisecond(now).unwrap()).as_millisecond();
        assert_eq!([5000, 5000, 4000, 6000].map(stamp), [5000, 5001, 5002, 6000]);
        assert_eq!([3_607_000, 8000, 8000].map(stamp), [3_607_000, 8000, 8001]);
    }
}
