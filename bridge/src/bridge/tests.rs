use std::future::pending;

use futures_util::stream;

use super::*;
use crate::config::Source;
use crate::drivers::{Driver, Fault, Setup, Timing};
use crate::hub::Device;

/// A driver with a bug.
struct Panicking;

impl Setup for Panicking {
    fn address(&self) -> String {
        String::new()
    }

    fn driver(&self, _: Arc<Device>, _: Timing) -> Result<Arc<dyn Driver>, Fault> {
        Ok(Arc::new(Self))
    }
}

#[async_trait::async_trait]
impl Driver for Panicking {
    async fn poll(&self) -> Result<(), Fault> {
        panic!("a bug")
    }

    fn reset(&self) {}
}

fn config(devices: &str) -> Config {
    let off = ["mqtt", "opcua", "web", "journal"].map(|part| format!("{part}.enabled = false\n")).concat();
    Config::parse(&Source::new((off + devices).as_bytes(), "".as_ref())).unwrap()
}

fn panicking() -> Config {
    let mut config = config("devices.meter = { kind = 'ipgate', address = '127.0.0.1' }");
    config.devices[0].setup = Arc::new(Panicking);
    config
}

#[tokio::test]
async fn a_driver_that_dies_ends_the_bridge_also_after_a_reload() {
    for (first, reloaded) in [(panicking(), None), (config(""), Some(Ok(panicking())))] {
        let bridge = Bridge::start(first).await.unwrap();
        assert!(bridge.run_until(pending(), stream::iter(reloaded)).await.unwrap_err().contains("a bug"));
    }
}

#[tokio::test]
async fn an_output_that_ends_takes_the_others_with_it() {
    let mut bridge = Bridge::start(config("")).await.unwrap();
    let stop = bridge.context.stop.clone();
    bridge.outputs.spawn(async { Ok(()) });
    assert!(bridge.run_until(pending(), stream::empty()).await.unwrap_err().contains("stopped by itself"));
    assert!(stop.is_cancelled());
}
