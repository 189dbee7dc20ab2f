use super::*;
use crate::model::Value;
use crate::outputs::opcua::subscription::budget::{Account, Share};

impl Bench {
    fn usage(&self) -> (usize, usize) {
        (self.engine.usage.items(), self.engine.usage.bytes())
    }

    /// Stands for a great many items of the newest subscription.
    fn account(&mut self) -> &mut Account {
        &mut self.engine.by_id.get_mut(&self.subscription).unwrap().items.account
    }
}

#[test]
fn a_session_that_does_not_publish_keeps_its_newest_values_and_its_events() {
    let mut bench = Bench::new();
    bench.define(Point::new("text", "", ValueType::Text));
    bench.create(vec![value_item("text", 1000); 10]);
    bench.monitor(event_item(id("plant"), 9, ContentFilter::default()));
    for n in 0..200 {
        bench.set_unseen("text", Reading::good(Value::from(format!("{n:>50000}"))));
        bench.follow_feed();
    }
    assert!((40 << 20..limits::QUEUED_BYTES_OF_SESSION).contains(&bench.usage().1));
    (1..=3).for_each(|litres| bench.spill(litres));
    let all: Vec<_> = from_fn(|| Some(bench.next()).filter(|it| !it.is_empty())).flatten().collect();
    let count = |end| all.iter().filter(|it| it.ends_with(end)).count();
    assert_eq!([count(" 199"), count("!")], [10, 10]);
    assert_eq!(Vec::from_iter(all.iter().filter(|it| it.len() == 1)), ["1", "2", "3"]);
    assert!(bench.usage().1 < limits::QUEUED_BYTES_OF_SESSION * 5 / 8, "unacknowledged messages give way");
}

#[test]
fn all_is_given_back_when_items_and_subscriptions_go() {
    let mut bench = Bench::new();
    let ids = [bench.monitor(value_item("a", 9)), bench.monitor(event_item(id("plant"), 9, ContentFilter::default()))];
    bench.engine.by_id.get_mut(&bench.subscription).unwrap().items.link(ids[0], ids[1]).unwrap();
    bench.set("a", 1.0);
    bench.spill(1);
    assert!(bench.usage().1 > 0);
    let monitored_item_ids = Some(ids.into());
    let request =
        DeleteMonitoredItemsRequest { subscription_id: bench.subscription, monitored_item_ids, ..Default::default() };
    bench.engine.delete_items(SESSION, request).unwrap();
    assert!(bench.usage() == (0, 0) && bench.engine.index.of_device("plant").is_none());

    bench.monitor(value_item("a", 9));
    bench.next();
    bench.engine.end_session(SESSION, true);
    assert!(bench.usage() == (0, 0) && bench.engine.index.of_device("plant").is_none());
}

#[test]
fn items_beyond_a_budget_are_refused_unless_an_absent_client_can_give_way() {
    let mut bench = Bench::new();
    let first = bench.subscription;
    let create = |bench: &mut Bench| bench.create(vec![value_item("a", 1)])[0].status_code;
    for session in 2..=(limits::ITEMS / limits::ITEMS_OF_SESSION) as u32 + 1 {
        bench.account().add_items(limits::ITEMS_OF_SESSION - 1).unwrap();
        assert_eq!([create(&mut bench), create(&mut bench)], [StatusCode::Good, StatusCode::BadTooManyMonitoredItems]);
        bench.activate(SessionId(session), Some("ivan"));
        bench.subscribe(3, 100, 0);
    }
    assert_eq!(create(&mut bench), StatusCode::BadTooManyMonitoredItems);
    bench.engine.disconnect(1);
    assert_eq!(create(&mut bench), StatusCode::Good);
    assert!(!bench.engine.by_id.contains_key(&first));
}

#[test]
fn greedy_sessions_leave_each_other_session_its_reserve() {
    let mut bench = Bench::new();
    bench.account().add_bytes(limits::QUEUED_BYTES);
    assert_eq!(bench.create(vec![value_item("a", 1)])[0].status_code, StatusCode::BadOutOfMemory);
    bench.activate(SessionId(2), Some("ivan"));
    bench.subscribe(3, 100, 0);
    assert!(bench.account().has_room(Share::Values));
    bench.account().add_bytes(limits::RESERVED_BYTES_OF_SESSION);
    assert!(!bench.account().has_room(Share::Events));
}
