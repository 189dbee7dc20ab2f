//! The gate's error texts, sorted by what a client can do about them.

use serde::Serialize;

use crate::scan::lookup;

/// The meaning of an error text.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Refusal {
    /// The gate is shutting down, has lost its server, or got no request in time. Try later.
    Unavailable,
    /// The request has more bytes than this gate takes. Split it.
    QueryTooLong,
    /// The request has too many addresses of one kind. Split it.
    TooManyPoints,
    /// The `retro` reply would be too large. Shorten the span.
    RetroTooLarge,
    /// The span holds too many events. Shorten it.
    ArchiveTooLarge,
    /// The server is too old to have events.
    EventsUnsupported,
    /// The gate has no command key, and so takes no commands.
    CommandsUnsupported,
    /// The command key is not the gate's.
    WrongKey,
    /// The command's time was not accepted.
    BadTimestamp,
    /// The command changed nothing.
    CommandFailed,
    /// The command **did** change the data. Only its entry in the server's journal is missing.
    AppliedWithoutEvent,
    /// The gate did not understand the request.
    BadRequest,
    /// A text that is not documented.
    Other,
}

impl Refusal {
    pub(super) fn classify(message: &str) -> Self {
        const TEXTS: &[(&str, Refusal)] = &[
            ("gate is closing now", Refusal::Unavailable),
            ("server is disconnected", Refusal::Unavailable),
            ("no data", Refusal::Unavailable),
            ("query too long", Refusal::QueryTooLong),
            ("too many ts in query", Refusal::TooManyPoints),
            ("too many ti in query", Refusal::TooManyPoints),
            ("too many tii in query", Refusal::TooManyPoints),
            ("retrospective is too large", Refusal::RetroTooLarge),
            ("events archive is too large", Refusal::ArchiveTooLarge),
            ("events not supported by server", Refusal::EventsUnsupported),
            ("commands not supported", Refusal::CommandsUnsupported),
            ("incorrect hash", Refusal::WrongKey),
            ("timestamp missing or invalid", Refusal::BadTimestamp),
            ("command failure", Refusal::CommandFailed),
            ("command event was added", Refusal::AppliedWithoutEvent),
            ("query type missing", Refusal::BadRequest),
            ("query type unknown", Refusal::BadRequest),
        ];
        let message = message.to_ascii_lowercase();
        let text = message.trim_start_matches("error:").trim().trim_end_matches('.');
        match lookup(TEXTS, text) {
            Some(refusal) => refusal,
            None if text.contains("invalid") => Self::BadRequest,
            None => Self::Other,
        }
    }
}
