//! What devices, the hub and the outputs talk about. Imports nothing else of ours.

mod clock;
mod command;
pub mod csv;
mod excerpt;
mod globs;
mod input;
pub mod message;
pub mod payload;
mod point;
mod record;
mod sample;

pub use clock::{Clock, Jump, Moment};
pub use command::{
    Action, Answer, Argument, Arguments, CommandError, CommandErrorKind, CommandResult, Fields, Identity, Method,
    Origin, Permission, Request, Validity, WritableName,
};
pub use excerpt::excerpt;
pub use globs::Globs;
pub use input::Input;
pub use point::{Cadence, FolderPath, Limits, Medium, Point, PointId, Role, Unit, WriteRule};
pub use record::{Event, EventType, LATE_AFTER, Record};
pub use sample::{Flags, Grade, Quality, Reading, Sample, Value, ValueType};
