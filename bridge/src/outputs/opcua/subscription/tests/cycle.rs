//! The numbers in the names are those of the rows of the state table in Part 4, 5.14.1.2.

use super::*;
use crate::outputs::opcua::subscription::cycle::Timing;

impl Bench {
    /// How many cycles the next message takes, its sequence number, and how many notifications it has.
    fn timed(&mut self) -> (u32, u32, usize) {
        let (cycles, response) = self.publish_after(&[]);
        (cycles, response.notification_message.sequence_number, describe(&response.notification_message).len())
    }

    fn enable(&mut self, publishing_enabled: bool) {
        let subscription_ids = Some(vec![self.subscription]);
        let request = SetPublishingModeRequest { publishing_enabled, subscription_ids, ..Default::default() };
        self.engine.set_publishing_mode(self.session, request).unwrap();
    }
}

#[test]
fn rows_7_9_15_16_the_first_cycle_sends_a_keep_alive_and_then_every_third() {
    let mut bench = Bench::new();
    assert_eq!([bench.timed(), bench.timed(), bench.timed()], [(1, 1, 0), (3, 1, 0), (3, 1, 0)]);
}

#[test]
fn rows_4_6_13_14_notifications_wait_for_the_timer_and_restart_the_keep_alive() {
    let mut bench = Bench::new();
    bench.monitor(value_item("a", 1));
    assert_eq!(bench.timed(), (1, 1, 1));
    bench.wait(1);
    bench.set("a", 1.0);
    assert_eq!([bench.timed(), bench.timed()], [(1, 2, 1), (3, 3, 0)]);
}

#[test]
fn rows_8_10_11_12_17_a_late_subscription_answers_at_once() {
    let mut bench = Bench::new();
    bench.wait(2);
    assert_eq!(bench.timed(), (0, 1, 0));
    bench.wait(3);
    bench.monitor(value_item("a", 1));
    assert_eq!(bench.timed(), (0, 1, 1), "what came after the keep-alive was due goes in its place");
}

#[test]
fn row_5_more_notifications_go_without_the_timer() {
    let mut bench = Bench::new();
    bench.create(vec![value_item("a", 1); 1001]);
    assert!(bench.publish_after(&[]).1.more_notifications);
    assert_eq!([bench.timed(), bench.timed()], [(0, 2, 1), (3, 3, 0)]);
}

#[test]
fn row_18_a_modification_takes_effect_within_the_new_interval() {
    let mut bench = Bench::new();
    bench.create(vec![value_item("a", 1); 3]);
    for (interval, expected) in [(500.0, (1, 1, 2)), (500.0, (0, 2, 1)), (500.0, (5, 3, 0)), (100.0, (1, 3, 0))] {
        let request = ModifySubscriptionRequest {
            subscription_id: bench.subscription,
            requested_publishing_interval: interval,
            requested_max_keep_alive_count: 1,
            max_notifications_per_publish: 2,
            ..Default::default()
        };
        bench.engine.modify(SESSION, &request, bench.now).unwrap();
        assert_eq!(bench.timed(), expected);
    }
}

#[test]
fn row_19_with_publishing_disabled_only_keep_alives_go() {
    let mut bench = Bench::new();
    bench.monitor(value_item("a", 1));
    bench.enable(false);
    assert_eq!([bench.timed(), bench.timed()], [(1, 1, 0), (3, 1, 0)]);
    bench.enable(true);
    assert_eq!(bench.timed(), (1, 1, 1));
}

#[test]
fn rows_20_21_a_message_can_be_republished_until_it_is_acknowledged() {
    let mut bench = Bench::new();
    bench.monitor(value_item("a", 1));
    assert_eq!(bench.publish_after(&[]).1.available_sequence_numbers.unwrap(), [1]);
    assert_eq!(bench.republish(1).unwrap(), ["a=0"]);
    let response = bench.publish_after(&[1, 1]).1;
    assert_eq!(response.results.unwrap(), [StatusCode::Good, StatusCode::BadSequenceNumberUnknown]);
    assert_eq!(response.available_sequence_numbers.unwrap(), [0; 0]);
    assert_eq!(bench.republish(1), Err(StatusCode::BadMessageNotAvailable));
}

