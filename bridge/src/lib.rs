//! The fieldbridge program. Its stable interface is its command line, configuration, topics and nodes; to speak the
//! devices' protocols from your own code, use the `fieldbridge-codec` crate.

mod access;
mod bridge;
mod cli;
mod config;
mod drivers;
mod hub;
mod journal;
mod model;
mod net;
mod outputs;

// Public only for the project's own binary, tests and benchmarks. They may change in any release.
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub use cli::main;
