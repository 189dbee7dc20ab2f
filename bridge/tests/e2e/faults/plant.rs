//! Three simulated devices behind one bridge, and their everyday life.

use std::sync::Arc;
use std::time::Duration;

use fieldbridge::sim::ipgate::{self, COMMAND_KEY};
use fieldbridge::sim::{Faults, alcobarrier, uvp280};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use tokio::task::JoinSet;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use super::truth::{Command, Reply, Route, Truth, Write, write_id};
use crate::rig::{self, Http, Plug, Site, Watcher, eventually, until};

/// Each gets values from a range of its own, so that one which lands on the wrong point shows.
pub const STEERED: [(&str, f64); 4] =
    [("grid/ti/0.2.7", 1e6), ("grid/ti/20.1.1", 2e6), ("boiler/RP1_Pu", 3e6), ("boiler/RP2_Pu", 4e6)];
/// The topic of each event log, and the field in which its entries have the step.
pub const EVENT_LOGS: [(&str, &str); 2] = [("grid/event/journal", "state"), ("door/event/log", "card")];
/// Each device's `timeout`.
pub const TIMEOUT: SignedDuration = SignedDuration::from_millis(400);
/// High, to leave room for many different results that pass.
pub const ALCOHOL_LIMIT: f64 = 5.0;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Device {
    Meter,
    Gate,
    Door,
}

impl Device {
    pub const ALL: [Self; 3] = [Self::Meter, Self::Gate, Self::Door];

    pub fn name(self) -> &'static str {
        ["boiler", "grid", "door"][self as usize]
    }

    /// The comment makes the line unique in the file.
    pub fn timezone_line(self, zone: &str) -> String {
        format!("timezone = '{zone}' # {}", self.name())
    }

    fn section(self, plug: &Plug) -> String {
        // A short `backfill` keeps a step of a device's clock from flooding the broker with its archive.
        let (kind, settings) = match self {
            Self::Meter => ("uvp280", "archive_period = '1m'\nbackfill = '5m'".into()),
            Self::Gate => {
                let commands = format!("command_key = '{COMMAND_KEY}'\nwritable = ['ti/0.2.6']");
                ("ipgate", format!("retro_step = '1s'\nbackfill = '2m'\n{commands}"))
            }
            Self::Door => ("alcobarrier", "writable = ['DISPLAY', 'startTest']".into()),
        };
        let timezone = self.timezone_line(rig::zone().iana_name().unwrap());
        rig::device(self.name(), kind, plug, &format!("timeout = '{}ms'\n{timezone}\n{settings}", TIMEOUT.as_millis()))
    }
}

pub struct Plant {
    pub meter: uvp280::Simulator,
    gate: ipgate::Simulator,
    door: alcobarrier::Simulator,
    pub plugs: [Plug; 3],
    pub site: Site,
    /// Sends the commands, and hears only what has an age, so that no replay of history delays either in the broker.
    pub controller: Watcher,
    pub random: fastrand::Rng,
    modes: fastrand::Rng,
    pub truth: Truth,
    pub http_requests: JoinSet<Option<Reply>>,
    _watching_writes: AbortOnDropHandle<()>,
}

