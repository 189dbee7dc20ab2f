//! The state machine alone, on made-up time.

mod budget;
mod cuts;
mod cycle;
mod events;
mod values;

use std::iter::from_fn;
use std::time::Duration;

use opcua::core::ResponseMessage;
use opcua::crypto::SecurityPolicy;
use opcua::types::*;

use super::*;
use crate::access::{self, Users};
use crate::hub::{Device, Feed, Hub, Records};
use crate::model::{Clock, Event, Point, Reading, ValueType};
use crate::outputs::opcua::convert;
use crate::outputs::opcua::tests::events::{base, of_spill};
use crate::outputs::opcua::tests::{EVENTS, add_device, id};
use crate::outputs::opcua::transport::Security;

const CYCLE: Duration = Duration::from_millis(100);
const SESSION: SessionId = SessionId(1);

/// One session with one subscription, and a device `plant` whose points `a` and `b` are 0.
struct Bench {
    engine: Subscriptions,
    hub: Arc<Hub>,
    plant: Arc<Device>,
    feed: Feed,
    users: Users,
    now: Moment,
    /// What requests are sent with.
    session: SessionId,
    channel: u32,
    subscription: u32,
}

impl Bench {
    /// A keep-alive every 3 cycles, and a lifetime of 100.
    fn new() -> Self {
        let hub = Arc::new(Hub::with_clock(Clock::made_up("2027-01-01T00:00Z")));
        let plant = add_device(&hub, "plant").0;
        let user = || access::User { password: None, level: Permission::Read };
        let users = [("anna".into(), user()), ("ivan".into(), user())].into();
        let users = Users::new(access::Settings { users, anonymous: Some(Permission::Read) });
        let space = Arc::new(AddressSpace::new(hub.clone(), "urn:test"));
        space.declare_event_types(EVENTS);
        let (feed, now) = (hub.subscribe(), hub.clock().now());
        let engine = Subscriptions::new(space);
        let mut bench = Self { engine, hub, plant, feed, users, now, session: SESSION, channel: 0, subscription: 0 };
        for name in ["a", "b"] {
            bench.define(Point::new(name, "", ValueType::Number));
            bench.set(name, 0.0);
        }
        bench.activate(SESSION, Some("anna"));
        bench.subscribe(3, 100, 0);
        bench
    }

    /// On a new channel.
    fn activate(&mut self, session: SessionId, user: Option<&str>) {
        self.session = session;
        self.channel += 1;
        let address = ([127, 0, 0, 1], 1).into();
        let security = Security { policy: SecurityPolicy::None, mode: MessageSecurityMode::None, certificate: None };
        let max_response_bytes = limits::MESSAGE_BYTES;
        let channel = ChannelInfo { id: self.channel, address, security, url: UAString::null(), max_response_bytes };
        let client = Client {
            grant: user.map_or(self.users.anonymous(address), |name| self.users.grant_of(name)),
            level: Permission::Read,
            application_uri: "urn:client".into(),
            channel: Arc::new(channel),
            session_timeout: Duration::from_mins(1),
            max_response_bytes,
        };
        self.engine.connect(session, client, self.now);
    }

    fn subscribe(&mut self, keep_alive: u32, lifetime: u32, priority: u8) -> u32 {
        let request = CreateSubscriptionRequest {
            requested_publishing_interval: 100.0,
            requested_max_keep_alive_count: keep_alive,
            requested_lifetime_count: lifetime,
            publishing_enabled: true,
            priority,
            ..Default::default()
        };
        self.subscription = self.engine.create(self.session, &request, self.now).unwrap().subscription_id;
        self.subscription
    }

    fn create(&mut self, items: Vec<MonitoredItemCreateRequest>) -> Vec<MonitoredItemCreateResult> {
        let request = CreateMonitoredItemsRequest {
            subscription_id: self.subscription,
            timestamps_to_return: TimestampsToReturn::Both,
            items_to_create: Some(items),
            ..Default::default()
        };
        self.engine.create_items(self.session, request, self.now).unwrap().results.unwrap()
    }

    fn monitor(&mut self, item: MonitoredItemCreateRequest) -> u32 {
        let result = self.create(vec![item]).remove(0);
        assert_eq!(result.status_code, StatusCode::Good);
        result.monitored_item_id
    }

    fn set_mode(&mut self, item: u32, monitoring_mode: MonitoringMode) {
        let subscription_id = self.subscription;
        let monitored_item_ids = Some(vec![item]);
        let request =
            SetMonitoringModeRequest { subscription_id, monitoring_mode, monitored_item_ids, ..Default::default() };
        self.engine.set_monitoring_mode(self.session, request, self.now).unwrap();
    }

    fn follow_feed(&mut self) {
        while let Some(update) = self.feed.try_next() {
            self.engine.apply(&update, self.now);
        }
    }

    fn define(&mut self, point: Point) {
        self.plant.batch().define(point);
        self.follow_feed();
    }

    fn set_unseen(&self, name: &str, reading: Reading) {
        let mut batch = self.plant.batch();
        let (id, _) = batch.table().find(name).unwrap();
        batch.set(id, reading);
    }

    fn set(&mut self, name: &str, value: f64) {
        self.set_unseen(name, Reading::good(value));
        self.follow_feed();
    }

