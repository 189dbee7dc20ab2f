//! The simulated devices of `demo` and `simulate`.

use futures_util::future::BoxFuture;
use tokio::net::TcpListener;

use crate::drivers::Kind;
use crate::sim;

pub struct Simulator {
    pub kind: &'static str,
    /// Serves changing values until it is dropped.
    pub run: fn(TcpListener) -> BoxFuture<'static, ()>,
    pub device: &'static str,
    /// Lines of its section, beside `kind` and `address`.
    pub settings: &'static str,
    /// A point that is worth watching.
    pub point: &'static str,
    /// Commands to try: a topic under the device's own, and a payload.
    pub commands: &'static [(&'static str, &'static str)],
}

/// A kind that has no address has no simulator.
pub const SIMULATORS: &[Simulator] = &[
    Simulator {
        kind: "uvp280",
        run: |listener| Box::pin(sim::uvp280::Simulator::run_lively(listener)),
        device: "boiler",
        settings: "archive_period = \"1m\"\n",
        point: "RP1_Pu",
        commands: &[],
    },
    Simulator {
        kind: "ipgate",
        run: |listener| Box::pin(sim::ipgate::Simulator::run_lively(listener)),
        device: "substation",
        settings: "command_key = \"demo-key\"\nwritable = [\"ti/0.2.*\", \"ts/20.1.*\"]",
        point: "ti/20.1.1",
        commands: &[("set/ti/0.2.6", "10.7"), ("set/ts/20.1.1", "off"), ("call/switch-ts", r#"{"ts":"20.1.1"}"#)],
    },
    Simulator {
        kind: "alcobarrier",
        run: |listener| Box::pin(sim::alcobarrier::Simulator::run_lively(listener)),
        device: "door",
        settings: r#"writable = ["OUT*", "LRED", "LGREEN", "DISPLAY", "config/*", "startTest", "stopTest", "setTime", "beep", "display"]"#,
        point: "AnalyzerStat/Code",
        commands: &[("set/LGREEN", "ON"), ("call/startTest", r#"{"wait":true}"#), ("call/beep", r#"{"count":2}"#)],
    },
    Simulator {
        kind: "xmlda",
        run: |listener| Box::pin(sim::xmlda::Simulator::run_lively(listener)),
        device: "pumps",
        settings: "writable = [\"Station/Settings/*\"]\n",
        point: "Station/Pump1/Flow",
        commands: &[("set/Station/Settings/Pressure", "4.5")],
    },
];

impl Simulator {
    pub fn of(kind: &Kind) -> Option<&'static Self> {
        SIMULATORS.iter().find(|simulator| simulator.kind == kind.name)
    }
}
