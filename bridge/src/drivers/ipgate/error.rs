//! Why a request to the gate has failed.

use fieldbridge_codec::ipgate::Refusal;

use crate::drivers::Fault;
use crate::model::excerpt;

pub type GateResult<T> = Result<T, GateError>;

/// Unlike a `RequestError`, it keeps the kind of refusal, on which callers act.
#[derive(Debug, thiserror::Error)]
pub enum GateError {
    #[error(
        "the gate closed the connection without a reply: add this machine to its white_list.txt, \
         or raise its /threads if other clients take every connection"
    )]
    Dropped,
    #[error("the gate answers {}{}", excerpt(message, 200), hint(*refusal))]
    Refused { refusal: Refusal, message: String },
    /// The manual does not say what this means, so a command stays unconfirmed.
    #[error("the gate's reply has an `ok` that is not 1: see the gate's log")]
    NotOk,
    /// A reply came, but it is cut short or makes no sense.
    #[error("{0}")]
    BadReply(Fault),
    #[error(transparent)]
    Broken(#[from] Fault),
}

impl GateError {
    pub fn bad_reply(cause: impl std::fmt::Display) -> Self {
        Self::BadReply(Fault::new(cause))
    }

    /// Whether the gate asks for a smaller request.
    pub fn is_too_large(&self) -> bool {
        use Refusal::{QueryTooLong, RetroTooLarge, TooManyPoints};
        matches!(self, Self::Refused { refusal: QueryTooLong | TooManyPoints | RetroTooLarge, .. })
    }

    /// Whether the cause may be in the data that was asked for, so that other data can still be read.
    pub fn may_be_in_data(&self) -> bool {
        matches!(self, Self::BadReply(_) | Self::NotOk | Self::Refused { refusal: Refusal::Other, .. })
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
