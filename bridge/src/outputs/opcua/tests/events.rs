use opcua::client::EventCallback;
use parking_lot::Mutex;

use super::*;
use crate::hub::Records;
use crate::model::Event;
use crate::outputs::opcua::address_space::event_types::id as type_id;
use crate::outputs::opcua::convert::date_time;

type Seen = Arc<Mutex<Vec<Vec<Variant>>>>;

pub fn field(of: impl Into<NodeId>, namespace: u16, name: &str) -> SimpleAttributeOperand {
    SimpleAttributeOperand {
        type_definition_id: of.into(),
        browse_path: Some(vec![QualifiedName::new(namespace, name)]),
        attribute_id: AttributeId::Value as u32,
        index_range: NumericRange::None,
    }
}

pub fn base(name: &str) -> SimpleAttributeOperand {
    field(ObjectTypeId::BaseEventType, 0, name)
}

pub fn of_spill(name: &str) -> SimpleAttributeOperand {
    field(type_id("spill"), 3, name)
}

pub fn clause(
    operator: FilterOperator,
    left: Option<SimpleAttributeOperand>,
    right: impl Into<Variant>,
) -> ContentFilter {
    let operands = left.map(Operand::SimpleAttributeOperand).into_iter().chain([Operand::literal(right.into())]);
    ContentFilter { elements: Some(vec![(operator, operands.collect()).into()]) }
}

pub fn spill(number: i64) -> Event {
    Event::new("plant", &EVENTS[0], moment(number), "").with("litres", number)
}

impl Site {
    async fn listen(
        &self,
        node: impl Into<NodeId>,
        select: Vec<SimpleAttributeOperand>,
        where_clause: ContentFilter,
    ) -> Result<Seen, StatusCode> {
        let seen = Seen::default();
        let sink = seen.clone();
        let callback = EventCallback::new(move |fields, _| sink.lock().push(fields.unwrap()));
        let id = self.session.create_subscription(Duration::from_millis(100), 6000, 10, 0, 0, true, callback).await;
        let filter = ExtensionObject::from_message(EventFilter { select_clauses: Some(select), where_clause });
        let parameters = MonitoringParameters { filter, queue_size: u32::MAX, ..Default::default() };
        let wanted = ReadValueId::new(node.into(), AttributeId::EventNotifier);
        let item = MonitoredItemCreateRequest::new(wanted, MonitoringMode::Reporting, parameters);
        let created = self.session.create_monitored_items(id.unwrap(), TimestampsToReturn::Both, vec![item]).await;
        let status = created.unwrap()[0].result.status_code;
        if status.is_good() { Ok(seen) } else { Err(status) }
    }

    async fn related(&self, node: impl Into<NodeId>, relation: ReferenceTypeId, is_forward: bool) -> Vec<String> {
        let description = BrowseDescription {
            browse_direction: if is_forward { BrowseDirection::Forward } else { BrowseDirection::Inverse },
            reference_type_id: relation.into(),
            ..nodes::hierarchy(node.into())
        };
        self.browse(description, 0).await.unwrap()
    }
}

async fn received(seen: &Seen, count: usize) -> Vec<Vec<Variant>> {
    eventually(|| seen.lock().len() >= count, || format!("only {} events came", seen.lock().len())).await;
    seen.lock().clone()
}

#[tokio::test]
async fn an_event_has_the_standard_fields_and_its_own_as_declared() {
    let site = Site::online().await;
    let names = ["ReceiveTime", "EventId", "EventType", "SourceNode", "SourceName", "Time", "Message", "Severity"];
    let mut select = Vec::from(names.map(base));
    select.extend(["litres", "place", "late"].map(of_spill));
    select.extend([field(type_id("spill"), 0, "Severity"), field(type_id("visit"), 3, "late")]);
    select.push(SimpleAttributeOperand { index_range: NumericRange::Range(1, 2), ..of_spill("place") });
    let seen = site.listen(id("plant"), select, ContentFilter::default()).await.unwrap();
    let before = date_time(site.hub.clock().now().wall);
    let event = spill(3).saying(700, "Разлив").with("place", "Цех").late(true);
    site.plant.record(Records::of_events(vec![Event { id: "0a".repeat(16), ..event }])).await.unwrap();

    let fields = received(&seen, 1).await.remove(0);
    assert!(matches!(&fields[0], Variant::DateTime(time) if **time >= before));
    let expected: [Variant; 13] = [
        ByteString::from(vec![10; 16]).into(),
        type_id("spill").into(),
        id("plant").into(),
        "plant".into(),
        date_time(moment(3)).into(),
        LocalizedText::from("Разлив").into(),
        700u16.into(),
        3f64.into(),
        "Цех".into(),
        true.into(),
        700u16.into(),
        Variant::Empty,
        "ех".into(),
    ];
    assert_eq!(fields[1..], expected);
}

