//! The ways out of the hub, and back in for commands.

pub mod opcua;
