use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;

use crate::hub::{Device, Hub, Rules};
use crate::model::Point;

/// A device that has these points from an earlier driver, which published them last at `time`.
pub fn remembering(points: impl IntoIterator<Item = Point>, time: Timestamp) -> Arc<Device> {
    let (exclude, writable) = Default::default();
    let rules = Rules { include: None, exclude, writable, timeout: Duration::ZERO };
    let (device, _orders) = Hub::default().add("boiler", super::KIND.profile, rules);
    points.into_iter().for_each(|point| device.batch().restore(point, time));
    device
}
