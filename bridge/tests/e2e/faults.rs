//! Random faults against the real binary, while the simulators keep the truth.
//!
//! `FAULTS` sets their number and `SEED` their order.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use fieldbridge::sim::{self, Faults, alcobarrier, ipgate, uvp280};
use jiff::{SignedDuration, Timestamp};
use serde_json::{Value as Json, json};

use crate::rig::{self, Plug, Site, eventually, until};

/// Each gets values from a range of its own, so that one which lands on the wrong point shows.
const STEERED: [(&str, f64); 4] =
    [("grid/ti/0.2.7", 1e6), ("grid/ti/20.1.1", 2e6), ("boiler/RP1_Pu", 3e6), ("boiler/RP2_Pu", 4e6)];

#[derive(Debug, Clone, Copy)]
enum Fault {
    Kill,
    RestartBroker,
    CutLink,
    SwallowLink,
    Unplug(usize),
    Stall(usize),
    Spoil(usize, sim::Fault),
}

impl Fault {
    fn random(random: &mut fastrand::Rng) -> Self {
        let device = random.usize(..3);
        match random.u8(..11) {
            0 | 1 => Self::Kill,
            2 => Self::RestartBroker,
            3 => Self::CutLink,
            4 | 5 => Self::SwallowLink,
            6 => Self::Unplug(device),
            7 => Self::Stall(device),
            8 => Self::Spoil(device, sim::Fault::Truncate),
            9 => Self::Spoil(device, sim::Fault::Garble),
            _ => Self::Spoil(device, sim::Fault::HangUp),
        }
    }
}

struct Plant {
    meter: uvp280::Simulator,
    gate: ipgate::Simulator,
    door: alcobarrier::Simulator,
    plugs: [Plug; 3],
    site: Site,
    random: fastrand::Rng,
    /// When each step of the plant's life was taken. Its number is in all that it made.
    steps: Vec<Timestamp>,
}

impl Plant {
    async fn start(seed: u64) -> Self {
        let (meter, gate, door) = (
            uvp280::Simulator::new(rig::zone()),
            ipgate::Simulator::new(rig::zone()),
            alcobarrier::Simulator::new(rig::zone()),
        );
        let plugs = [
            Plug::new(&meter, uvp280::Simulator::serve),
            Plug::new(&gate, ipgate::Simulator::serve),
            Plug::new(&door, alcobarrier::Simulator::serve),
        ];
        let commands = format!("command_key = '{}'\nwritable = ['ti/0.2.6']", ipgate::COMMAND_KEY);
        let devices = [
            ("boiler", "uvp280", "archive_period = '1m'"),
            ("grid", "ipgate", &commands),
            ("door", "alcobarrier", "writable = ['DISPLAY']"),
        ];
        let section = |(plug, (name, kind, more))| rig::device(name, kind, plug, &format!("timeout = '400ms'\n{more}"));
        let site = Site::prepare(&plugs.iter().zip(devices).map(section).collect::<String>()).await;
        let mut plant =
            Self { meter, gate, door, plugs, site, random: fastrand::Rng::with_seed(seed), steps: Vec::new() };
        plant.set_values(0.0);
        plant.site.bridge.start();
        // A first start begins at the present, so the truth is kept from when each driver has its place on disk.
        for device in ["boiler", "grid", "door"] {
            plant.site.mqtt.status(device, "online").await;
        }
        eventually("the cursors", || plant.site.count("(SELECT DISTINCT device FROM cursors)") == 3).await;
        plant
    }

    fn set_values(&self, step: f64) {
        for (point, base) in STEERED {
            match point.split_once('/').unwrap() {
                ("grid", name) => self.gate.state().set(name, base + step),
                (_, name) => self.meter.state().set(name, base + step),
            }
        }
    }

