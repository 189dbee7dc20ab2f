use std::net::{SocketAddr, TcpListener};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use tokio::task::JoinSet;
use tokio::time::timeout;

use crate::config::{Config, DeviceConfig, Source};
use crate::hub::{Device, Hub, Rules};
use crate::model::Point;
use crate::sim::uvp280::Simulator;

/// A device that has these points from an earlier driver, which published them last at `time`.
pub fn remembering(points: impl IntoIterator<Item = Point>, time: Timestamp) -> Arc<Device> {
    let (exclude, writable) = Default::default();
    let rules = Rules { include: None, exclude, writable, patience: Duration::ZERO };
    let (device, _orders) = Hub::default().add("boiler", super::KIND.profile, rules);
    points.into_iter().for_each(|point| device.batch().remember(point, time));
    device
}

fn dialling_in(address: SocketAddr, identity: &str) -> DeviceConfig {
    let text = format!("mqtt.enabled = false\n[devices.it]\nkind = 'uvp280'\nlisten = '{address}'\n{identity}");
    Config::parse(&Source::new(text.as_bytes(), Path::new(""))).unwrap().devices.remove(0)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dropped_driver_gives_up_its_caller_and_its_port_though_its_archive_is_still_held() {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let read = async |identity| {
        let config = dialling_in(address, identity);
        let (device, driver) = timeout(Duration::from_secs(60), config.read_once()).await.unwrap().unwrap();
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
