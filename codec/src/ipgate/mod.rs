//! The ARIS-SCADA IP-gate: one JSON request and one reply on each TCP connection.
//!
//! Values come with no addresses, in the order of the request. Use them only if [`Decoder::count`] matches it.
//!
//! ```
//! use fieldbridge_codec::Decode;
//! use fieldbridge_codec::ipgate::{Decoder, Flags, Item, Kind, List, Request, Value};
//!
//! let addresses = ["3.1.10".parse()?, "3.1.11".parse()?];
//! let request = Request::instant(&[], &addresses, &[])?;
//! assert_eq!(request.encode(), br#"{"query":"instant","ti":["3.1.10","3.1.11"]}"#);
//!
//! let (mut decoder, mut readings) = (Decoder::new(), Vec::new());
//! decoder.decode_all(br#"{"ti":[{"v":"49,98","f":"M"},{"v":"No"}]}"#, |item| {
//!     if let Item::Reading(reading) = item {
//!         readings.push(reading);
//!     }
//! })?;
//! assert_eq!(decoder.count(List::Readings(Kind::Ti)), Some(addresses.len()));
//! assert_eq!((readings[0].value, readings[0].flags), (Value::Number(49.98), Flags::MANUAL));
//! assert_eq!(readings[1].value, Value::Undefined);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod address;
mod command;
mod decoder;
mod item;
mod reading;
mod refusal;
mod request;
mod retro;

pub use address::{Address, Kind, Point};
pub use command::{Command, CommandKey};
pub use decoder::{Decoder, List};
pub use item::{Event, Item};
pub use reading::{Flags, Reading, Value};
pub use refusal::Refusal;
pub use request::{EventFilter, Moment, Request};
pub use retro::Retro;

/// The gate's usual TCP port.
pub const DEFAULT_PORT: u16 = 979;
/// The longest request that any gate takes. One may be set to less, and then answers [`Refusal::QueryTooLong`].
pub const MAX_REQUEST_BYTES: usize = 8192;
/// The most addresses of one kind in an `instant` request.
pub const MAX_ADDRESSES: usize = 1000;
/// The most points in a `retro` request.
pub const MAX_RETRO_POINTS: usize = 5;
/// The most samples of one point in a `retro` reply.
pub const MAX_RETRO_SAMPLES: usize = 1000;
/// The longest step of a `retro` request, in seconds.
pub const MAX_RETRO_STEP: u32 = 2_678_400;
/// The most events in an `events-latest` request.
pub const MAX_LATEST_EVENTS: u32 = 2000;
/// The most objects on a page of the tree.
pub const PAGE_SIZE: usize = 255;
/// How many connections a gate usually takes at once, from all its clients together.
pub const DEFAULT_CONNECTIONS: usize = 5;
