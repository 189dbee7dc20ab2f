//! A real client over loopback, against a hub that each test fills by hand.

mod commands;
pub mod events;
mod history;
mod nodes;
mod subscriptions;

use std::path::Path;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use jiff::Timestamp;
use opcua::client::{ClientBuilder, IdentityToken, Session};
use opcua::types::*;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::Settings;
use super::certificates::KeyPair;
use super::discovery::Discovery;
use crate::hub::{CommandQueue, Device, Hub, Profile, Rules, Status};
use crate::journal::Journal;
use crate::journal::timeline::tests::journal_in_memory;
use crate::model::{
    self, EventType, FolderPath, Globs, Limits, Method, Point, Reading, Unit, ValueType, WritableName, WriteRule,
};
use crate::outputs::Context;

const PERCENT: WriteRule = WriteRule::within(Limits::Range { min: 0.0, max: 100.0 });

const fn argument(name: &'static str, value_type: ValueType, required: bool) -> model::Argument {
    model::Argument { name, label: "", value_type, limits: Limits::Range { min: 1.0, max: 9.0 }, required }
}

const METHODS: &[Method] = &[
    Method {
        name: "ring",
        label: "Rings the bell",
        arguments: &[argument("count", ValueType::Integer, true), argument("loud", ValueType::Boolean, false)],
        results: &[("outcome", ValueType::Text), ("level", ValueType::Number)],
        guard: WritableName::OwnName,
    },
    Method { name: "reset", label: "", arguments: &[], results: &[], guard: WritableName::OwnName },
];

pub const EVENTS: &[EventType] = &[
    EventType {
        name: "spill",
        label: "A spill",
        outcomes: &[],
        fields: &[("litres", ValueType::Number), ("place", ValueType::Text)],
    },
    EventType { name: "visit", label: "A visit", outcomes: &[], fields: &[] },
];

/// Making a key takes longer than most tests.
static KEY_PAIR: LazyLock<KeyPair> =
    LazyLock::new(|| KeyPair::make(&Discovery::new("цех 1", ([127, 0, 0, 1], 0).into(), None, true).names).unwrap());

struct Site {
    hub: Arc<Hub>,
    journal: Journal,
    plant: Arc<Device>,
    commands: CommandQueue,
    session: Arc<Session>,
    url: String,
    stop: CancellationToken,
    server: JoinHandle<Result<(), String>>,
    folder: tempfile::TempDir,
}

impl Site {
    /// A server with one device, `plant`, which has not answered yet.
    async fn starting() -> Self {
        let hub = Arc::new(Hub::default());
        let journal = journal_in_memory(&hub);
        let (plant, commands) = add_device(&hub, "plant");
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let listen = listener.local_addr().unwrap();
        let url = format!("opc.tcp://{listen}/");
        let config = Settings { listen, advertise: None, allow_unencrypted: true, given: Some(KEY_PAIR.clone()) };
        let (folder, stop) = (tempfile::tempdir().unwrap(), CancellationToken::new());
        let data_dir = folder.path().join("data");
        let context = Context {
            reload_status: Default::default(),
            name: "цех 1".into(),
            data_dir,
            hub: hub.clone(),
            journal: journal.clone(),
            users: Arc::default(),
            broker_drops: Arc::default(),
            output_states: Arc::default(),
            stop: stop.clone(),
        };
        let server = tokio::spawn(super::serve(listener, config, context));

        let session = connect(&url, folder.path()).await;
        Self { hub, journal, plant, commands, session, url, stop, server, folder }
    }

    async fn online() -> Self {
        let site = Self::starting().await;
        site.discover();
        site
    }

    fn discover(&self) {
        let pipe = FolderPath::default().join("pipes", "Pipes").join("2", "Steam");
        let pressure = Point::new("P", "Давление", ValueType::Number).with_unit(Unit::new("kPa")).placed(&pipe);
        let points = [
            (pressure, Reading::good(1.5)),
            (Point::new("set/valve", "", ValueType::Number).writable(&PERCENT), Reading::good(50.0)),
            (Point::new("set/note", "", ValueType::Text).writable(&WriteRule::ANY), Reading::good("Привет")),
            (Point::new("locked", "", ValueType::Boolean).writable(&WriteRule::ANY), Reading::good(true)),
        ];
        let mut batch = self.plant.batch();
        for (point, reading) in points {
            let id = batch.define(point).unwrap();
            batch.set_at(id, reading, Some(moment(0)));
        }
        batch.set_status(Status::Online);
    }

    fn set(&self, name: &str, reading: Reading, stamp: Timestamp) {
        let mut batch = self.plant.batch();
        let (id, _) = batch.table().find(name).unwrap();
        batch.set_at(id, reading, Some(stamp));
    }

    async fn read(&self, name: &str, attribute: AttributeId) -> DataValue {
        self.read_with(ReadValueId::new(id(name), attribute), TimestampsToReturn::Both).await
    }

    async fn read_with(&self, wanted: ReadValueId, timestamps: TimestampsToReturn) -> DataValue {
        self.session.read(&[wanted], timestamps, 0.0).await.unwrap().remove(0)
    }

    async fn attribute(&self, name: &str, attribute: AttributeId) -> Variant {
        self.read(name, attribute).await.value.unwrap()
    }
}

async fn connect(url: &str, folder: &Path) -> Arc<Session> {
    let builder = ClientBuilder::new().application_name("test").application_uri("urn:test");
    let builder = builder.pki_dir(folder.join("client")).max_array_length(100_000);
    let mut client = builder.max_message_size(16 << 20).max_chunk_count(512).client().unwrap();
    let endpoint = (url, "None", MessageSecurityMode::None, UserTokenPolicy::anonymous());
    let (session, events) = client.connect_to_matching_endpoint(endpoint, IdentityToken::Anonymous).await.unwrap();
    events.spawn();
    assert!(session.wait_for_connection().await);
    session
}

pub fn add_device(hub: &Hub, name: &str) -> (Arc<Device>, CommandQueue) {
    let rules = Rules {
        include: None,
        exclude: Globs::new(["spare/*"]).unwrap(),
        writable: Globs::new(["set/*", "ring"]).unwrap(),
        timeout: Duration::from_secs(600),
        ..Rules::default()
    };
    hub.add(name, Profile { model: "Test plant", methods: METHODS, events: EVENTS, secrets: &[] }, rules)
}

pub fn id(name: &str) -> NodeId {
    NodeId::new(2, name.to_owned())
}

/// Some milliseconds after 2020-01-01T00:00:00Z.
fn moment(milliseconds: i64) -> Timestamp {
    Timestamp::from_millisecond(1_577_836_800_000 + milliseconds).unwrap()
}

async fn eventually(holds: impl Fn() -> bool, message: impl Fn() -> String) {
    let wait = async {
        while !holds() {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    assert!(tokio::time::timeout(Duration::from_secs(60), wait).await.is_ok(), "{}", message());
}

#[tokio::test]
async fn stopping_ends_the_server_while_a_client_is_connected() {
    let site = Site::online().await;
    site.stop.cancel();
    assert_eq!(site.server.await.unwrap(), Ok(()));
}
