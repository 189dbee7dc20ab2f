//! `demo`.

use std::fmt::Write as _;
use std::io::{self, Write};
use std::net::{Ipv4Addr, TcpListener};

use super::simulators::SIMULATORS;
use super::{CliError, signals, simulate};
use crate::bridge::{Bridge, Config};
use crate::config::Source;
use crate::net::Address;
use crate::outputs::{Endpoints, mqtt, opcua, web};

#[derive(clap::Args)]
pub struct Options {
    /// The embedded broker's port [default: 1883, or a free one if that is taken]
    #[arg(long, value_name = "PORT")]
    mqtt_port: Option<u16>,
    /// The OPC UA server's port [default: 4840, or a free one]
    #[arg(long, value_name = "PORT")]
    opcua_port: Option<u16>,
    /// The web server's port [default: 8080, or a free one]
    #[arg(long, value_name = "PORT")]
    web_port: Option<u16>,
}

pub async fn demo(options: Options) -> Result<(), CliError> {
    let stop = signals::stop_requested()?;
    let ports = [
        ("mqtt", options.mqtt_port, mqtt::PORT),
        ("opcua", options.opcua_port, opcua::PORT),
        ("web", options.web_port, web::PORT),
    ];
    let mut text = String::new();
    for (section, chosen, usual) in ports {
        let port = match chosen {
            Some(port) if !is_free(port) => {
                return Err(format!("port {port} is taken: give another --{section}-port").into());
            }
            Some(port) => port,
            None if is_free(usual) && ports.iter().all(|(_, chosen, _)| *chosen != Some(usual)) => usual,
            None => 0,
        };
        let _ = writeln!(text, "[{section}]\nlisten = \"127.0.0.1:{port}\"");
    }
    for simulator in SIMULATORS {
        let (device, section) = simulate::start(simulator, (Ipv4Addr::LOCALHOST, 0).into()).await?;
        tokio::spawn(device);
        let _ = writeln!(text, "{section}");
    }
    let free = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).and_then(|listener| listener.local_addr());
    let free = free.map_err(|error| format!("cannot find a free port: {error}"))?;
    let (caller, section) = simulate::dial(&Address::of("http", free), simulate::SERIAL);
    text += &section;
    let folder = tempfile::tempdir().map_err(|error| format!("cannot make a temporary folder: {error}"))?;
    let config = Config::parse(&Source::new(text.as_bytes(), folder.path()));
    let bridge = Bridge::start(config.map_err(|error| CliError::Usage(error.message))?).await?;
    tokio::spawn(caller);
    // The demo is worth running even if nobody reads this.
    let _ = introduce(&bridge.endpoints, &mut io::stdout());
    Ok(bridge.run_until(stop, futures_util::stream::pending()).await?)
}

fn is_free(port: u16) -> bool {
    TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()
}

fn introduce(endpoints: &Endpoints, out: &mut impl Write) -> io::Result<()> {
    let [Some(mqtt), Some(opcua), Some(web)] = ["mqtt", "opcua", "web"].map(|name| endpoints.get(name)) else {
        return Ok(());
    };
    let broker = format!("-h {} -p {}", mqtt.host, mqtt.port);
    let mut text = format!(
        "\nfieldbridge is running against simulated devices. Ctrl-C stops it.\n\n  \
         MQTT    mqtt://{mqtt}\n  OPC UA  opc.tcp://{opcua}\n  Web     http://{web}/\n\n\
         Watch everything, or one point:\n  mosquitto_sub {broker} -v -t 'fieldbridge/#'\n"
    );
    for demo in SIMULATORS {
        let _ = writeln!(text, "  mosquitto_sub {broker} -t fieldbridge/{}/value/{}", demo.device, demo.point);
    }
    text += "\nSend a command. The verdict comes on fieldbridge/<device>/result:\n";
    for demo in SIMULATORS {
        for (topic, payload) in demo.commands {
            let _ = writeln!(text, "  mosquitto_pub {broker} -t fieldbridge/{}/{topic} -m '{payload}'", demo.device);
        }
    }
    text += "\nIn an OPC UA client, connect with no security and no login, and browse Objects, or read:\n";
    for demo in SIMULATORS {
        let _ = writeln!(text, "  ns=2;s={}/{}", demo.device, demo.point);
    }
    writeln!(out, "{text}")
}
