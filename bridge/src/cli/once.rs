//! Reads a device once, with no bridge around it.

use std::sync::Arc;
use std::time::Duration;

use crate::drivers::{DeviceConfig, DialIn, Driver};
use crate::hub::{Device, Hub};

const DIAL_WAIT: Duration = Duration::from_mins(5);

/// The device after one poll. Its archive can be read until the driver is dropped.
pub async fn read_once(config: &DeviceConfig) -> Result<(Arc<Device>, Arc<dyn Driver>), String> {
    let (device, _commands) = Hub::default().add(&config.name, config.kind.profile, config.rules.clone());
    let read = async {
        let driver = config.setup.driver(device.clone(), config.timing.clone())?;
        if let Some(DialIn { listen, .. }) = config.setup.dial_in() {
            tracing::info!("waiting up to {DIAL_WAIT:?} for {} to dial in to {listen}", config.name);
            // If it does not, the poll says so.
            let _ = tokio::time::timeout(DIAL_WAIT, driver.wait_for_dial_in()).await;
        }
        driver.poll().await.map(|()| driver)
    };
    let (model, address) = (config.kind.profile.model, config.setup.address());
    let driver = read.await.map_err(|fault| format!("the {model} at {address} cannot be read: {fault}"))?;
    Ok((device, driver))
}

#[cfg(test)]
mod tests {
    use std::net::{SocketAddr, TcpListener};
    use std::path::Path;

    use jiff::tz::TimeZone;
    use tokio::task::JoinSet;
    use tokio::time::timeout;

    use super::*;
    use crate::config::{Section, Source};
    use crate::sim::uvp280::Simulator;

    fn dialling_in(address: SocketAddr, identity: &str) -> DeviceConfig {
        let source =
            Source::new(format!("kind = 'uvp280'\nlisten = '{address}'\n{identity}").as_bytes(), Path::new(""));
        DeviceConfig::read("it", &Section::top(&source, &source.parse().unwrap())).unwrap()
    }

    #[tokio::test(flavor = "multi_thread")]
    async fn a_dropped_driver_gives_up_its_caller_and_its_port_though_its_archive_is_still_held() {
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let read = async |identity| {
            let config = dialling_in(address, identity);
            let (device, driver) = timeout(Duration::from_secs(60), read_once(&config)).await.unwrap().unwrap();
            (device.archive().unwrap(), driver)
        };
        let mut calls = JoinSet::new();
        let [_, south] = ["1", "2"].map(|serial| {
            let meter = Simulator::new(TimeZone::UTC);
            meter.state().set("D_serial", serial);
            meter.state().set("D_objID", format!("site {serial}"));
            calls.spawn(meter.clone().dial(address));
            meter
        });
        let ((_held, first), (_also_held, neighbour)) = tokio::join!(read("serial = '1'"), read("serial = '2'"));
        let greetings = || south.state().commands.iter().filter(|command| *command == "GetDescription").count();
        let before = greetings();

        drop(first);
        let (_held_too, second) = read("object_id = 'site 1'").await;
        neighbour.poll().await.unwrap();
        assert_eq!(greetings(), before, "the neighbour has had to dial again");

        drop((second, neighbour));
        TcpListener::bind(address).unwrap();
    }
}
