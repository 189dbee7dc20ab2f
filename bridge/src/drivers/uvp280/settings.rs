//! The keys of a flow computer's section.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::xmlio::{self, Options, Request};

use super::archive::{ArchiveSettings, Grid};
use super::{driver::FlowComputer, identity::Identity, link::Link, listener::Registration, slot::DialInSlot};
use crate::config::{ConfigError, Section};
use crate::drivers::{DialIn, Driver, Fault, Setup, Timing};
use crate::hub::Device;
use crate::model::excerpt;
use crate::net::{self, Address};

pub const KEYS: &[&str] = &["address", "listen", "serial", "object_id", "tags", "archive_period", "archive_format"];

/// All tags go in one request, and the device's server is small.
const MAX_TAGS: usize = 256;

struct Settings {
    endpoint: Endpoint,
    tags: Vec<String>,
    archive: ArchiveSettings,
}

enum Endpoint {
    Remote(Address),
    DialIn(SocketAddr, Identity),
}

pub fn configure(section: &Section) -> Result<Arc<dyn Setup>, ConfigError> {
    let archive_period = section.duration("archive_period", Duration::from_mins(1)..=Duration::from_hours(24))?;
    let archive_period = archive_period.unwrap_or(Duration::from_hours(1));
    Grid::check(archive_period).map_err(|hint| section.error("archive_period", hint))?;
    let format = section.parsed("archive_format", |text| match text {
        "printout" => Ok(Options::USER_UNITS),
        "standard" => Ok(Options::NONE),
        _ => Err("must be \"printout\" or \"standard\"".into()),
    })?;
    let archive = ArchiveSettings { period: archive_period, format: format.unwrap_or(Options::USER_UNITS) };
    Ok(Arc::new(Settings { endpoint: endpoint(section)?, tags: tags(section)?, archive }))
}

fn endpoint(section: &Section) -> Result<Endpoint, ConfigError> {
    let address = section.parsed("address", |text| Address::parse(text, &[("http", xmlio::DEFAULT_PORT)]))?;
    let listen = section.parsed("listen", |text| net::listen_address(text, xmlio::DEFAULT_PORT))?;
    let error = |key, hint| Err(section.error(key, hint));
    match (address, listen, identity(section)?) {
        (Some(address), None, None) => Ok(Endpoint::Remote(address)),
        (None, Some(listen), _) if listen.port() == 0 => error("listen", "needs the port that the device dials"),
        (None, Some(listen), Some(identity)) => Ok(Endpoint::DialIn(listen, identity)),
        (None, Some(_), None) => error("listen", "needs `serial` or `object_id`, to tell which caller is this device"),
        (Some(_), Some(_), _) => error("listen", "is for a device that dials in: remove either it or `address`"),
        (Some(_), None, Some(identity)) => error(
            if matches!(identity, Identity::Serial(_)) { "serial" } else { "object_id" },
            "is for a device that dials in: remove it, or give `listen` in place of `address`",
        ),
        (None, None, _) => {
            error("address", "is missing: give the device's, such as \"192.168.1.3\", or `listen` if it dials in")
        }
    }
}

fn identity(section: &Section) -> Result<Option<Identity>, ConfigError> {
    let read = |key, identity: fn(&str) -> Identity| {
        section.parsed(key, |text| match text {
            "" => Err("is empty: give it as the device shows it".into()),
            _ => Ok(identity(text)),
        })
    };
    match (read("serial", Identity::serial)?, read("object_id", Identity::object)?) {
        (Some(_), Some(_)) => Err(section.error("object_id", "stands beside `serial`: keep one of the two")),
        (serial, object) => Ok(serial.or(object)),
    }
}

fn tags(section: &Section) -> Result<Vec<String>, ConfigError> {
    let mut tags = section.texts("tags")?.unwrap_or_default();
    tags.sort_unstable();
    tags.dedup();
    if tags.len() > MAX_TAGS {
        return Err(section.error("tags", format!("has {} names: give at most {MAX_TAGS}", tags.len())));
    }
    for name in &tags {
        Request::tag_values([name], Options::NONE)
            .map_err(|error| section.error("tags", format!("{}: {error}, as in \"O_Pbar\"", excerpt(name, 40))))?;
    }
    Ok(tags)
}

impl Setup for Settings {
    fn address(&self) -> String {
        match &self.endpoint {
            Endpoint::Remote(address) => address.to_string(),
            Endpoint::DialIn(listen, _) => format!("{listen} (it dials in)"),
        }
    }

    fn dial_in(&self) -> Option<DialIn> {
        let Endpoint::DialIn(listen, identity) = &self.endpoint else { return None };
        Some(DialIn { listen: *listen, identity: identity.to_string() })
    }

    fn driver(&self, device: Arc<Device>, timing: Timing) -> Result<Arc<dyn Driver>, Fault> {
        let (link, registration) = match &self.endpoint {
            Endpoint::Remote(address) => {
                (Link::to(address, &timing, device.clock().clone(), device.traffic().clone()), None)
            }
            Endpoint::DialIn(listen, identity) => {
                let cannot_listen =
                    |error| Fault::new(net::cannot_listen(*listen, &format!("devices.{}", device.name()), error));
                let slot = Arc::new(DialInSlot::new(*listen, identity.clone(), &timing, device.traffic().clone()));
                (
                    Link::through(slot.clone(), &timing, device.clock().clone()),
                    Some(Registration::new(slot).map_err(cannot_listen)?),
                )
            }
        };
        let tags = self.tags.iter().filter(|name| device.rules().wants(name)).cloned().collect();
        Ok(Arc::new(FlowComputer::new(device, link, registration, tags, self.archive, &timing)?))
    }
}
