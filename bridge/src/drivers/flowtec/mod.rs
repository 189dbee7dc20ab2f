//! FlowTec gas reports. Nothing is polled: OpenSCADA uploads them to the device's upload handler.

mod dedup;
mod station;
#[cfg(test)]
mod tests;
mod upload;

use std::sync::Arc;

use fieldbridge_codec::flowtec::Decoder;

use self::station::Station;
use super::{Driver, Fault, Kind, Setup, Timing, capture};
use crate::config::{ConfigError, Section};
use crate::hub::{Device, Profile};

pub const KIND: Kind = Kind {
    name: "flowtec",
    profile: Profile { model: "FlowTec gas metering station", methods: &[], events: &[], secrets: &[] },
    keys: &["object"],
    configure,
    decode: |input, output| capture::decode(Decoder::new(), input, output),
};

struct Settings {
    object: String,
}

fn configure(section: &Section) -> Result<Arc<dyn Setup>, ConfigError> {
    let object = section.parsed("object", |text| Ok(text.to_owned()))?.filter(|object| !object.is_empty());
    let missing = || section.error("object", "is missing: give the first line of the station's reports");
    Ok(Arc::new(Settings { object: object.ok_or_else(missing)? }))
}

impl Setup for Settings {
    fn address(&self) -> String {
        format!("{} (its reports are uploaded)", self.object)
    }

    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault> {
        Ok(Station::open(device, &self.object, timing.zone))
    }
}
