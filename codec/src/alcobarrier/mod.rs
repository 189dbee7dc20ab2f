//! The Alcobarrier breathalyser's Ethernet module: JSON commands posted to [`COMMAND_PATH`], and a stream of
//! server-sent events at [`STATUS_PATH`].
//!
//! [`Decoder`] reads a reply, [`StreamDecoder`] the stream, and [`CaptureDecoder`] whichever it is given.
//!
//! ```
//! use fieldbridge_codec::alcobarrier::{Decoder, Item, Outcome, Request};
//! use fieldbridge_codec::{Decode, Progress};
//!
//! assert_eq!(Request::start_test(true).encode(), br#"{"cmdType":"startTest","WaitResult":"On"}"#);
//!
//! // The reply grows while the test lasts, and each state comes at its closing brace.
//! let (mut decoder, mut outcomes) = (Decoder::new(), Vec::new());
//! let mut note = |item: Item<'_>| {
//!     if let Item::TestState(analyzer) = item {
//!         outcomes.push(analyzer.state.outcome());
//!     }
//! };
//! decoder.feed(br#"{"startTest":"Ok","Result":[{"Code":5,"AdCode":1}"#, &mut note)?;
//! let progress = decoder.feed(br#",{"Code":6,"Result":0.02}]}"#, &mut note)?;
//! assert_eq!(progress, Progress::Complete);
//! assert_eq!(outcomes, [None, Some(Outcome::Pass)]);
//! # Ok::<(), fieldbridge_codec::Error>(())
//! ```

mod decoder;
mod item;
mod log;
mod object;
mod request;
mod setting;
mod status;
mod stream;

pub use decoder::Decoder;
pub use item::{Item, Verdict};
pub use log::{LogMark, LogRecord};
pub use object::Field;
pub use request::{Indication, LogPosition, Request};
pub use setting::{Setting, SettingKind, SettingValue};
pub use status::{Analyzer, AnalyzerState, Block, Outcome, Signal, Status};
pub use stream::{CaptureDecoder, StreamDecoder};

/// Where commands are posted, with `Content-Length`.
pub const COMMAND_PATH: &str = "/cmd";
/// Where the status stream is fetched.
pub const STATUS_PATH: &str = "/stat";
/// Where raw frames for the device's inner bus are posted.
pub const BINARY_PATH: &str = "/bin";
/// The same in Base64.
pub const BASE64_PATH: &str = "/bin64";
/// The media type of a command.
pub const CONTENT_TYPE: &str = "application/json";
/// The most characters, not bytes, in a text for the display.
pub const MAX_TEXT_CHARS: usize = 32;
/// How many connections every module takes at once, from all its clients together.
pub const MIN_CONNECTIONS: usize = 4;

/// What the module means by an HTTP status other than 200. The body of such a reply is an [`Item::Error`].
pub fn http_status_meaning(status: u16) -> Option<&'static str> {
    Some(match status {
        302 => "the module wants to be called by its default host name",
        400 => "the request is malformed",
        403 => "this user may not do that",
        404 => "there is no such resource",
        411 => "the request has no Content-Length",
        422 => "the command cannot be carried out",
        501 => "the resource does not take this method",
        _ => return None,
    })
}
