//! XMLio, the UVP-280.01 flow computer's own protocol: six read-only commands, posted to [`PATH`].
//!
//! ```
//! use fieldbridge_codec::xmlio::{Decoder, Item, Options, Pipe, Request, Value};
//! use fieldbridge_codec::{Decode, Progress};
//!
//! let body = Request::current_pipe_values([Pipe::new(3)?], Options::FULL).encode();
//! assert!(body.starts_with(b"<UVPinfo><GetCurrentPipeValues>"));
//!
//! let reply = r#"<UVPinfo><GetCurrentPipeValuesResponse><PipeList><Pipes PipeNumber="3"><TagList>
//!     <Tags TagName="RP3_Pu" Measure="кПа"><Value>412.5</Value></Tags>
//!     <Tags TagName="RP3_Qu" Measure="м3/ч"><Value> --- </Value></Tags>
//!     </TagList></Pipes></PipeList></GetCurrentPipeValuesResponse></UVPinfo>"#;
//!
//! let (mut decoder, mut values, mut progress) = (Decoder::new(), Vec::new(), Progress::NeedMore);
//! for piece in reply.as_bytes().chunks(7) {
//!     progress = decoder.feed(piece, |item| {
//!         if let Item::Tag(tag) = item {
//!             values.push((tag.name.to_owned(), tag.value));
//!         }
//!     })?;
//! }
//! assert_eq!(progress, Progress::Complete);
//! assert_eq!(values, [("RP3_Pu".into(), Value::Number(412.5)), ("RP3_Qu".into(), Value::Missing)]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod decoder;
mod item;
mod plain;
mod request;

pub use decoder::Decoder;
pub use item::{Archive, Item, Response, Tag, Value};
pub use request::{Options, Pipe, Request};

/// The device's usual TCP port.
pub const DEFAULT_PORT: u16 = 80;
/// Where requests are posted. Send `Content-Length`, or the reply has none.
pub const PATH: &str = "/xmldata.asmx";
/// The media type of a request.
pub const CONTENT_TYPE: &str = "text/xml; charset=utf-8";
/// About how long the device takes to sum one day of its archive.
pub const ARCHIVE_TIME_PER_DAY: std::time::Duration = std::time::Duration::from_secs(2);
