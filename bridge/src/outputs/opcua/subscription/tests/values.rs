use super::*;
use crate::hub::Status;
use crate::model::{Flags, Quality, Unit, Value};

fn filtered(
    name: &str,
    trigger: DataChangeTrigger,
    kind: DeadbandType,
    deadband_value: f64,
) -> MonitoredItemCreateRequest {
    let mut item = value_item(name, 9);
    let filter = DataChangeFilter { trigger, deadband_type: kind as u32, deadband_value };
    item.requested_parameters.filter = ExtensionObject::from_message(filter);
    item
}

#[test]
fn a_full_queue_marks_the_value_after_the_gap_unless_it_holds_one() {
    for (size, discard_oldest, expected) in [
        (3, true, &["a=3!", "a=4", "a=5"][..]),
        (3, false, &["a=0", "a=1", "a=5!"]),
        (1, true, &["a=5"]),
        (0, false, &["a=5"]),
    ] {
        let mut bench = Bench::new();
        let mut item = value_item("a", size);
        item.requested_parameters.discard_oldest = discard_oldest;
        bench.monitor(item);
        (1..=5).for_each(|value| bench.set("a", value.into()));
        assert_eq!(bench.next(), expected);
    }
}

#[test]
fn a_shortened_queue_still_ends_on_the_current_value() {
    let mut bench = Bench::new();
    let monitored_item_id = bench.monitor(value_item("a", 9));
    (1..=3).for_each(|value| bench.set("a", value.into()));
    let requested_parameters =
        MonitoringParameters { discard_oldest: false, ..value_item("a", 2).requested_parameters };
    let items_to_modify = Some(vec![MonitoredItemModifyRequest { monitored_item_id, requested_parameters }]);
    let request =
        ModifyMonitoredItemsRequest { subscription_id: bench.subscription, items_to_modify, ..Default::default() };
    bench.engine.modify_items(SESSION, request, bench.now).unwrap();
    assert_eq!(bench.next(), ["a=0", "a=3!"]);
}

#[test]
fn a_new_item_never_goes_back_to_a_change_that_waited_in_the_feed() {
    let mut bench = Bench::new();
    (1..=3).for_each(|value| bench.set_unseen("a", Reading::good(f64::from(value))));
    bench.monitor(value_item("a", 9));
    bench.follow_feed();
    assert_eq!(bench.next(), ["a=3"]);
}

#[test]
fn a_deadband_counts_from_the_last_reported_value_and_lets_a_status_through() {
    let mut bench = Bench::new();
    bench.monitor(filtered("a", DataChangeTrigger::StatusValue, DeadbandType::Absolute, 2.0));
    bench.monitor(filtered("b", DataChangeTrigger::Status, DeadbandType::None, 0.0));
    for name in ["a", "b"] {
        (1..=5).for_each(|value| bench.set(name, value.into()));
        bench.set_unseen(name, Reading::new(Some(4.0.into()), Quality::Blocked));
    }
    bench.follow_feed();
    assert_eq!(bench.next(), ["a=0", "a=3", "a=4", "b=0", "b=4"]);
}

#[test]
fn a_deadband_that_cannot_work_is_refused() {
    let mut bench = Bench::new();
    bench.define(Point::new("text", "", ValueType::Text));
    for (name, kind, value, status) in [
        ("text", DeadbandType::Absolute, 1.0, StatusCode::BadFilterNotAllowed),
        ("a", DeadbandType::Absolute, f64::NAN, StatusCode::BadDeadbandFilterInvalid),
        ("a", DeadbandType::Absolute, -1.0, StatusCode::BadDeadbandFilterInvalid),
        ("a", DeadbandType::Percent, 1.0, StatusCode::BadDeadbandFilterInvalid),
    ] {
        assert_eq!(
            bench.create(vec![filtered(name, DataChangeTrigger::StatusValue, kind, value)])[0].status_code,
            status
        );
    }
}