#[tokio::test]
async fn a_burst_arrives_whole_and_the_server_object_tells_of_every_device() {
    let site = Site::online().await;
    let (other, _orders) = add_device(&site.hub, "other");
    let listen = |node| site.listen(node, vec![of_spill("litres")], ContentFilter::default());
    let (of_plant, of_all) = (listen(id("plant")).await.unwrap(), listen(ObjectId::Server.into()).await.unwrap());
    other.record(Records::of_events(vec![spill(0)])).await.unwrap();
    site.plant.record(Records::of_events((1..=5000).map(spill).collect())).await.unwrap();
    let expected: Vec<_> = (0..=5000).map(|litres| vec![Variant::Double(litres.into())]).collect();
    assert_eq!(received(&of_plant, 5000).await, expected[1..]);
    assert_eq!(received(&of_all, 5001).await, expected);
}

#[tokio::test]
async fn where_clauses_choose_by_type_and_by_field() {
    let site = Site::online().await;
    let mut listeners = Vec::new();
    for filter in [
        clause(FilterOperator::OfType, None, type_id("spill")),
        clause(FilterOperator::GreaterThan, Some(of_spill("litres")), 1.5),
        clause(FilterOperator::Like, Some(of_spill("place")), "yard"),
        clause(FilterOperator::Equals, Some(of_spill("late")), true),
        clause(FilterOperator::Equals, Some(of_spill("place")), "yard"),
        clause(FilterOperator::InList, Some(base("EventType")), type_id("spill")),
    ] {
        listeners.push(site.listen(id("plant"), vec![of_spill("litres")], filter).await.unwrap());
    }
    let visit = Event::new("plant", &EVENTS[1], moment(0), "");
    let events = vec![visit, spill(1), spill(2), spill(3).with("place", "yard"), spill(4).late(true)];
    site.plant.record(Records::of_events(events)).await.unwrap();
    for (seen, first) in listeners.iter().zip([1.0, 2.0, 3.0, 4.0, 3.0, 1.0]) {
        assert_eq!(received(seen, 1).await[0], [Variant::Double(first)]);
    }
}

#[tokio::test]
async fn an_item_that_could_never_report_is_refused() {
    let site = Site::online().await;
    let status_of = async |name, filter| site.listen(id(name), vec![base("Message")], filter).await.unwrap_err();
    assert_eq!(status_of("plant#/pipes", ContentFilter::default()).await, StatusCode::BadNotReadable);
    let query_only = clause(FilterOperator::InView, None, type_id("spill"));
    assert_eq!(status_of("plant", query_only).await, StatusCode::BadEventFilterInvalid);
}

#[tokio::test]
async fn notifiers_and_event_types_can_be_browsed() {
    use ReferenceTypeId::{GeneratesEvent, HasNotifier, HasProperty, HasSubtype};
    let site = Site::online().await;
    assert_eq!(site.attribute("plant", AttributeId::EventNotifier).await, Variant::Byte(5));
    assert_eq!(site.related(ObjectId::Server, HasNotifier, true).await, ["plant"]);
    assert_eq!(site.related(id("plant"), HasNotifier, false).await, ["i=2253"]);
    assert_eq!(site.related(id("plant"), GeneratesEvent, true).await, ["ns=3;s=spill", "ns=3;s=visit"]);
    assert!(site.related(ObjectTypeId::BaseEventType, HasSubtype, true).await.contains(&"ns=3;s=spill".to_owned()));
    assert_eq!(site.related(type_id("spill"), HasSubtype, false).await, ["i=2041"]);
    assert_eq!(site.related(type_id("visit"), HasProperty, true).await, ["ns=3;s=visit#late"]);
    let namespaces = ReadValueId::new_value(VariableId::Server_NamespaceArray.into());
    let Some(Variant::Array(namespaces)) = site.read_with(namespaces, TimestampsToReturn::Neither).await.value else {
        unreachable!()
    };
    assert_eq!(namespaces.values[2..], ["urn:fieldbridge:points".into(), "urn:fieldbridge:events".into()]);
    let wanted = ReadValueId::new(type_id("spill#litres"), AttributeId::DataType);
    let data_type = site.read_with(wanted, TimestampsToReturn::Neither).await.value;
    assert_eq!(data_type, Some(NodeId::from(DataTypeId::Double).into()));
}
