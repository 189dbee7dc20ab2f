//! The codecs, through their public interface.

#![allow(clippy::unwrap_used, clippy::panic)]

mod alcobarrier;
mod ipgate;
mod limits;
mod oracles;
mod properties;
mod support;
mod xmlio;
