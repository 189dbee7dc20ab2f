//! Clients that read the archive while the device is polled.

use std::time::Duration;

use futures_util::future::join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::archive::at;
use super::{Boiler, LIVE};
use crate::rig::{Http, eventually};

impl Boiler {
    /// The follower has nothing left to read, and each request from now on takes `think`.
    async fn settled(think: Duration) -> Self {
        let boiler = Self::at("10:05", "poll = \"20ms\"").await;
        boiler.expect("archive/4/S", serde_json::json!({ "quality": "good" })).await;
        let mut state = boiler.meter.state();
        state.think = think;
        state.commands.clear();
        drop(state);
        boiler
    }

    async fn send_get(&self, path: &str) -> TcpStream {
        let mut stream = TcpStream::connect(("127.0.0.1", self.site.web_port)).await.unwrap();
        stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.unwrap();
        stream
    }
}

/// The periods of a day in February that end before `hour`.
fn morning(point: &str, day: u32, hour: u32) -> String {
    format!(
        "/api/boiler/history/archive/2/{point}?from=2024-02-{day:02}T00:00:00Z&to=2024-02-{day:02}T{hour:02}:00:00Z"
    )
}

#[tokio::test]
async fn polls_go_between_the_requests_of_many_readers() {
    let boiler = Boiler::settled(Duration::from_millis(50)).await;
    let http = Http::to(boiler.site.web_port);
    let pages = join_all((2..22).map(async |day| http.get(&morning("S", day, 2)).await)).await;
    assert!(pages.iter().all(|page| page.json().as_array().unwrap().len() == 2));
    let commands = boiler.meter.state().commands.clone();
    let between_polls = commands.split(|command| command == LIVE);
    let longest = between_polls.map(|run| run.iter().filter(|command| *command == "GetArchives").count()).max();
    assert!(longest < Some(4), "{commands:?}");
}

#[tokio::test]
async fn readers_that_hang_up_are_dropped_and_one_that_only_stops_sending_is_answered() {
    let boiler = Boiler::settled(Duration::from_millis(50)).await;
    for _ in 0..8 {
        drop(boiler.send_get("/api/boiler/history/archive/2/S?from=2024-02-10T00:00:00Z").await);
    }
    eventually("the reads begin", || boiler.asked("GetArchives") > 0).await;
    let mut script = boiler.send_get(&morning("S", 2, 12)).await;
    script.shutdown().await.unwrap();
    let mut reply = String::new();
    script.read_to_string(&mut reply).await.unwrap();
    assert!(reply.starts_with("HTTP/1.0 200 OK\r\n"), "{reply}");
    assert_eq!(reply.matches("\"period\":3600").count(), 12);
    // One read to its end would be 256 requests.
    assert!(boiler.asked("GetArchives") < 100);
    assert_eq!(boiler.site.mqtt.column("boiler/value/RP1_Pu", "quality"), ["good"]);
}

#[tokio::test]
async fn the_points_of_a_pipe_share_a_reply_until_the_clock_goes_back() {
    let boiler = Boiler::settled(Duration::ZERO).await;
    let http = Http::to(boiler.site.web_port);
    let end = Some(at("2024-02-05T01:00"));
    let requests = || boiler.meter.state().archive_requests.iter().filter(|request| request.2 == end).count();
    let amounts = http.get(&morning("S", 5, 3)).await.json();
    let temperatures = http.get(&morning("T", 5, 3)).await.json();
    assert_ne!(amounts[1]["value"].as_f64().unwrap(), temperatures[1]["value"].as_f64().unwrap());
    assert_eq!(requests(), 1);

    boiler.set_clock("10:02");
    boiler.polls(2).await;
    assert_eq!(http.get(&morning("S", 5, 3)).await.json(), amounts);
    assert_eq!(requests(), 2);
}
