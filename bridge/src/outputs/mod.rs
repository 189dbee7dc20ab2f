//! The ways out. Each reads the hub through a feed of its own, and none knows the kind of a device.

pub mod mqtt;
pub mod opcua;
pub mod web;