#[test]
fn an_index_range_reports_only_changes_within_it() {
    let mut bench = Bench::new();
    bench.define(Point::new("text", "", ValueType::Text));
    let mut item = value_item("text", 9);
    item.item_to_monitor.index_range = NumericRange::Range(1, 2);
    bench.monitor(item);
    for text in ["дом", "том", "тон", "т"] {
        bench.set_unseen("text", Reading::good(Value::from(text)));
    }
    bench.follow_feed();
    assert_eq!(bench.next(), ["t=BadWaitingForInitialData", "t=ом", "t=он", "t=BadIndexRangeNoData"]);
}

#[test]
fn a_new_unit_sets_semantics_changed_once_even_if_its_sample_is_discarded() {
    let mut bench = Bench::new();
    bench.monitor(value_item("a", 1));
    bench.define(Point::new("a", "A new label", ValueType::Number));
    assert_eq!(bench.next(), ["a=0"]);
    bench.define(Point::new("a", "", ValueType::Number).with_unit(Unit::new("MPa")));
    bench.set("a", 1.0);
    assert_eq!(bench.next(), ["a=1*"]);
    bench.set("a", 2.0);
    assert_eq!(bench.next(), ["a=2"]);
}

#[test]
fn flags_are_a_property_that_reports_their_changes_alone() {
    let mut bench = Bench::new();
    bench.define(Point::new("a", "", ValueType::Number).with_flags());
    assert_eq!(bench.create(vec![value_item("b#flags", 9)])[0].status_code, StatusCode::BadNodeIdUnknown);
    bench.monitor(value_item("a#flags", 9));
    for reading in [Reading::good(1.0), Reading::good(2.0), Reading::bad(Quality::DeviceFailure)] {
        let letters = if reading.value().is_some() { "M" } else { "E" };
        bench.set_unseen("a", reading.with_flags(Flags::new(letters)));
    }
    bench.plant.batch().set_status(Status::Offline("silent".into()));
    bench.follow_feed();
    assert_eq!(bench.next(), ["a=", "a=M", "a=E", "a=BadNoCommunication"]);
}

#[test]
fn a_sampling_item_reports_when_it_is_triggered_and_a_disabled_one_forgets() {
    let mut bench = Bench::new();
    let [trigger, linked] = ["a", "b"].map(|name| bench.monitor(value_item(name, 9)));
    bench.set_mode(linked, MonitoringMode::Sampling);
    assert_eq!(bench.next(), ["a=0"]);
    let links_to_add = Some(vec![linked, 99]);
    let subscription_id = bench.subscription;
    let request =
        SetTriggeringRequest { subscription_id, triggering_item_id: trigger, links_to_add, ..Default::default() };
    let results = bench.engine.set_triggering(SESSION, request).unwrap().add_results.unwrap();
    assert_eq!(results, [StatusCode::Good, StatusCode::BadMonitoredItemIdInvalid]);
    bench.set("b", 1.0);
    assert_eq!(bench.next(), KEEP_ALIVE);
    bench.set("a", 1.0);
    assert_eq!(bench.next(), ["a=1", "b=0", "b=1"]);

    bench.set("b", 2.0);
    bench.set_mode(linked, MonitoringMode::Disabled);
    bench.set("b", 3.0);
    bench.set("a", 2.0);
    assert_eq!(bench.next(), ["a=2"]);
    bench.set_mode(linked, MonitoringMode::Reporting);
    assert_eq!(bench.next(), ["b=3"]);
}

#[test]
fn items_outlive_their_device() {
    let mut bench = Bench::new();
    bench.monitor(value_item("a", 9));
    bench.hub.remove("plant", Default::default());
    bench.follow_feed();
    bench.plant = add_device(&bench.hub, "plant").0;
    bench.plant.batch().define(Point::new("a", "", ValueType::Number));
    bench.set("a", 1.0);
    assert_eq!(bench.next(), ["a=0", "a=BadNodeIdUnknown", "a=1"]);
}

#[test]
fn the_servers_clock_is_sampled_at_the_interval_that_was_asked() {
    let mut bench = Bench::new();
    let mut item = value_item("t", 9);
    item.item_to_monitor.node_id = VariableId::Server_ServerStatus_CurrentTime.into();
    item.requested_parameters.sampling_interval = 1000.0;
    bench.monitor(item);
    bench.wait(35);
    assert_eq!(bench.next().len(), 4);
}
