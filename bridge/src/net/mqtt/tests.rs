mod fake_broker;

pub use fake_broker::FakeBroker;

use super::*;

const SECOND: Duration = Duration::from_secs(1);
const QOS_0: Delivery = Delivery { acked: false, retained: false };

/// One round trip. Gives what the connection then reports.
fn round_trip(broker: &mut FakeBroker, connection: &mut Connection) -> Vec<Incoming> {
    broker.read(connection).unwrap();
    broker.reply(connection);
    incoming(broker, connection)
}

fn incoming(broker: &FakeBroker, connection: &mut Connection) -> Vec<Incoming> {
    std::iter::from_fn(|| connection.poll_incoming(broker.now.instant).unwrap()).collect()
}

#[test]
fn an_idle_connection_pings_and_fails_20_seconds_after_an_unanswered_ping() {
    let mut broker = FakeBroker::new();
    let mut connection = broker.connect(&[]);
    let start = broker.now.instant;
    assert_eq!(connection.poll_timeout(start).unwrap(), start + 10 * SECOND);
    broker.advance(10 * SECOND);
    assert!(matches!(round_trip(&mut broker, &mut connection)[..], [Incoming::PingResp]));
    assert_eq!(connection.poll_timeout(start + 20 * SECOND).unwrap(), start + 40 * SECOND);
    assert_eq!(connection.poll_timeout(start + 39 * SECOND).unwrap(), start + 40 * SECOND);
    assert_eq!(connection.poll_transmit(), [0xc0, 0]);
    assert!(matches!(connection.poll_timeout(start + 40 * SECOND), Err(Error::Timeout(_))));
}

#[test]
fn pings_are_frequent_only_while_commands_are_expected() {
    let mut broker = FakeBroker::new();
    let mut connection = broker.connect(&[]);
    let start = broker.now.instant;
    for (timeout, interval) in [(Some(8 * SECOND), 2 * SECOND), (Some(SECOND / 100), SECOND / 4), (None, 10 * SECOND)] {
        connection.set_command_timeout(timeout);
        connection.shorten_command_timeout(Some(100 * SECOND));
        assert_eq!(connection.poll_timeout(start).unwrap(), start + interval);
    }
}

#[test]
fn a_message_is_as_old_as_the_last_ping_that_was_answered_before_it() {
    let mut broker = FakeBroker::new();
    let mut connection = broker.connect(&[]);
    broker.send("stale", b"1", false);
    broker.advance(12 * SECOND);
    broker.read(&mut connection).unwrap();
    broker.send("fresh", b"1", false);
    broker.reply(&mut connection);
    let mut ages = Vec::new();
    while let Some(incoming) = connection.poll_incoming(broker.now.instant).unwrap() {
        if let Incoming::Message(message) = incoming {
            ages.push(broker.now.since(connection.sent_since(&message, broker.now)).as_millis());
        }
    }
    assert_eq!(ages, [11_750, 0]);
}

#[test]
fn a_short_server_keep_alive_makes_pings_more_frequent() {
    let mut broker = FakeBroker::new();
    let mut connection = broker.connect(&[0x13, 0, 4]);
    assert_eq!(connection.poll_timeout(broker.now.instant).unwrap(), broker.now.instant + 2 * SECOND);
}

#[test]
fn a_full_window_is_pinged_at_once_and_its_fence_passes_with_the_answer() {
    let mut broker = FakeBroker::new();
    let mut connection = broker.connect(&[]);
    while connection.has_room() {
        connection.publish(&["a"], &[0; 1000], QOS_0).unwrap();
    }
    let fence = connection.fence();
    broker.read(&mut connection).unwrap();
    assert_eq!((broker.published.len(), broker.pings), (17, 1));
    assert!(!connection.has_passed(fence));
    connection.publish(&["a"], b"after the ping", QOS_0).unwrap();
    round_trip(&mut broker, &mut connection);
    assert!(connection.has_passed(fence) && !connection.has_passed(connection.fence()));
}

#[test]
fn publishes_over_the_receive_maximum_wait_for_pubacks_and_so_does_disconnect() {
    let mut broker = FakeBroker::new();
    let mut connection = broker.connect(&[0x21, 0, 2]);
    for topic in ["a", "b", "c"] {
        connection.publish(&[topic], b"", Delivery::ACKED).unwrap();
    }
    assert!(!connection.has_room() && !connection.disconnect(true));
    round_trip(&mut broker, &mut connection);
    assert_eq!(broker.take().len(), 2);
    assert!(connection.disconnect(true));
    assert_eq!(connection.poll_transmit(), [0x32, 6, 0, 1, b'c', 0, 3, 0, 0xe0, 1, 4]);
}

