//! The fieldbridge program. Its stable interface is its command line, configuration, topics and nodes; to speak the
//! devices' protocols from your own code, use the `fieldbridge-codec` crate.

mod hub;
mod model;
mod outputs;

#[doc(hidden)]
pub mod sim;