    fn spill(&mut self, litres: i64) {
        let event = Event::new("plant", &EVENTS[0], self.now.wall, litres).with("litres", litres).since(self.now);
        self.apply_event(event);
    }

    fn apply_event(&mut self, event: Event) {
        let records = Arc::new(Records::of_events(vec![event]));
        self.engine.apply(&crate::hub::Update::Recorded(self.plant.clone(), records), self.now);
    }

    fn wait(&mut self, cycles: u32) {
        for _ in 0..cycles {
            self.now = self.now + CYCLE;
            self.engine.handle_timeout(self.now);
        }
    }

    fn send_publish(&mut self, acknowledged: &[u32], deadline: Option<Instant>) {
        let ack =
            |&sequence_number| SubscriptionAcknowledgement { subscription_id: self.subscription, sequence_number };
        let subscription_acknowledgements = Some(acknowledged.iter().map(ack).collect());
        let request = PublishRequest { subscription_acknowledgements, ..Default::default() };
        self.engine.publish(self.session, 0, request, deadline).unwrap();
    }

    fn poll(&mut self) -> Option<Result<PublishResponse, StatusCode>> {
        Some(match self.engine.poll_response(self.channel, self.now)?.1 {
            ResponseMessage::Publish(response) => Ok(*response),
            fault => Err(fault.response_header().service_result),
        })
    }

    /// Sends a Publish request and waits for its response. Gives also the number of cycles that this took.
    fn publish_after(&mut self, acknowledged: &[u32]) -> (u32, PublishResponse) {
        self.send_publish(acknowledged, None);
        let mut poll =
            |cycles| self.poll().map(|response| (cycles, response.unwrap())).ok_or_else(|| self.wait(1)).ok();
        (0..1000).find_map(&mut poll).unwrap()
    }

    /// The notifications of the next message.
    fn next(&mut self) -> Vec<String> {
        describe(&self.publish_after(&[]).1.notification_message)
    }

    fn republish(&mut self, retransmit_sequence_number: u32) -> Result<Vec<String>, StatusCode> {
        let request =
            RepublishRequest { subscription_id: self.subscription, retransmit_sequence_number, ..Default::default() };
        self.engine.republish(self.session, &request, self.now).map(|response| describe(&response.notification_message))
    }
}

fn value_item(name: &str, queue_size: u32) -> MonitoredItemCreateRequest {
    let client_handle = u32::from(name.as_bytes()[0]);
    let parameters = MonitoringParameters { client_handle, queue_size, discard_oldest: true, ..Default::default() };
    MonitoredItemCreateRequest::new(
        ReadValueId::new_value(id(&format!("plant/{name}"))),
        MonitoringMode::Reporting,
        parameters,
    )
}

fn event_item(node: impl Into<NodeId>, queue_size: u32, where_clause: ContentFilter) -> MonitoredItemCreateRequest {
    let select_clauses = Some(vec![of_spill("litres"), of_spill("late"), base("SourceName"), base("Changes")]);
    let filter = ExtensionObject::from_message(EventFilter { select_clauses, where_clause });
    let parameters = MonitoringParameters { filter, queue_size, discard_oldest: true, ..Default::default() };
    let wanted = ReadValueId::new(node.into(), AttributeId::EventNotifier);
    MonitoredItemCreateRequest::new(wanted, MonitoringMode::Reporting, parameters)
}

/// The notifications as a client decodes them.
fn decode(message: &NotificationMessage) -> Vec<ExtensionObject> {
    let mut bytes = Vec::new();
    convert::encode(message, &mut bytes);
    NotificationMessage::decode(&mut &bytes[..], &ContextOwned::default().context()).unwrap().notification_data.unwrap()
}

/// Such as `a=1`, with `!` for the overflow bit and `*` for SemanticsChanged, or `3 late` for an event.
fn describe(message: &NotificationMessage) -> Vec<String> {
    let value = |MonitoredItemNotification { client_handle, value }: &MonitoredItemNotification| {
        let status = value.status();
        let shown = value.value.as_ref().map_or(status.sub_code().name().to_owned(), Variant::to_string);
        let marks = [(status.bits() & 0x480 == 0x480, "!"), (status.semantics_changed(), "*")];
        let marks: String = marks.into_iter().filter_map(|(is_set, mark)| is_set.then_some(mark)).collect();
        format!("{}={shown}{marks}", char::from(*client_handle as u8))
    };
    let event = |event: &EventFieldList| match event.event_fields.as_deref().unwrap() {
        [Variant::Empty, _, source, _] => source.to_string(),
        [litres, Variant::Boolean(true), ..] => format!("{litres} late"),
        fields => fields[0].to_string(),
    };
    let mut found = Vec::new();
    for data in decode(message) {
        found.extend(
            data.inner_as::<DataChangeNotification>()
                .iter()
                .flat_map(|it| it.monitored_items.iter().flatten())
                .map(value),
        );
        found.extend(
            data.inner_as::<EventNotificationList>().iter().flat_map(|it| it.events.iter().flatten()).map(event),
        );
        found.extend(data.inner_as::<StatusChangeNotification>().map(|it| it.status.sub_code().name().to_owned()));
    }
    found
}

const KEEP_ALIVE: [&str; 0] = [];