    /// Values change, things happen and commands are sent, a few times over.
    async fn live(&mut self) {
        for _ in 0..self.random.usize(1..5) {
            self.steps.push(Timestamp::now());
            let step = self.steps.len();
            self.set_values(step as f64);
            self.gate.state().record("ts/20.1.1", 3, &step.to_string());
            self.door.state().swipe(step as u64);
            for (topic, value) in [("grid/set/ti/0.2.6", json!(step)), ("door/set/DISPLAY", json!(step.to_string()))] {
                self.site.mqtt.send(topic, json!({ "value": value, "id": step }).to_string()).await;
            }
            // This is how long a fault lasts, not a wait for anything.
            tokio::time::sleep(Duration::from_millis(self.random.u64(..250))).await;
        }
    }

    fn set_faults(&self, device: usize, faults: Faults) {
        match device {
            0 => self.meter.state().wire.faults = faults,
            1 => self.gate.state().wire.faults = faults,
            _ => self.door.state().wire.faults = faults,
        }
    }

    async fn suffer(&mut self, fault: Fault) {
        match fault {
            Fault::Kill => self.site.bridge.kill(),
            Fault::CutLink => self.site.link.plug.pull().await,
            Fault::SwallowLink | Fault::RestartBroker => self.site.link.swallow(true),
            Fault::Unplug(device) => self.plugs[device].pull().await,
            Fault::Stall(device) => self.set_faults(device, Faults { stall: true, ..Faults::default() }),
            Fault::Spoil(device, how) => self.set_faults(device, Faults { always: Some(how), ..Faults::default() }),
        }
        self.live().await;
        match fault {
            Fault::Kill => self.site.bridge.start(),
            Fault::CutLink => self.site.link.plug.push(),
            Fault::SwallowLink | Fault::RestartBroker => {
                self.site.link.plug.pull().await;
                if let Fault::RestartBroker = fault {
                    // The promise ends at the broker, so our own subscriber must have all that it has acknowledged.
                    self.site.mqtt.catch_up().await;
                    self.site.broker.start();
                    self.site.mqtt.catch_up().await;
                }
                self.site.link.swallow(false);
                self.site.link.plug.push();
            }
            Fault::Unplug(device) => self.plugs[device].push(),
            Fault::Stall(device) | Fault::Spoil(device, _) => self.set_faults(device, Faults::default()),
        }
        self.live().await;
        // Half of the faults strike a bridge that is still recovering from the last.
        if self.random.bool() {
            self.site.mqtt.status("bridge", "online").await;
        }
    }

    /// One field of each event, with the repeats of an id left out.
    fn once_each(&self, topic: &str, field: &str) -> Vec<String> {
        let mut seen = HashSet::new();
        let firsts = self.site.mqtt.all(topic).into_iter().filter(|event| seen.insert(event["id"].to_string()));
        firsts.filter_map(|event| event[field].as_str().map(str::to_owned)).collect()
    }

    async fn check_that_no_event_is_lost(&self) {
        let all: Vec<_> = (1..=self.steps.len()).map(|step| step.to_string()).collect();
        for (topic, field) in [("grid/event/journal", "state"), ("door/event/log", "card")] {
            let mine = || {
                self.once_each(topic, field)
                    .into_iter()
                    .filter(|text| text.parse::<usize>().is_ok())
                    .collect::<Vec<_>>()
            };
            until(async || (mine().last() == all.last()).then_some(()).ok_or(format!("the last event on {topic}")))
                .await;
            let heard = mine();
            let missing: Vec<_> = all.iter().filter(|step| !heard.contains(step)).collect();
            assert!(
                heard == all,
                "{topic} is out of order, or lacks {missing:?}; the journal has {} events",
                self.site.count("events")
            );
        }
        let swipes: Vec<usize> =
            self.once_each("door/event/card", "card").iter().map(|card| card.parse().unwrap()).collect();
        assert!(swipes.is_sorted_by(|earlier, later| earlier < later), "a swipe came twice: {swipes:?}");
    }

