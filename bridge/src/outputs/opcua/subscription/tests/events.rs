use super::*;
use crate::hub::Update;
use crate::outputs::opcua::tests::events::clause;

const OVERFLOW: &str = "Internal/EventQueueOverflow";

#[test]
fn one_overflow_event_stands_where_events_are_missing_whatever_the_filter() {
    for (size, discard_oldest, expected) in [
        (3, true, &[OVERFLOW, "3", "4", "5"][..]),
        (3, false, &["1", "2", OVERFLOW, "5"]),
        (1, true, &["1", "2", "3", "4", "5"]),
    ] {
        let mut bench = Bench::new();
        let mut item = event_item(id("plant"), size, clause(FilterOperator::GreaterThan, Some(of_spill("litres")), 0));
        item.requested_parameters.discard_oldest = discard_oldest;
        bench.monitor(item);
        (0..=5).for_each(|litres| bench.spill(litres));
        assert_eq!(bench.next(), expected);
    }
}

#[test]
fn events_that_the_feed_has_dropped_are_reported_in_their_place() {
    let mut bench = Bench::new();
    bench.monitor(event_item(ObjectId::Server, 9, ContentFilter::default()));
    bench.spill(1);
    bench.engine.apply(&Update::EventsDropped(bench.plant.clone(), 5), bench.now);
    bench.spill(7);
    assert_eq!(bench.next(), ["1", OVERFLOW, "7"]);
}

#[test]
fn a_filter_against_late_events_also_stops_one_that_turns_late_in_the_queue() {
    let mut bench = Bench::new();
    bench.monitor(event_item(id("plant"), 9, clause(FilterOperator::Equals, Some(of_spill("late")), false)));
    bench.spill(1);
    bench.wait(51);
    bench.spill(2);
    assert_eq!(bench.next(), ["2"]);
}

#[test]
fn an_event_goes_before_a_flood_of_values() {
    let mut bench = Bench::new();
    bench.create(vec![value_item("a", 1); 5000]);
    bench.monitor(event_item(id("plant"), 9, ContentFilter::default()));
    bench.spill(1);
    assert!(bench.next().contains(&"1".to_owned()));
}

#[test]
fn neither_a_busy_item_nor_a_flow_of_events_starves_another_item() {
    let mut bench = Bench::new();
    bench.engine.by_id.get_mut(&bench.subscription).unwrap().max_notifications = 1;
    bench.create(vec![value_item("a", 9), value_item("b", 9), event_item(id("plant"), 9, ContentFilter::default())]);
    let busy_cycle = |n: i32| {
        bench.set("a", n.into());
        bench.spill(n.into());
        bench.next()
    };
    assert_eq!((1..=5).flat_map(busy_cycle).collect::<Vec<_>>(), ["1", "a=0", "2", "b=0", "3"]);
}

impl Bench {
    /// Each affected node with its verbs.
    fn model_changes(&mut self) -> Vec<(String, u8)> {
        self.follow_feed();
        self.wait(5);
        let data = decode(&self.publish_after(&[]).1.notification_message);
        let events = data.iter().flat_map(|it| it.inner_as::<EventNotificationList>().unwrap().events.clone().unwrap());
        let changes = events.flat_map(|it| {
            it.event_fields.unwrap().remove(3).try_cast_to::<Vec<ModelChangeStructureDataType>>().unwrap()
        });
        changes.map(|change| (change.affected.to_string().replace("ns=2;s=", ""), change.verb)).collect()
    }
}

#[test]
fn new_and_removed_nodes_raise_a_model_change_but_a_new_label_does_not() {
    let mut bench = Bench::new();
    bench.monitor(event_item(ObjectId::Server, 9, ContentFilter::default()));
    bench.define(Point::new("a", "A new label", ValueType::Number));
    assert_eq!(bench.model_changes(), []);

    bench.define(Point::new("c", "", ValueType::Number));
    bench.plant.batch().remove(crate::model::PointId(0));
    assert_eq!(bench.model_changes(), [("plant".into(), 12), ("plant/c".into(), 1), ("plant/a".into(), 2)]);

    (0..501).for_each(|n| bench.define(Point::new(&format!("n{n}"), "", ValueType::Number)));
    assert_eq!(bench.model_changes(), [("plant".into(), 4)]);
    bench.hub.remove("plant", Default::default());
    assert_eq!(bench.model_changes(), [("plant".into(), 2)]);
}
