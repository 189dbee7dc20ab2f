//! An MQTT client that keeps all that it hears. Topics are given without the prefix.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use jiff::Timestamp;
use parking_lot::Mutex;
use rumqttc::{AsyncClient, Event, MqttOptions, Packet, Publish, QoS, SubscribeFilter};
use serde_json::{Value as Json, json};
use tokio_util::task::AbortOnDropHandle;

use super::{plug, until};

const PREFIX: &str = "fieldbridge/";

fn unique() -> u32 {
    static NEXT: AtomicU32 = AtomicU32::new(0);
    NEXT.fetch_add(1, Ordering::Relaxed)
}

/// Whether `message` has each of `fields`. `1` and `1.0` are the same number.
fn has(message: &Json, fields: &Json) -> bool {
    let same =
        |found: &Json, wanted: &Json| found == wanted || (found.is_number() && found.as_f64() == wanted.as_f64());
    fields.as_object().unwrap().iter().all(|(key, wanted)| message.get(key).is_some_and(|found| same(found, wanted)))
}

#[derive(Debug, Clone)]
pub struct Message {
    pub topic: String,
    pub text: String,
    pub arrived: Timestamp,
    retained: bool,
}

impl Message {
    fn arriving(publish: &Publish) -> Self {
        Self {
            topic: publish.topic.trim_start_matches(PREFIX).into(),
            text: String::from_utf8_lossy(&publish.payload).into(),
            arrived: Timestamp::now(),
            retained: publish.retain,
        }
    }

    pub fn json(&self) -> Json {
        serde_json::from_str(&self.text).unwrap()
    }
}

pub struct Watcher {
    client: AsyncClient,
    heard: Arc<Mutex<Vec<Message>>>,
    _listening: AbortOnDropHandle<()>,
}

impl Watcher {
    pub async fn connect(port: u16) -> Self {
        Self::with(Self::options(port)).await
    }

    pub async fn with(options: MqttOptions) -> Self {
        Self::subscribe(options, vec!["#".into()]).await
    }

    /// Hears only these topics, so that the others cannot hold them up in the broker.
    pub async fn only(port: u16, filters: &[&str]) -> Self {
        let filters = filters.iter().chain(&["echo/#"]).map(|filter| format!("{PREFIX}{filter}"));
        Self::subscribe(Self::options(port), filters.collect()).await
    }

    fn options(port: u16) -> MqttOptions {
        MqttOptions::new(format!("watcher-{}", unique()), "127.0.0.1", port)
    }

    async fn subscribe(mut options: MqttOptions, filters: Vec<String>) -> Self {
        let filters: Vec<_> = filters.into_iter().map(|path| SubscribeFilter::new(path, QoS::AtLeastOnce)).collect();
        plug::listening(options.broker_address().1).await;
        options.set_max_packet_size(1 << 24, 1 << 24);
        let (client, mut events) = AsyncClient::new(options, 1024);
        // The broker sends on only when it has our acknowledgements, so they must not wait.
        events.network_options.set_tcp_nodelay(true);
        client.subscribe_many(filters.clone()).await.unwrap();
        let heard = Arc::new(Mutex::new(Vec::new()));
        let (kept, subscriber, subscribed) = (heard.clone(), client.clone(), Arc::new(tokio::sync::Notify::new()));
        let ready = subscribed.clone();
        let listening = tokio::spawn(async move {
            loop {
                match events.poll().await {
                    Ok(Event::Incoming(Packet::Publish(message))) => kept.lock().push(Message::arriving(&message)),
                    Ok(Event::Incoming(Packet::SubAck(_))) => ready.notify_one(),
                    Ok(_) => {}
                    Err(_) => {
                        let _ = subscriber.try_subscribe_many(filters.clone());
                        tokio::time::sleep(Duration::from_millis(50)).await;
                    }
                }
            }
        });
        tokio::time::timeout(super::PATIENCE, subscribed.notified()).await.unwrap();
        Self { client, heard, _listening: AbortOnDropHandle::new(listening) }
    }

    /// The topics under `start` for which the broker retains a message.
    pub async fn retained(port: u16, start: &str) -> Vec<String> {
        let newcomer = Self::connect(port).await;
        newcomer.catch_up().await;
        let heard = newcomer.heard.lock();
        heard.iter().filter(|it| it.retained && it.topic.starts_with(start)).map(|it| it.topic.clone()).collect()
    }

