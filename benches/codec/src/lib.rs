//! Races between the codec and what one would use in its place.
//!
//! `cargo run --release` prints the ratios, and `cargo bench` gives criterion's statistics for each side.

mod ours;
mod peers;
mod races;
mod record;
mod replies;

pub use races::{Race, Side, against_itself, against_peers};