#[test]
fn a_publish_over_the_brokers_packet_size_is_not_sent_and_is_reported_as_refused() {
    let mut broker = FakeBroker::new();
    let mut connection = broker.connect(&[0x27, 0, 0, 0, 100]);
    let large = connection.publish(&["large"], &[0; 100], Delivery::ACKED).unwrap();
    let small = connection.publish(&["small"], b"1", Delivery::ACKED).unwrap();
    let acks = round_trip(&mut broker, &mut connection);
    assert_eq!(broker.take(), [("small".into(), b"1".into())]);
    assert!(matches!(acks[..], [
        Incoming::Acked { id: first, ack: Ack::LeftOut },
        Incoming::Acked { id: second, ack: Ack::Accepted },
    ] if (first, second) == (large, small)));
}

#[test]
fn at_a_broker_without_qos_1_a_pingresp_acknowledges_the_publish() {
    let mut broker = FakeBroker::new();
    let mut connection = broker.connect(&[0x24, 0, 0x25, 0]);
    connection.publish(&["a"], b"1", Delivery::RETAINED_ACKED).unwrap();
    assert!(round_trip(&mut broker, &mut connection).is_empty());
    assert_eq!((broker.published[0].pkid, broker.published[0].retain), (0, false));
    broker.advance(SECOND);
    let acks = round_trip(&mut broker, &mut connection);
    assert!(matches!(acks[..], [Incoming::PingResp, Incoming::Acked { id: 1, ack: Ack::Accepted }]));
}

#[test]
fn an_oversized_message_is_truncated_and_the_next_one_is_whole_however_the_bytes_are_split() {
    for chunk in [1, 4096, 1 << 20] {
        let mut broker = FakeBroker::new();
        let mut connection = broker.connect(&[]);
        broker.send("large", &vec![7; 200_000], false);
        broker.send("small", b"1", false);
        let mut seen = Vec::new();
        for bytes in broker.take_replies().chunks(chunk) {
            connection.receive(bytes);
            seen.extend(incoming(&broker, &mut connection));
        }
        let [Incoming::Message(large), Incoming::Message(small)] = &seen[..] else { panic!("{chunk}") };
        assert!((100_000..128 << 10).contains(&large.payload.len()));
        assert_eq!((&*large.topic, &*small.topic, &*small.payload), ("large", "small", &b"1"[..]));
    }
}

#[test]
fn a_duplicate_is_acknowledged_and_not_reported() {
    let mut broker = FakeBroker::new();
    let mut connection = broker.connect(&[]);
    for (first_byte, reported) in [(0x32, 1), (0x3a, 0)] {
        connection.receive(&[first_byte, 6, 0, 1, b'a', 0, 9, 0]);
        assert_eq!(incoming(&broker, &mut connection).len(), reported);
    }
    assert_eq!(connection.poll_transmit(), [0x40, 2, 0, 9, 0x40, 2, 0, 9]);
}

#[test]
fn anything_but_a_successful_connack_is_an_error_that_names_the_cause() {
    let cases: [(&[u8], _); 3] =
        [(&[0x20, 3, 0, 0x86, 0], "the login"), (&[0x20, 3, 0, 0x9a, 0], "the will"), (&[0xd0, 0], "cannot be read")];
    for (reply, cause) in cases {
        let mut connection = FakeBroker::new().accept();
        assert!(!connection.poll_connack(tokio::time::Instant::now()).unwrap());
        connection.receive(reply);
        assert!(
            connection.poll_connack(tokio::time::Instant::now()).unwrap_err().to_string().contains(cause),
            "{cause}"
        );
    }
}

#[test]
fn any_reason_of_a_puback_is_read() {
    for (reason, expected) in [(0x10, Ack::Accepted), (0x95, Ack::LeftOut), (0x87, Ack::Refused), (0xfe, Ack::Refused)]
    {
        let mut broker = FakeBroker::new();
        let mut connection = broker.connect(&[]);
        broker.puback = Some(reason);
        connection.publish(&["topic"], b"", Delivery::ACKED).unwrap();
        let incoming = round_trip(&mut broker, &mut connection);
        assert!(matches!(incoming[..], [Incoming::Acked { id: 1, ack }] if ack == expected), "{incoming:?}");
    }
}