#[test]
fn rows_25_26_deleting_the_last_subscription_answers_the_waiting_requests() {
    let mut bench = Bench::new();
    bench.send_publish(&[], None);
    let request = DeleteSubscriptionsRequest { subscription_ids: Some(vec![bench.subscription]), ..Default::default() };
    for (session, status) in [(SessionId(2), StatusCode::BadSubscriptionIdInvalid), (SESSION, StatusCode::Good)] {
        assert_eq!(bench.poll(), None);
        assert_eq!(bench.engine.delete(session, request.clone()).unwrap().results.unwrap(), [status]);
    }
    assert_eq!(bench.poll(), Some(Err(StatusCode::BadNoSubscription)));
}

#[test]
fn row_27_the_whole_lifetime_counts_from_the_last_message_or_service() {
    let mut bench = Bench::new();
    for _ in 0..50 {
        assert_eq!(bench.next(), KEEP_ALIVE);
    }
    bench.wait(99);
    assert_eq!(bench.next(), KEEP_ALIVE);
    bench.wait(99);
    bench.enable(true);
    bench.wait(99);
    assert_eq!(bench.next(), KEEP_ALIVE);
    bench.wait(100);
    assert_eq!(bench.next(), ["BadTimeout"]);
    bench.send_publish(&[], None);
    assert_eq!(bench.poll(), Some(Err(StatusCode::BadNoSubscription)));
}

#[test]
fn a_pause_of_the_process_counts_as_one_cycle() {
    let mut bench = Bench::new();
    bench.now = bench.now + Duration::from_hours(1);
    bench.wait(2);
    assert_eq!(bench.next(), KEEP_ALIVE);
}

#[test]
fn the_higher_priority_goes_first_and_equal_ones_take_turns() {
    let mut bench = Bench::new();
    let mut ids = vec![bench.subscription];
    bench.create(vec![value_item("a", 1); 1001]);
    for priority in [0, 9] {
        ids.push(bench.subscribe(3, 100, priority));
        bench.create(vec![value_item("a", 1); 1001]);
    }
    let order: Vec<_> = (0..6).map(|_| bench.publish_after(&[]).1.subscription_id).collect();
    assert_eq!(order, [2, 2, 0, 1, 0, 1].map(|place| ids[place]));
}

#[test]
fn a_request_is_failed_when_it_is_too_old_one_too_many_cancelled_or_its_session_ends() {
    let mut bench = Bench::new();
    bench.send_publish(&[], Some(bench.now.instant + CYCLE / 2));
    bench.wait(1);
    assert_eq!([bench.poll(), bench.poll()], [Some(Err(StatusCode::BadTimeout)), None]);
    bench.next();

    (0..=limits::PUBLISH_REQUESTS).for_each(|_| bench.send_publish(&[], None));
    assert_eq!([bench.poll(), bench.poll()], [Some(Err(StatusCode::BadTooManyPublishRequests)), None]);
    assert_eq!([1, 0].map(|handle| bench.engine.cancel(SESSION, handle)), [0, limits::PUBLISH_REQUESTS]);
    assert!(from_fn(|| bench.poll()).all(|response| response == Err(StatusCode::BadRequestCancelledByClient)));

    bench.send_publish(&[], None);
    bench.engine.end_session(SESSION, true);
    assert_eq!(bench.poll(), Some(Err(StatusCode::BadSessionClosed)));
}

#[test]
fn faults_do_not_pile_up_for_a_client_that_does_not_read() {
    let mut bench = Bench::new();
    (0..2 * limits::PUBLISH_REQUESTS).for_each(|_| bench.send_publish(&[], None));
    assert_eq!(bench.engine.publish(SESSION, 0, Default::default(), None), Err(StatusCode::BadTooManyPublishRequests));
}

#[test]
fn any_timing_is_revised_to_one_that_keeps_the_session() {
    let revise = |interval, keep_alive, lifetime| {
        let timing = Timing::revise(interval, keep_alive, lifetime, Duration::from_mins(1));
        (timing.interval.as_millis(), timing.max_keep_alive_count, timing.lifetime_count)
    };
    assert_eq!([f64::NAN, -1.0, 0.0].map(|interval| revise(interval, 0, 0)), [(100, 10, 30); 3]);
    assert_eq!(revise(100.0, 3000, 10_000), (100, 300, 10_000));
    assert_eq!(revise(f64::INFINITY, u32::MAX, u32::MAX), (30_000, 1, 120));
}