    fn is_true(&self, point: &str, is_history: bool, message: &Json) -> bool {
        let (Some(value), time) = (message["value"].as_f64(), time_of(message)) else { return true };
        if let Some(period) = message["period"].as_i64().filter(|_| point == "boiler/archive/2/S") {
            return self.meter.state().archived(2, time - SignedDuration::from_secs(period)..time).unwrap().amount
                == value;
        }
        let Some((_, base)) = STEERED.iter().find(|(steered, _)| *steered == point) else { return true };
        let was_set = |step: &Timestamp| *step < time + SignedDuration::from_secs(1);
        let is_archived =
            point.strip_prefix("grid/ti/").is_some_and(|address| ipgate::retro_value(address, time) == value);
        value == *base
            || (value > *base && self.steps.get((value - base) as usize - 1).is_some_and(was_set))
            || (is_history && is_archived)
    }

    /// Gives how many values were looked at.
    async fn check_that_no_value_is_wrong_or_goes_back(&self) -> usize {
        for (point, base) in STEERED {
            self.site.mqtt.value(&point.replacen('/', "/value/", 1), base + self.steps.len() as f64).await;
        }
        let (mut newest, mut count) = (HashMap::new(), 0);
        for (topic, payload) in self.site.mqtt.heard() {
            let [device, verb @ ("value" | "history"), name] = topic.splitn(3, '/').collect::<Vec<_>>()[..] else {
                continue;
            };
            let (message, point) = (serde_json::from_str(&payload).unwrap(), format!("{device}/{name}"));
            assert!(self.is_true(&point, verb == "history", &message), "{topic}: {message}");
            if verb == "value" {
                let before = newest.insert(point, time_of(&message));
                assert!(before <= Some(time_of(&message)), "{topic} went back from {before:?} to {message}");
            }
            count += 1;
        }
        count
    }

    async fn check_that_no_period_is_missing(&self) {
        let ends = || {
            self.site
                .mqtt
                .all("boiler/history/archive/2/S")
                .iter()
                .map(time_of)
                .collect::<std::collections::BTreeSet<_>>()
        };
        let due = Timestamp::now() - SignedDuration::from_secs(90);
        eventually("the newest period", || ends().last().is_some_and(|&last| last > due)).await;
        let ends = Vec::from_iter(ends());
        assert!(ends.windows(2).all(|pair| pair[1].duration_since(pair[0]).as_secs() == 60), "{ends:?}");
    }

    /// Gives how many commands ran.
    fn check_that_no_command_ran_twice(&self) -> usize {
        let at_gate: Vec<_> =
            self.gate.state().commands.iter().map(|command| command["value"].as_f64().unwrap() as u64).collect();
        let shown = |command: &Json| command["DISPLAY"]["Text"].as_str().map(|text| text.parse().unwrap());
        let at_door: Vec<u64> = self.door.state().commands.iter().filter_map(shown).collect();
        for (device, ran) in [("grid", &at_gate), ("door", &at_door)] {
            assert!(!ran.is_empty() && ran.is_sorted_by(|earlier, later| earlier < later), "{device}: {ran:?}");
            for result in self.site.mqtt.all(&format!("{device}/result")) {
                let has_run = ran.contains(&result["id"].as_u64().unwrap());
                assert!(result["error"] == "unconfirmed" || result["ok"] == has_run, "{device}: {result}");
            }
        }
        at_gate.len() + at_door.len()
    }
}

fn time_of(message: &Json) -> Timestamp {
    message["time"].as_str().unwrap().parse().unwrap()
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn nothing_is_lost_wrong_or_repeated_through_random_faults() {
    let (faults, seed) = (setting("FAULTS", 30), setting("SEED", 1));
    let mut plant = Plant::start(seed).await;
    plant.live().await;
    for _ in 0..faults {
        let fault = Fault::random(&mut plant.random);
        eprintln!("after step {}: {fault:?}", plant.steps.len());
        plant.suffer(fault).await;
    }
    plant.check_that_no_event_is_lost().await;
    plant.check_that_no_period_is_missing().await;
    let (values, commands) =
        (plant.check_that_no_value_is_wrong_or_goes_back().await, plant.check_that_no_command_ran_twice());
    println!("{faults} faults, seed {seed}: {} events, {values} values, {commands} commands", 2 * plant.steps.len());
}
