//! More devices than the limit of open files allows.

use std::io::{BufRead, BufReader};
use std::net::TcpListener;
use std::panic::AssertUnwindSafe;
use std::process::{Command, Stdio};

use futures_util::FutureExt;

use crate::rig::{Process, eventually};

#[tokio::test]
async fn the_soft_limit_is_raised_and_a_low_hard_one_is_named() {
    const DEVICES: usize = 100;
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    silent.set_nonblocking(true).unwrap();
    let address = silent.local_addr().unwrap();
    let device = |n| format!("devices.d{n} = {{ kind = 'uvp280', address = '{address}', timeout = '5m' }}\n");
    let devices: String = (0..DEVICES).map(device).collect();
    let site =
        Process::new(&format!("mqtt.enabled = false\nopcua.enabled = false\nweb.listen = '127.0.0.1:0'\n{devices}"));
    let mut bridge = Command::new("sh")
        .args(["-c", "ulimit -Sn 64 && ulimit -Hn 300 && exec \"$0\" run", env!("CARGO_BIN_EXE_fieldbridge")])
        .current_dir(&site.folder)
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let log = BufReader::new(bridge.stderr.take().unwrap());
    let log = std::thread::spawn(|| log.lines().map_while(Result::ok).collect::<String>());

    let mut connections = Vec::new();
    let all_connected = eventually("every device is connected", || {
        connections.extend(silent.incoming().map_while(Result::ok));
        connections.len() >= DEVICES
    });
    // The bridge must be stopped after a failure too.
    let all_connected = AssertUnwindSafe(all_connected).catch_unwind().await;
    bridge.kill().and_then(|()| bridge.wait()).unwrap();
    let log = log.join().unwrap();
    assert!(all_connected.is_ok() && !log.contains("Too many open files"), "{log}");
    assert!(log.contains("the hard limit of open files is 300") && log.contains("LimitNOFILE"), "{log}");
}
