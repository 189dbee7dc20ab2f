//! Codecs for industrial devices: bytes in, typed messages out, and back.
//!
//! | Module | Device | Wire |
//! |---|---|---|
//! | [`xmlio`] | UVP-280.01 flow computer | XML over HTTP |
//! | [`ipgate`] | ARIS-SCADA IP-gate | JSON over TCP |
//! | [`alcobarrier`] | Alcobarrier breathalyser | JSON and server-sent events over HTTP |
//! | [`xmlda`] | Any OPC XML-DA server | SOAP over HTTP |
//! | [`flowtec`] | FlowTec gas reports | Text, uploaded over HTTP |
//!
//! The crate deals in message bodies. Sockets, HTTP framing and clocks are the caller's.
//!
//! Every decoder implements [`Decode`]. It takes a reply in pieces of any size, needs no knowledge of the request,
//! and hands over items that borrow from the piece. Text is copied only when it is escaped, re-encoded or cut in two.
//! A reply is read as UTF-8 up to the first text that is not, and as Windows-1251 from there on.

pub mod alcobarrier;
pub mod flowtec;
pub mod ipgate;
pub mod xmlda;
pub mod xmlio;

mod error;
mod number;
mod scan;
mod time;
mod unit;

pub use error::{Error, ErrorKind, InvalidRequest, Limit};
pub use unit::international_unit;

/// An incremental decoder of one reply or one stream.
///
/// The items and the error are the same however the input is cut. After an error, every call returns that error again.
pub trait Decode {
    /// What the decoder yields. It lives for one call of the sink.
    type Item<'a>;

    /// Reads the next piece and passes each item that it finishes to `sink`.
    ///
    /// Items come before the reply is known to be whole: act on them once [`Progress::Complete`] is returned,
    /// unless the reply is one that grows.
    fn feed(&mut self, piece: &[u8], sink: impl FnMut(Self::Item<'_>)) -> Result<Progress, Error>;

    /// Declares the end of the input. Fails if the reply was cut short, or if something other than blanks followed it.
    fn finish(&mut self, sink: impl FnMut(Self::Item<'_>)) -> Result<(), Error>;

    /// Reads a reply that is all in memory.
    fn decode_all(&mut self, reply: &[u8], mut sink: impl FnMut(Self::Item<'_>)) -> Result<(), Error> {
        self.feed(reply, &mut sink)?;
        self.finish(sink)
    }
}

/// How far a reply has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Progress {
    /// The reply goes on.
    NeedMore,
    /// The last brace or the root's end tag has been read. There is no need to wait for the connection to close.
    Complete,
}

#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct ReadmeExample;
