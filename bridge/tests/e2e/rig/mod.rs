//! A site to test in: a broker, a bridge, a link between them that can be cut, and clients of both outputs.

#[cfg(target_os = "linux")]
mod host;
mod http;
mod mqtt;
mod opcua;
mod plug;
mod process;

use std::time::Duration;

use jiff::tz::TimeZone;

pub use self::opcua::OpcUa;
pub use http::Http;
pub use mqtt::{Message, Watcher};
pub use plug::{Link, Plug, free_port};
pub use process::{Finished, Process, cli};

/// Only a failing test waits this long.
const PATIENCE: Duration = Duration::from_secs(60);

/// Not UTC, so that a mistake with zones shows.
pub fn zone() -> TimeZone {
    TimeZone::get("Asia/Omsk").unwrap()
}

/// Waits until `probe` gives something. Its last `Err` explains a failure.
pub async fn until<T>(mut probe: impl AsyncFnMut() -> Result<T, String>) -> T {
    let deadline = tokio::time::Instant::now() + PATIENCE;
    loop {
        match probe().await {
            Ok(found) => return found,
            Err(state) => assert!(tokio::time::Instant::now() < deadline, "waited in vain: {state}"),
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

pub async fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    until(async || holds().then_some(()).ok_or_else(|| what.to_owned())).await;
}

/// A device's section with a quick pace. `settings` are further lines, and may set `poll` and `timeout`.
pub fn device(name: &str, kind: &str, plug: &Plug, settings: &str) -> String {
    let defaults = [
        ("address", plug.address()),
        ("poll", "100ms".into()),
        ("timeout", "5s".into()),
        ("timezone", "Asia/Omsk".into()),
    ];
    let unset = defaults.iter().filter(|(key, _)| !settings.lines().any(|line| line.starts_with(&format!("{key} ="))));
    let defaults: String = unset.map(|(key, value)| format!("{key} = \"{value}\"\n")).collect();
    format!("[devices.{name}]\nkind = \"{kind}\"\n{defaults}{settings}\n")
}

pub struct Site {
    /// Subscribed to everything from before the bridge started.
    pub mqtt: Watcher,
    pub bridge: Process,
    pub link: Link,
    /// Another bridge, with no devices, for its embedded broker.
    pub broker: Process,
    pub broker_port: u16,
    pub opcua_port: u16,
    pub web_port: u16,
}

impl Site {
    /// `config` is the devices' sections. Keys before its first section belong to `[mqtt]`.
    pub async fn start(config: &str) -> Self {
        let mut site = Self::prepare(config).await;
        site.bridge.start();
        site
    }

    /// With the bridge not yet started.
    pub async fn prepare(config: &str) -> Self {
        let (broker_port, opcua_port, web_port) = (free_port(), free_port(), free_port());
        let mut broker = Process::new(&format!(
            "name = 'broker'\nopcua.enabled = false\nweb.enabled = false\n\
             mqtt = {{ listen = '127.0.0.1:{broker_port}', prefix = 'unused' }}"
        ));
        broker.start();
        let (mqtt, link) = (Watcher::connect(broker_port).await, Link::to(broker_port));
        let bridge = Process::new(&format!(
            "opcua.listen = '127.0.0.1:{opcua_port}'\nopcua.cert = 'opcua.der'\nopcua.key = 'opcua.key'\n\
             web.listen = '127.0.0.1:{web_port}'\n[mqtt]\nurl = 'mqtt://{}'\n{config}",
            link.plug.address()
        ));
        self::opcua::lend_certificate(bridge.folder.path());
        Self { mqtt, bridge, link, broker, broker_port, opcua_port, web_port }
    }

    /// Counts rows in the journal's file, as a second process sees it.
    pub fn count(&self, rows: &str) -> i64 {
        let db = rusqlite::Connection::open(self.bridge.folder.path().join("fieldbridge-data/journal.db")).unwrap();
        db.query_row(&format!("SELECT count(*) FROM {rows}"), [], |row| row.get(0)).unwrap()
    }

    /// The status code and the body.
    pub async fn health(&self) -> (u16, serde_json::Value) {
        let page = Http::to(self.web_port).get("/healthz").await;
        (page.status, page.json())
    }

    pub async fn opcua(&self) -> OpcUa {
        OpcUa::connect(self.opcua_port).await
    }
}
