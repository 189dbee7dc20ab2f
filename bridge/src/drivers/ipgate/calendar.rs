//! Time as the gate's queries need it: whole minutes, and the changes of daylight saving.

use std::ops::Range;

use jiff::civil::DateTime;
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

pub const SECOND: SignedDuration = SignedDuration::from_secs(1);
pub const MINUTE: SignedDuration = SignedDuration::from_mins(1);
/// The start of 2000. No server's archive is older.
pub const EARLIEST: Timestamp = Timestamp::constant(946_684_800, 0);

/// `time + by`, saturating.
pub fn shift(time: Timestamp, by: SignedDuration) -> Timestamp {
    time.saturating_add(by).unwrap_or(time)
}

/// The last multiple of `seconds` that is not after `time`.
pub fn floor(time: Timestamp, seconds: u32) -> Timestamp {
    let second = time.as_second();
    Timestamp::from_second(second - second.rem_euclid(seconds.max(1).into())).unwrap_or(time)
}

/// The first multiple of `seconds` that is not before `time`.
pub fn ceil(time: Timestamp, seconds: u32) -> Timestamp {
    let below = floor(time, seconds);
    if below == time { time } else { shift(below, SignedDuration::from_secs(seconds.into())) }
}

/// A moment at which clocks are put forward or back.
pub struct Transition {
    pub at: Timestamp,
    /// The local times that are skipped or repeated.
    pub local: Range<DateTime>,
    /// The UTC times that those local times can mean.
    pub ambiguous: Range<Timestamp>,
    pub repeats: bool,
}

/// The transitions whose ambiguous span ends after `time`, in order.
pub fn transitions(zone: &TimeZone, time: Timestamp) -> impl Iterator<Item = Transition> {
    let transitions = zone.following(shift(time, -SignedDuration::from_hours(25))).map(|transition| {
        let (at, after) = (transition.timestamp(), transition.offset());
        let before = zone.to_offset(shift(at, -SECOND));
        let size = after.duration_since(before).abs();
        Transition {
            at,
            local: before.min(after).to_datetime(at)..before.max(after).to_datetime(at),
            ambiguous: shift(at, -size)..shift(at, size),
            repeats: after < before,
        }
    });
    transitions.filter(move |transition| transition.ambiguous.end > time)
}
