//! Writes and method calls, and their results.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use tokio_util::sync::CancellationToken;

use super::{Input, LATE_AFTER, Limits, Moment, Point, PointId, Value, ValueType};

/// Named values, in a fixed order.
pub type Fields = Vec<(&'static str, Value)>;

/// What a command gave back, or why it failed.
pub type CommandResult = Result<Fields, CommandError>;

/// A result, and the earliest moment at which what it reports may have happened.
#[derive(Debug, Clone)]
pub struct Answer {
    pub result: CommandResult,
    pub since: Moment,
}

impl Answer {
    /// The result as it may leave an output `now`. One with an `outcome` may open a door, so it never leaves late.
    pub fn at(&self, now: Moment) -> CommandResult {
        let has_outcome = self.result.iter().flatten().any(|(name, _)| *name == "outcome");
        if has_outcome && now.since(self.since) > LATE_AFTER {
            return Err(Self::too_old());
        }
        self.result.clone()
    }

    /// What is sent in place of an `outcome` that is late.
    pub fn too_old() -> CommandError {
        CommandErrorKind::Unconfirmed.because("the command ran, but its outcome is too old to act on")
    }
}

/// Something that a device can be asked to do, other than take a value.
#[derive(Debug)]
pub struct Method {
    pub name: &'static str,
    pub label: &'static str,
    pub arguments: &'static [Argument],
    /// The fields that a successful result may have.
    pub results: &'static [(&'static str, ValueType)],
    pub guard: WritableName,
}

#[derive(Debug)]
pub struct Argument {
    pub name: &'static str,
    pub label: &'static str,
    pub value_type: ValueType,
    pub limits: Limits,
    pub required: bool,
}

/// The name that `writable` must match before a method is called.
#[derive(Debug, Clone, Copy)]
pub enum WritableName {
    /// The method's own.
    OwnName,
    /// That of the point which the method acts on: `prefix`, then the text of `argument`.
    Point { prefix: &'static str, argument: &'static str },
}

/// A command as a client gave it.
#[derive(Debug, Clone, PartialEq)]
pub enum Request {
    Set { point: String, value: Input },
    Call { method: String, arguments: Vec<(String, Input)> },
}

impl Request {
    pub fn target(&self) -> &str {
        match self {
            Self::Set { point, .. } => point,
            Self::Call { method, .. } => method,
        }
    }
}

/// A command that the hub has checked: allowed, and of the right types and ranges.
#[derive(Debug, Clone)]
pub enum Action {
    Set { id: PointId, point: Arc<Point>, value: Value },
    Call { method: &'static Method, arguments: Arguments },
}

impl fmt::Display for Action {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        // A text may be a greeting with a name or a card number in it, so only its length is logged.
        let shown = |value: &Value| match value {
            Value::Text(text) => format!("({} characters)", text.chars().count()),
            Value::Array(array) => format!("({} elements)", array.values().len()),
            _ => value.to_string(),
        };
        match self {
            Self::Set { point, value, .. } => write!(f, "set {} = {}", point.name, shown(value)),
            Self::Call { method, arguments } => {
                write!(f, "call {}", method.name)?;
                arguments.0.iter().try_for_each(|(name, value)| match method.guard {
                    WritableName::Point { argument, .. } if argument == *name => write!(f, " {name} = {value}"),
                    _ => write!(f, " {name} = {}", shown(value)),
                })
            }
        }
    }
}

/// The checked arguments of a call. An optional one that was left out is absent.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Arguments(pub Fields);

impl Arguments {
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.0.iter().find(|(given, _)| *given == name).map(|(_, value)| value)
    }
}

/// What tells whether a command is still wanted.
#[derive(Debug, Clone)]
pub struct Validity {
    /// The earliest moment at which the command may have been sent. It never comes from the sender's clock.
    pub since: Moment,
    pub expires: Option<Timestamp>,
    /// Cancelled when the sender has closed its connection.
    pub hung_up: CancellationToken,
}

impl Validity {
    pub fn since(since: Moment) -> Self {
        Self { since, expires: None, hung_up: CancellationToken::new() }
    }
}

/// Who sent a command.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Origin {
    /// The output that it came through.
    pub channel: &'static str,
    /// What that output knows of the sender, such as a session.
    pub sender: Option<String>,
    pub identity: Identity,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Identity {
    /// `None` for an anonymous client, and for those of somebody else's broker.
    pub user: Option<Arc<str>>,
    pub level: Permission,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Permission {
    None,
    Read,
    Write,
}

impl Permission {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Read => "read",
            Self::Write => "write",
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.channel)?;
        self.identity.user.iter().try_for_each(|user| write!(f, " user {user:?}"))?;
        self.sender.iter().try_for_each(|sender| write!(f, " from {sender:?}"))
    }
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{}: {message}", kind.name())]
pub struct CommandError {
    pub kind: CommandErrorKind,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CommandErrorKind {
    /// Nobody may.
    Denied,
    /// This user may not.
    Forbidden,
    Unknown,
    WrongType,
    OutOfRange,
    /// Not sent.
    Offline,
    Busy,
    /// The device refused.
    Rejected,
    /// Sent but not answered: it may have happened.
    Unconfirmed,
}

impl CommandErrorKind {
    pub fn because(self, message: impl Into<String>) -> CommandError {
        CommandError { kind: self, message: message.into() }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Denied | Self::Forbidden => "denied",
            Self::Unknown => "unknown",
            Self::WrongType | Self::OutOfRange => "invalid",
            Self::Offline => "offline",
            Self::Busy => "busy",
            Self::Rejected => "rejected",
            Self::Unconfirmed => "unconfirmed",
        }
    }
}