    /// Every message so far, as a topic and a payload.
    pub fn heard(&self) -> Vec<(String, String)> {
        self.heard.lock().iter().map(|message| (message.topic.clone(), message.text.clone())).collect()
    }

    /// The messages that arrived from `time` on, oldest first.
    pub fn since(&self, time: Timestamp) -> Vec<Message> {
        let heard = self.heard.lock();
        heard[heard.partition_point(|message| message.arrived < time)..].to_vec()
    }

    /// The payloads on one topic, oldest first.
    pub fn texts(&self, topic: &str) -> Vec<String> {
        self.heard.lock().iter().filter(|message| message.topic == topic).map(|message| message.text.clone()).collect()
    }

    fn newest(&self, topic: &str) -> Option<String> {
        self.heard.lock().iter().rev().find(|message| message.topic == topic).map(|message| message.text.clone())
    }

    /// Returns once it is subscribed, and has heard all that the broker had for it.
    pub async fn catch_up(&self) {
        let (topic, mut sent) = (format!("echo/{}", unique()), 0);
        until(async || {
            sent += 1;
            if sent % 10 == 1 {
                self.send(&topic, "echo").await;
            }
            self.newest(&topic).ok_or_else(|| "no echo".into())
        })
        .await;
    }

    pub fn all(&self, topic: &str) -> Vec<Json> {
        self.texts(topic)
            .iter()
            .filter(|text| !text.is_empty())
            .map(|text| serde_json::from_str(text).unwrap())
            .collect()
    }

    /// One field of each message on a topic.
    pub fn column(&self, topic: &str, field: &str) -> Vec<Json> {
        self.all(topic).iter().map(|message| message[field].clone()).collect()
    }

    /// Waits until the newest message on a topic has these fields, and gives it.
    pub async fn expect(&self, topic: &str, fields: Json) -> Json {
        until(async || match self.all(topic).pop() {
            Some(newest) if has(&newest, &fields) => Ok(newest),
            newest => Err(format!("{topic} should have {fields}, but has {newest:?}")),
        })
        .await
    }

    pub async fn value(&self, topic: &str, value: impl Into<Json>) -> Json {
        self.expect(topic, json!({ "value": value.into() })).await
    }

    pub async fn status(&self, name: &str, wanted: &str) {
        let topic = format!("{name}/status");
        until(async || match self.newest(&topic) {
            Some(status) if status == wanted => Ok(()),
            status => Err(format!("{topic} should be {wanted}, but is {status:?}")),
        })
        .await;
    }

    pub async fn send(&self, topic: &str, payload: impl Into<Vec<u8>>) {
        self.client.publish(format!("{PREFIX}{topic}"), QoS::AtLeastOnce, false, payload).await.unwrap();
    }

    /// Returns once the broker holds the message.
    pub async fn retain(&self, topic: &str, payload: &str) {
        self.client.publish(format!("{PREFIX}{topic}"), QoS::AtLeastOnce, true, payload).await.unwrap();
        super::eventually("the message comes back", || self.texts(topic).last().is_some_and(|last| last == payload))
            .await;
    }

    /// Sends a command, and gives a future of its result.
    pub async fn submit(&self, topic: &str, mut fields: Json) -> impl Future<Output = Json> + use<'_> {
        let (id, results) = (json!(format!("c{}", unique())), format!("{}/result", topic.split('/').next().unwrap()));
        fields["id"] = id.clone();
        self.send(topic, fields.to_string()).await;
        until(async move || {
            self.all(&results).into_iter().find(|result| result["id"] == id).ok_or(format!("no result for {fields}"))
        })
    }

    pub async fn command(&self, topic: &str, fields: Json) -> Json {
        self.submit(topic, fields).await.await
    }

    /// Writes a value, and gives `ok` or the error.
    pub async fn set(&self, topic: &str, value: impl Into<Json>) -> String {
        let result = self.command(topic, json!({ "value": value.into() })).await;
        if result["ok"] == true { "ok".into() } else { result["error"].as_str().unwrap().into() }
    }
}
