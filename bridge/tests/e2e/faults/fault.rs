//! The kinds of fault, and the order in which they come.

use std::time::Duration;

use fastrand::Rng;
use fieldbridge::sim;
use jiff::{SignedDuration, Timestamp};

use super::plant::Device;

/// The fault lasts for a few steps of the plant's life.
const BRIEF: Duration = Duration::ZERO;
/// Too short to make an event late, but long enough for the gate's archive to have values of it.
pub const SHORT: Duration = Duration::from_millis(2500);
/// What waits this long is stale, by more than any check allows for a loaded machine.
pub const LONG: Duration = Duration::from_secs(8);

const HOUR: SignedDuration = SignedDuration::from_hours(1);
const YEAR: SignedDuration = SignedDuration::from_hours(365 * 24);
/// Just over the default `max_clock_offset`.
pub const METER_MAX_LEAD: SignedDuration = SignedDuration::from_secs(130);
/// Each with the error that it gives to the stamps of a device in [`crate::rig::zone`].
pub const WRONG_ZONES: [(&str, SignedDuration); 3] = [
    ("UTC", SignedDuration::from_hours(6)),
    ("Asia/Yekaterinburg", HOUR),
    ("Asia/Tokyo", SignedDuration::from_hours(-3)),
];

#[derive(Debug, Clone, Copy)]
pub enum Fault {
    Kill,
    Pause,
    StallDisk,
    RestartBroker,
    CutLink,
    SwallowLink,
    StallLink,
    Unplug(Device),
    StallDevice(Device),
    Spoil(Device, sim::Fault),
    HostClock { offset: SignedDuration, begins: Change, ends: Change },
    DeviceClock { device: Device, offset: SignedDuration },
    WrongZone { device: Device, zone: &'static str, begins: Change, ends: Change },
}

/// How the bridge meets a change of its clock or its configuration.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Change {
    Running,
    Restart,
}

impl Fault {
    pub fn shifts_device_time(self) -> bool {
        matches!(self, Self::DeviceClock { .. } | Self::WrongZone { .. })
    }

    fn is_possible_here(self) -> bool {
        match self {
            Self::StallDisk | Self::HostClock { .. } => cfg!(target_os = "linux"),
            Self::Pause | Self::WrongZone { .. } => cfg!(unix),
            _ => true,
        }
    }
}

/// Faults with their least durations, without end. They come in shuffled rounds, so that a short run has every kind.
pub fn sequence(seed: u64) -> impl Iterator<Item = (Fault, Duration)> {
    let mut random = Rng::with_seed(seed);
    let start = Timestamp::now();
    std::iter::repeat_with(move || round(&mut random, start)).flatten().filter(|(fault, _)| fault.is_possible_here())
}

fn round(random: &mut Rng, start: Timestamp) -> [(Fault, Duration); 30] {
    let to_1970 = HOUR - SignedDuration::from_secs(start.as_second());
    let to_2000 = to_1970 + 30 * YEAR;
    let mut faults = [
        (Fault::Kill, BRIEF),
        (Fault::Kill, BRIEF),
        (Fault::Kill, BRIEF),
        (Fault::Kill, SHORT),
        (Fault::Pause, SHORT),
        (Fault::Pause, LONG),
        (Fault::StallDisk, BRIEF),
        (Fault::StallDisk, LONG),
        (Fault::RestartBroker, BRIEF),
        (Fault::RestartBroker, BRIEF),
        (Fault::CutLink, BRIEF),
        (Fault::CutLink, BRIEF),
        (Fault::SwallowLink, BRIEF),
        (Fault::SwallowLink, BRIEF),
        (Fault::SwallowLink, BRIEF),
        (Fault::StallLink, LONG),
        (Fault::Unplug(device(random)), BRIEF),
        (Fault::Unplug(device(random)), BRIEF),
        (Fault::StallDevice(device(random)), BRIEF),
        (Fault::StallDevice(Device::Door), LONG),
        (Fault::Spoil(device(random), sim::Fault::Truncate), BRIEF),
        (Fault::Spoil(device(random), sim::Fault::Garble), BRIEF),
        (Fault::Spoil(device(random), sim::Fault::HangUp), BRIEF),
        (host_clock(random, &[to_1970]), BRIEF),
        (host_clock(random, &[-HOUR, -YEAR]), BRIEF),
        (host_clock(random, &[HOUR, YEAR]), SHORT),
        (device_clock(random, &[-HOUR, -YEAR, to_2000]), BRIEF),
        (device_clock(random, &[HOUR, YEAR]), BRIEF),
        (wrong_zone(random, Change::Running), BRIEF),
        (wrong_zone(random, Change::Restart), BRIEF),
    ];
    random.shuffle(&mut faults);
    faults
}

fn device(random: &mut Rng) -> Device {
    random.choice(Device::ALL).unwrap()
}

fn change(random: &mut Rng) -> Change {
    if random.bool() { Change::Running } else { Change::Restart }
}

fn host_clock(random: &mut Rng, offsets: &[SignedDuration]) -> Fault {
    Fault::HostClock { offset: *random.choice(offsets).unwrap(), begins: change(random), ends: change(random) }
}

fn device_clock(random: &mut Rng, offsets: &[SignedDuration]) -> Fault {
    let device = device(random);
    let offset = *random.choice(offsets).unwrap();
    // No period is read twice, so a meter that was an hour ahead would leave its archive untested for an hour.
    let limit = if device == Device::Meter { METER_MAX_LEAD } else { SignedDuration::MAX };
    Fault::DeviceClock { device, offset: offset.min(limit) }
}

fn wrong_zone(random: &mut Rng, ends: Change) -> Fault {
    Fault::WrongZone {
        device: device(random),
        zone: random.choice(WRONG_ZONES).unwrap().0,
        begins: change(random),
        ends,
    }
}
