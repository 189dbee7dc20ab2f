//! What a client gets after its connection has ended.

use super::*;

impl Bench {
    /// Has `a=1` and the event 7 in message 2, which the client may not have received.
    fn cut_off() -> Self {
        let mut bench = Self::new();
        bench.create(vec![value_item("a", 9), event_item(id("plant"), 9, ContentFilter::default())]);
        bench.next();
        bench.set("a", 1.0);
        bench.spill(7);
        assert_eq!(describe(&bench.publish_after(&[1]).1.notification_message), ["a=1", "7"]);
        bench.engine.disconnect(bench.channel);
        bench
    }

    fn transfer(&mut self, send_initial_values: bool) -> Result<Vec<u32>, StatusCode> {
        let subscription_ids = Some(vec![self.subscription]);
        let request = TransferSubscriptionsRequest { subscription_ids, send_initial_values, ..Default::default() };
        let result = self.engine.transfer(self.session, request, self.now).unwrap().results.unwrap().remove(0);
        result.available_sequence_numbers.ok_or(result.status_code)
    }

    fn in_three_seconds(&mut self) -> Vec<String> {
        (0..10).flat_map(|_| self.next()).collect()
    }
}

#[test]
fn a_client_that_republishes_gets_everything_once() {
    let mut bench = Bench::cut_off();
    bench.set("a", 2.0);
    bench.spill(8);
    bench.wait(10);
    bench.activate(SESSION, Some("anna"));
    assert_eq!(bench.republish(2).unwrap(), ["a=1", "7"]);
    assert_eq!(bench.in_three_seconds(), ["a=2", "8"]);
}

#[test]
fn an_event_turns_late_in_the_queue_and_before_it_is_republished() {
    let mut bench = Bench::cut_off();
    bench.spill(8);
    bench.wait(51);
    bench.activate(SESSION, Some("anna"));
    assert_eq!(bench.republish(2).unwrap(), ["a=1", "7 late"]);
    assert_eq!(bench.next(), ["8 late"]);
}

#[test]
fn a_client_that_does_not_republish_still_gets_the_value_and_the_event_as_late() {
    let mut bench = Bench::cut_off();
    bench.spill(8);
    bench.activate(SESSION, Some("anna"));
    assert_eq!(bench.in_three_seconds(), ["a=1", "7 late", "8"]);
    bench.publish_after(&[3]);
    bench.activate(SESSION, Some("anna"));
    assert_eq!(bench.in_three_seconds(), KEEP_ALIVE, "a second cut does not bring them again");
}

#[test]
fn an_acknowledgement_on_the_new_connection_settles_a_message() {
    let mut bench = Bench::cut_off();
    bench.activate(SESSION, Some("anna"));
    bench.publish_after(&[2]);
    assert_eq!(bench.in_three_seconds(), KEEP_ALIVE);
}

#[test]
fn asking_for_a_later_message_settles_one_unless_it_followed_a_keep_alive() {
    let mut bench = Bench::cut_off();
    bench.activate(SESSION, Some("anna"));
    assert_eq!(bench.republish(3), Err(StatusCode::BadMessageNotAvailable));
    assert_eq!(bench.in_three_seconds(), KEEP_ALIVE);
    bench.spill(8);
    bench.publish_after(&[2]);
    bench.activate(SESSION, Some("anna"));
    assert_eq!(bench.republish(4), Err(StatusCode::BadMessageNotAvailable));
    assert_eq!(bench.in_three_seconds(), ["8 late"]);
}

#[test]
fn no_message_goes_to_a_request_of_the_old_channel() {
    let mut bench = Bench::new();
    bench.monitor(value_item("a", 1));
    bench.send_publish(&[], None);
    bench.activate(SESSION, Some("anna"));
    assert_eq!(bench.next(), ["a=0"]);
    bench.channel -= 1;
    assert_eq!(bench.poll(), Some(Err(StatusCode::BadSecureChannelClosed)));
}

#[test]
fn a_subscription_outlives_its_session_and_moves_only_to_its_user() {
    let mut bench = Bench::cut_off();
    bench.engine.end_session(SESSION, false);
    bench.wait(99);
    for (session, user) in [(2, Some("ivan")), (3, None)] {
        bench.activate(SessionId(session), user);
        assert_eq!(bench.transfer(true), Err(StatusCode::BadUserAccessDenied));
        assert_eq!(bench.republish(2), Err(StatusCode::BadSubscriptionIdInvalid));
    }
    bench.activate(SessionId(4), Some("anna"));
    assert_eq!(bench.transfer(true), Ok(vec![2]));
    assert_eq!(bench.republish(2).unwrap(), ["a=1", "7 late"]);
    assert_eq!(bench.next(), ["a=1"]);
}

#[test]
fn the_old_session_is_told_of_a_transfer() {
    let mut bench = Bench::new();
    bench.send_publish(&[], None);
    bench.activate(SessionId(2), Some("anna"));
    assert_eq!(bench.transfer(false), Ok(vec![]));
    bench.channel -= 1;
    assert_eq!(describe(&bench.poll().unwrap().unwrap().notification_message), ["GoodSubscriptionTransferred"]);
}

#[test]
fn an_anonymous_subscription_is_not_taken_from_a_client_that_is_connected() {
    let mut bench = Bench::new();
    bench.activate(SESSION, None);
    bench.activate(SessionId(2), None);
    assert_eq!(bench.transfer(false), Err(StatusCode::BadUserAccessDenied));
    bench.engine.disconnect(bench.channel - 1);
    assert_eq!(bench.transfer(false), Ok(vec![]));
}

#[test]
fn a_user_that_a_reload_removes_gets_nothing_more() {
    let mut bench = Bench::new();
    bench.monitor(value_item("a", 1));
    bench.wait(1);
    bench.users.replace(access::Settings::default());
    bench.send_publish(&[], None);
    assert_eq!(bench.poll(), None);
    bench.wait(1);
    assert!(bench.engine.by_id.is_empty());
}
