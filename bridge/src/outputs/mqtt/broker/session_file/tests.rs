//! The stored format. Never change the fixture: a new format gets another.

use rmqtt::net::Builder;
use serde_json::Value as Json;

use super::*;
use crate::journal::Outbox;
use crate::outputs::backlog::tests::Plant;
use crate::outputs::mqtt::topics::Topics;

const FIXTURE: &str = include_str!("mqtt-sessions.json");

#[tokio::test(start_paused = true)]
async fn the_fixture_opens_whole() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("mqtt-sessions.json"), FIXTURE).unwrap();
    let context = Context { data_dir: folder.path().into(), ..Plant::new(Outbox::Mqtt).0.context };
    let sessions = Arc::new(Sessions::new(Topics::new("f", "bridge", ""), Arc::default()));
    let (_, newest) = watch::channel(Position { row: i64::MAX, count: 0 });
    let server = ServerContext::new().busy_check_enable(false).build().await;
    let file = SessionFile::open(context, sessions, newest);
    file.restore(&server, &Arc::new(Builder::new())).await;

    // These records are made anew from the live sessions.
    assert_eq!(serde_json::to_value(file.records()).unwrap(), serde_json::from_str::<Json>(FIXTURE).unwrap());
    assert_eq!(server.extends.shared().await.subscriptions_count().await, 4);
}
