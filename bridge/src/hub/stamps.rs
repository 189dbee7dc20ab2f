//! Decides the time of every live sample, and so whether a device's stamp is believed. See docs/time.md.

use std::ops::RangeInclusive;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp};

use crate::model::Moment;

const MILLISECOND: SignedDuration = SignedDuration::from_millis(1);
/// A fresh stamp may be this old, since most devices show whole seconds.
const RESOLUTION: SignedDuration = SignedDuration::from_secs(2);
/// A clock that moves by less is not taken as corrected, so no point's time goes back for it.
const MIN_CORRECTION: SignedDuration = SignedDuration::from_secs(5);
/// With no `max_clock_offset`: how far a stamp may be ahead of its own device's clock. No time zone is further off.
const MAX_LEAD: SignedDuration = SignedDuration::from_hours(27);

/// Device clock minus bridge clock: the least and the most that it can be.
pub type ClockOffset = RangeInclusive<SignedDuration>;

/// What the time of a point's next sample depends on.
#[derive(Debug, Clone, Copy)]
pub struct Previous {
    pub time: Timestamp,
    /// The device's stamp of the last sample that had one.
    pub stamp: Option<Timestamp>,
    /// Nobody has been reading the point since `time`.
    pub is_gap: bool,
    /// A clock has been corrected since `time`.
    pub is_corrected: bool,
}

/// What the bridge knows of one device's clock.
#[derive(Default)]
pub struct Stamper {
    /// `None` believes every stamp.
    pub max_offset: Option<Duration>,
    offset: Option<ClockOffset>,
    is_distrusted: bool,
    /// The device's clock was set back from this time, so its stamps repeat until then. They get these milliseconds more.
    repeats: Option<(Timestamp, i64)>,
}

impl Stamper {
    pub fn is_distrusted(&self) -> bool {
        self.is_distrusted
    }

    /// Takes a reading of the device's clock. Gives whether either clock may have been corrected since the last one.
    pub fn observe(&mut self, offset: ClockOffset, now: Moment) -> bool {
        let (least, most) = (*offset.start(), *offset.end());
        // Between the two tests the answer stays as it was, so that a clock at the limit does not flap.
        self.is_distrusted = match self.limit(now) {
            Some(limit) if self.is_distrusted => least < -limit || most > limit,
            Some(limit) => most < -limit || least > limit,
            None => false,
        };
        let Some(old) = self.offset.replace(offset) else { return true };
        let is_set_back = most < *old.start() - MIN_CORRECTION;
        if is_set_back {
            let (until, extra) = self.repeats.unwrap_or((Timestamp::MIN, 0));
            let shown = shift(now.wall, *old.end());
            // A stamp from beyond the limit was never published, so none can repeat it.
            let was_believed = self.limit(now).is_none_or(|limit| *old.start() <= limit);
            self.repeats = if was_believed { Some((until.max(shown), extra % 900 + 100)) } else { self.repeats };
        }
        is_set_back || least > *old.end() + MIN_CORRECTION
    }

    /// The bridge's own clock was stepped, so the offset is unknown again.
    pub fn forget_offset(&mut self) {
        self.offset = None;
    }

    /// The time of a sample that is read `now`. `previous` is `None` for a point that has no past.
    pub fn live(&self, stamp: Option<Timestamp>, previous: Option<Previous>, now: Moment) -> Timestamp {
        let read_at = self.moment_of_reading(stamp.or(previous.and_then(|previous| previous.stamp)).is_some(), now);
        let horizon = shift(read_at, self.limit(now).unwrap_or(MAX_LEAD) + MIN_CORRECTION);
        let is_plausible = |time: Timestamp| time <= horizon || (!now.is_set() && self.offset.is_none());
        let believed =
            stamp.filter(|&stamp| !self.is_distrusted && is_plausible(stamp)).map(|stamp| self.unique(stamp));
        let Some(previous) = previous else { return believed.unwrap_or(off_the_second(read_at)) };
        // A stamp from before a gap would make history good over all of that gap.
        let is_from_before_gap = |time| previous.is_gap && time <= previous.time && time < shift(read_at, -RESOLUTION);
        let time = believed.filter(|&time| !is_from_before_gap(time)).unwrap_or(off_the_second(read_at));
        let may_go_back = previous.is_corrected || previous.time > horizon;
        if time > previous.time || (may_go_back && time < shift(previous.time, -MIN_CORRECTION)) {
            return time;
        }
        // The point's time runs at half speed until the clock has caught up with it.
        let elapsed = stamp.zip(previous.stamp).map(|(new, old)| new.duration_since(old)).unwrap_or_default();
        let room = read_at.duration_since(previous.time).max(RESOLUTION);
        shift(previous.time, (elapsed / 2).min(room).max(MILLISECOND))
    }

    /// The time of the bad sample that begins an outage. The device was last read at `last_read`.
    pub fn outage(&self, previous: Previous, last_read: Moment) -> Timestamp {
        off_the_second(shift(
            self.moment_of_reading(previous.stamp.is_some(), last_read).max(previous.time),
            MILLISECOND,
        ))
    }

    /// A time of this run's clock, as the samples of a stamped point have it.
    pub fn on_device_clock(&self, time: Timestamp, now: Moment) -> Timestamp {
        shift(time, self.moment_of_reading(true, now).duration_since(now.wall))
    }

    /// While stamps are kept whatever their offset, a stamped point stays on its device's clock for all its samples.
    fn moment_of_reading(&self, is_stamped: bool, now: Moment) -> Timestamp {
        let offset = self.offset.as_ref().filter(|_| is_stamped && self.limit(now).is_none());
        let nearest_to_zero = |offset: &ClockOffset| SignedDuration::ZERO.max(*offset.start()).min(*offset.end());
        shift(now.wall, offset.map(nearest_to_zero).unwrap_or_default())
    }

    /// `None` also while our own clock is unset, since it then proves nothing.
    fn limit(&self, now: Moment) -> Option<SignedDuration> {
        self.max_offset.filter(|_| now.is_set()).and_then(|limit| limit.try_into().ok())
    }

    fn unique(&self, stamp: Timestamp) -> Timestamp {
        let extra = self.repeats.filter(|&(until, _)| stamp <= until).map_or(0, |(_, extra)| extra);
        shift(stamp, SignedDuration::from_millis(extra))
    }
}

/// Whole seconds are left to the values from a device's archive, which may fill the same span later.
fn off_the_second(time: Timestamp) -> Timestamp {
    if time.subsec_nanosecond() == 0 { shift(time, MILLISECOND) } else { time }
}

/// To the millisecond, since two times that differ by less would be published as one.
fn shift(time: Timestamp, by: SignedDuration) -> Timestamp {
    time.checked_add(by).and_then(|time| Timestamp::from_millisecond(time.as_millisecond())).unwrap_or(time)
}
