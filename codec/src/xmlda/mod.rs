//! OPC XML-DA 1.01: SOAP over HTTP, spoken by the UVP-280.01 and by servers of many makers.
//!
//! Requests are SOAP 1.1. A reply may be SOAP 1.1 or 1.2, with any prefixes. Its items own their text.
//!
//! ```
//! use fieldbridge_codec::{Decode, xmlda::{Decoder, Item, ItemId, Request, Value}};
//!
//! let request = Request::read([(7, &ItemId::new("", "Tank/Level"))]);
//! assert!(request.soap_action().contains("/XMLDA/1.0/Read"));
//!
//! let reply = r#"<s:Envelope><s:Body><ReadResponse><RItemList>
//!     <Items ClientItemHandle="7"><Value xsi:type="xsd:double">2.5</Value></Items>
//! </RItemList></ReadResponse></s:Body></s:Envelope>"#;
//! let mut values = Vec::new();
//! Decoder::new().decode_all(reply.as_bytes(), |item| {
//!     if let Item::Value(read) = item {
//!         values.push((read.handle, read.value));
//!     }
//! })?;
//! assert_eq!(values, [(Some("7".into()), Some(Value::Number(2.5)))]);
//! # Ok::<(), fieldbridge_codec::Error>(())
//! ```

mod decoder;
mod element;
mod item;
mod request;
mod value;

pub use decoder::Decoder;
pub use item::{Item, ItemId, ItemValue, Operation, Properties};
pub use request::Request;
pub use value::{Scalar, Type, Value};

/// Where the UVP-280.01 serves the protocol.
pub const DEFAULT_PATH: &str = "/opcxmldaserver.asmx";
/// Of every request.
pub const CONTENT_TYPE: &str = "text/xml; charset=utf-8";
