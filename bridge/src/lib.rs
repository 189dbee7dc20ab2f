//! The fieldbridge program. Its stable interface is its command line, configuration, topics and nodes; to speak the
//! devices' protocols from your own code, use the `fieldbridge-codec` crate.

mod access;
#[allow(missing_docs)]
mod bridge;
mod cli;
#[allow(missing_docs)]
mod config;
mod drivers;
mod hub;
mod journal;
mod log;
#[allow(missing_docs)]
mod model;
mod net;
mod outputs;

// Public only for the project's own binary, tests, benchmarks and fuzz targets. They may change in any release.
#[doc(hidden)]
pub mod sim;
#[doc(hidden)]
pub use cli::main;
#[cfg(fuzzing)]
#[doc(hidden)]
pub use outputs::opcua::harness::fuzz as opcua_fuzz;
#[doc(hidden)]
pub use {
    bridge::Config,
    config::Source,
    model::{Input, Request, Value, ValueType, payload},
};