impl Plant {
    pub async fn start(seed: u64) -> Self {
        let meter = uvp280::Simulator::new(rig::zone());
        let gate = ipgate::Simulator::new(rig::zone());
        let door = alcobarrier::Simulator::new(rig::zone());
        door.state().settings.insert("PorogValue".into(), ALCOHOL_LIMIT.into());
        door.state().settings.insert("LowResText".into(), r#"Say "yes""#.into());
        let plugs = [
            Plug::new(&meter, uvp280::Simulator::serve),
            Plug::new(&gate, ipgate::Simulator::serve),
            Plug::new(&door, alcobarrier::Simulator::serve),
        ];
        let site = Site::prepare(&Device::ALL.map(|device| device.section(&plugs[device as usize])).concat()).await;
        let controller = Watcher::only(site.broker_port, &["door/event/card", "door/event/test", "+/result"]).await;
        let truth = Truth::default();
        let watching = tokio::spawn(watch_writes(gate.clone(), door.clone(), truth.writes.clone()));
        let mut plant = Self {
            meter,
            gate,
            door,
            plugs,
            site,
            controller,
            random: fastrand::Rng::with_seed(seed),
            modes: fastrand::Rng::with_seed(!seed),
            truth,
            http_requests: JoinSet::new(),
            _watching_writes: AbortOnDropHandle::new(watching),
        };
        plant.change_values();
        plant.site.bridge.start();
        // A first start begins at the present, so events begin when each driver has its place on disk.
        for device in Device::ALL {
            plant.site.mqtt.status(device.name(), "online").await;
        }
        eventually("the cursors", || plant.site.count("(SELECT DISTINCT device FROM cursors)") == 3).await;
        // A kill before the first checkpoint would lose the first values, as it may.
        let stored = "(SELECT DISTINCT device FROM chunks JOIN blocks ON blocks.id = block)";
        eventually("the first values", || plant.site.count(stored) == 3).await;
        plant.wait_for_events().await;
        plant
    }

    pub fn set_faults(&self, device: Device, faults: Faults) {
        match device {
            Device::Meter => self.meter.state().wire.faults = faults,
            Device::Gate => self.gate.state().wire.faults = faults,
            Device::Door => self.door.state().wire.faults = faults,
        }
    }

    /// Gives each device some of the habits that harsher ones have. None of them may cost anything.
    pub fn draw_modes(&mut self) {
        let mut draw = || self.modes.u8(..4) == 0;
        let mut meter = self.meter.state();
        meter.omits_escaping = draw();
        meter.omits_length = draw();
        meter.stays_open = draw();
        meter.archive.omits_next_time = draw();
        let mut gate = self.gate.state();
        gate.quirks.unescaped_text = draw();
        gate.quirks.retro_by_moment = draw();
        gate.quirks.refuses_future = draw();
        let mut door = self.door.state();
        door.quirks.unescaped = draw();
        door.memory.refusals = draw().into();
    }

    pub fn set_clock_offset(&self, device: Device, offset: SignedDuration) {
        match device {
            Device::Meter => self.meter.state().clock.skew = offset,
            Device::Gate => self.gate.state().clock.skew = offset,
            Device::Door => self.door.state().clock.skew = offset,
        }
    }

    /// Values change, things happen and commands are sent, a few times over.
    pub async fn live(&mut self) {
        for _ in 0..self.random.usize(1..5) {
            let step = self.step();
            let routes = if step.is_multiple_of(2) { [Route::Mqtt, Route::Http] } else { [Route::Http, Route::Mqtt] };
            self.send(write_id(Device::Gate, step), routes[0], "grid/set/ti/0.2.6", json!({ "value": step })).await;
            let text = json!({ "value": step.to_string() });
            self.send(write_id(Device::Door, step), routes[1], "door/set/DISPLAY", text).await;
            match self.random.u8(..4) {
                _ if self.waits_for_breath() => self.blow(step),
                0 => self.blow(step),
                1 => self.request_awaited_test().await,
                _ => {}
            }
            // This is how long a fault lasts, not a wait for anything.
            sleep(Duration::from_millis(self.random.u64(..250))).await;
        }
    }

    /// Takes a step, and waits until its values have come through. Gives the step.
    pub async fn wait_for_values(&mut self) -> usize {
        let step = self.step();
        for (point, base) in STEERED {
            self.wait_for(step, &point.replacen('/', "/value/", 1), "value", json!(base + step as f64)).await;
        }
        step
    }

    /// The same, and its events too. Then the bridge has recovered from all earlier faults.
    pub async fn wait_for_events(&mut self) {
        let step = self.wait_for_values().await;
        for (topic, field) in EVENT_LOGS {
            self.wait_for(step, topic, field, json!(step.to_string())).await;
        }
    }

    /// Leaves a client waiting for the outcome of a test. The breath comes with the next step of [`Self::live`].
    pub async fn begin_awaited_test(&mut self) {
        if self.waits_for_breath() {
            self.blow(self.truth.steps.len() - 1);
        }
        until(async || {
            self.request_awaited_test().await;
            sleep(Duration::from_millis(200)).await;
            self.waits_for_breath().then_some(()).ok_or("no test starts".to_owned())
        })
        .await;
    }

    async fn wait_for(&self, step: usize, topic: &str, field: &str, wanted: Json) {
        let is_wanted = |found: &Json| *found == wanted || (found.is_number() && found.as_f64() == wanted.as_f64());
        let messages = || self.site.mqtt.since(self.truth.steps[step]).into_iter().filter(|it| it.topic == topic);
        eventually(&format!("{wanted} on {topic}"), || messages().any(|it| is_wanted(&it.json()[field]))).await;
    }

    fn change_values(&mut self) -> usize {
        let step = self.truth.steps.len();
        self.truth.steps.push(Timestamp::now());
        for (point, base) in STEERED {
            match point.split_once('/').unwrap() {
                ("grid", name) => self.gate.state().set(name, base + step as f64),
                (_, name) => self.meter.state().set(name, base + step as f64),
            }
        }
        step
    }

    fn step(&mut self) -> usize {
        let step = self.change_values();
        self.gate.state().record("ts/20.1.1", 3, &step.to_string());
        self.door.state().swipe(step as u64);
        step
    }

    fn waits_for_breath(&self) -> bool {
        self.door.state().phase() == Some((5, Some(0)))
    }

    fn blow(&mut self, step: usize) {
        let fails = self.random.u8(..3) == 0;
        let result = (step + if fails { 50_000 } else { 0 }) as f64 / 10_000.0;
        self.truth.breaths.insert(result.to_bits(), Timestamp::now());
        self.door.state().breath_test(result);
    }

    async fn request_awaited_test(&mut self) {
        let route = if self.random.bool() { Route::Mqtt } else { Route::Http };
        self.send(format!("test {}", self.truth.commands.len()), route, "door/call/startTest", json!({ "wait": true }))
            .await;
    }

    async fn send(&mut self, id: String, route: Route, target: &str, mut body: Json) {
        let sent = Timestamp::now();
        let expires = (body["wait"].is_null() && self.random.bool()).then(|| sent + SignedDuration::from_secs(2));
        body["id"] = json!(id);
        if let Some(expires) = expires {
            body["expires"] = json!(expires.to_string());
        }
        self.truth.commands.insert(id, Command { sent, route, expires });
        match route {
            Route::Mqtt => self.controller.send(target, body.to_string()).await,
            Route::Http => {
                let http = Http::to(self.site.web_port);
                let path = format!("/api/{target}");
                self.http_requests.spawn(async move {
                    let body = http.try_post(&path, &body.to_string()).await?;
                    Some(Reply { body, arrived: Timestamp::now() })
                });
            }
        }
    }
}

/// The simulators list their commands without times, so this notes when each write appears.
async fn watch_writes(gate: ipgate::Simulator, door: alcobarrier::Simulator, writes: Arc<Mutex<Vec<Write>>>) {
    loop {
        let ran = Timestamp::now();
        for command in std::mem::take(&mut gate.state().commands) {
            writes.lock().push(Write { device: Device::Gate, step: command["value"].as_f64().unwrap() as usize, ran });
        }
        for command in std::mem::take(&mut door.state().commands) {
            let step = command["DISPLAY"]["Text"].as_str().map(|text| text.parse().unwrap());
            writes.lock().extend(step.map(|step| Write { device: Device::Door, step, ran }));
        }
        sleep(Duration::from_millis(20)).await;
    }
}
