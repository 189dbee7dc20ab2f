//! The UVP-280.01 flow computer, over XMLio. The protocol only reads, so there are no commands.

mod driver;
mod link;
mod listing;
mod name;
mod plant;
mod reply;

use std::sync::Arc;

use fieldbridge_codec::xmlio::{self, Decoder, Options, Request};
use futures_util::FutureExt;

use self::{driver::FlowComputer, link::Link};
use super::{Demo, Driver, Fault, Kind, Setup, Timing, capture};
use crate::config::{Mistake, Section};
use crate::hub::{Device, Profile};
use crate::net::Address;

pub const KIND: Kind = Kind {
    name: "uvp280",
    profile: Profile { model: "UVP-280.01 flow computer", methods: &[], events: &[] },
    keys: &["address", "tags"],
    configure,
    decode: |input, output| capture::decode(Decoder::new(), input, output),
    simulate: |listener| crate::sim::uvp280::run_lively(listener).boxed(),
    demo: Demo { device: "boiler", settings: "", point: "RP1_Pu", commands: &[] },
};

/// They all go in one request to a small server.
const MAX_TAGS: usize = 256;

struct Settings {
    address: Address,
    tags: Vec<String>,
}

fn configure(section: &Section) -> Result<Arc<dyn Setup>, Mistake> {
    let address = section.parsed("address", |text| Address::parse(text, &[("http", xmlio::DEFAULT_PORT)]))?;
    let address =
        address.ok_or_else(|| section.mistake("address", "is missing: give the device's, such as \"192.168.1.3\""))?;

    let mut tags = section.texts("tags")?.unwrap_or_default();
    tags.sort_unstable();
    tags.dedup();
    if tags.len() > MAX_TAGS {
        return Err(section.mistake("tags", format!("has {} names: give at most {MAX_TAGS}", tags.len())));
    }
    for name in &tags {
        Request::tag_values([name], Options::NONE)
            .map_err(|error| section.mistake("tags", format!("{name:.40?}: {error}, as in \"O_Pbar\"")))?;
    }
    Ok(Arc::new(Settings { address, tags }))
}

impl Setup for Settings {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault> {
        let tags = self.tags.iter().filter(|name| device.rules().wants(name)).cloned().collect();
        Ok(Arc::new(FlowComputer::new(device, Link::to(&self.address, timing), tags)?))
    }
}
