//! What really happened, and when. All times are those of the test's own clock, which no fault touches.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde_json::Value as Json;

use super::fault::Fault;
use super::plant::Device;

#[derive(Default)]
pub struct Truth {
    /// When each step of the plant's life began, from the first values on. Its index is in all that it made.
    pub steps: Vec<Timestamp>,
    /// When each breath test ended, by the bits of its result, which no other breath has.
    pub breaths: HashMap<u64, Timestamp>,
    /// By their `id`.
    pub commands: HashMap<String, Command>,
    /// Each write that a device carried out, in that device's order.
    pub writes: Arc<Mutex<Vec<Write>>>,
    pub episodes: Vec<Episode>,
}

pub struct Command {
    pub sent: Timestamp,
    pub route: Route,
    pub expires: Option<Timestamp>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Route {
    Mqtt,
    Http,
}

#[derive(Debug)]
pub struct Write {
    pub device: Device,
    pub step: usize,
    pub ran: Timestamp,
}

impl Write {
    pub fn id(&self) -> String {
        write_id(self.device, self.step)
    }
}

pub fn write_id(device: Device, step: usize) -> String {
    format!("write {} {step}", device.name())
}

/// The result of a command.
pub struct Reply {
    pub body: Json,
    pub arrived: Timestamp,
}

/// A fault was in force for all of this span, and a moment longer.
#[derive(Debug)]
pub struct Episode {
    pub fault: Fault,
    pub span: Range<Timestamp>,
}

impl Episode {
    pub fn duration(&self) -> Duration {
        self.span.end.duration_since(self.span.start).unsigned_abs()
    }
}

impl Truth {
    /// When the values of a step were the devices' current ones.
    pub fn span_of(&self, step: usize) -> Option<Range<Timestamp>> {
        Some(*self.steps.get(step)?..self.steps.get(step + 1).copied().unwrap_or_else(Timestamp::now))
    }

    /// How long a message was on its way, less the delays that no bridge can know of. Those are a stall of the link to
    /// the broker, and a pause that may have begun between the bridge's last look at its clock and its write.
    pub fn age(&self, way: Range<Timestamp>, route: Route) -> SignedDuration {
        let is_hidden = |episode: &&Episode| match episode.fault {
            Fault::StallLink => route == Route::Mqtt,
            Fault::Pause => episode.span.start > way.start,
            _ => false,
        };
        let overlap = |Episode { span, .. }: &Episode| {
            span.end.min(way.end).duration_since(span.start.max(way.start)).max(SignedDuration::ZERO)
        };
        way.end.duration_since(way.start) - self.episodes.iter().filter(is_hidden).map(overlap).sum::<SignedDuration>()
    }
}
