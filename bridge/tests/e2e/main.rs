//! The real binary, over real sockets, against the simulators.
#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]
#![cfg(feature = "broker")]

mod alcobarrier;
mod alcobarrier_module;
mod cli;
mod diagnostics;
mod downtime;
mod faults;
mod flowtec;
mod history;
mod ipgate;
mod layers;
mod logins;
mod logs;
mod mqtt;
#[cfg(unix)]
mod open_files;
mod outages;
mod persistent_sessions;
mod reload;
mod rig;
mod shards;
mod stale_commands;
mod uvp280;
mod web;
mod xmlda;
