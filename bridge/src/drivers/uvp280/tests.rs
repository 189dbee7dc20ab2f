use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use crate::hub::{Device, Hub, Rules};
use crate::model::Point;

/// A device with these points restored, last published at `time`.
pub fn device_with_restored(points: impl IntoIterator<Item = Point>, time: Timestamp) -> Arc<Device> {
    let rules = Rules { timeout: Duration::ZERO, ..Rules::default() };
    let (device, _commands) = Hub::default().add("boiler", super::KIND.profile, rules);
    points.into_iter().for_each(|point| device.batch().restore(point, time));
    device
}
