//! The codecs, through their public interface.

#![allow(clippy::unwrap_used, clippy::panic)]

mod alcobarrier;
mod allocations;
mod flowtec;
mod ipgate;
mod limits;
mod oracles;
mod peers;
mod properties;
mod shortcuts;
mod support;
mod wire;
mod xmlda;
mod xmlio;
