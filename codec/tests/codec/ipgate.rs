use fieldbridge_codec::{
    Decode,
    ipgate::{
        Address, Command, CommandKey, Decoder, EventFilter, Item, Kind, List, Moment, Point, Reading, Request, Retro,
        Value,
    },
};
use jiff::{Timestamp, civil::date};
use serde_json::json;

use crate::support::{EVENTS, INSTANT, TREE, Wire::Ipgate, text, windows_1251};

const AT: Address = Address::new(7, 2, 9);

fn readings(reply: &str) -> Vec<Reading> {
    let mut readings = Vec::new();
    let collect = |item: Item<'_>| {
        if let Item::Reading(reading) = item {
            readings.push(reading);
        }
    };
    Decoder::new().decode_all(reply.as_bytes(), collect).unwrap();
    readings
}

#[test]
fn readings_come_with_place_load_and_flags() {
    let expected = json!([
        {"type": "reading", "kind": "ts", "index": 0, "series": 0, "value": 1.0, "flags": "NU"},
        {"type": "reading", "kind": "ti", "index": 0, "series": 0, "value": -7.25},
        {"type": "reading", "kind": "ti", "index": 1, "series": 0, "value": "undefined"},
        {"type": "reading", "kind": "ti", "index": 2, "series": 1, "value": 8.5, "flags": "E"},
        {"type": "reading", "kind": "tii", "index": 0, "series": 0, "value": 900.0, "load": 1.5},
    ]);
    assert_eq!(Ipgate.items(INSTANT), expected);
}

#[test]
fn a_value_that_cannot_be_read_keeps_its_place() {
    let reply =
        r#"{"ti":[{"v":""},{},null,"3",{"v":"1,2,3"},{"v":[1]},{"v":"1","v":"2"},{"v":"1","f":["E"]},{"v":"4"}]}"#;
    assert_eq!(Ipgate.column("value", reply), json!([null, null, null, null, null, null, null, null, 4.0]));
    assert_eq!(Ipgate.column("index", reply)[8], 8);
}

#[test]
fn only_0_and_1_are_states_of_a_signal() {
    let states = [0.0, 1.0, 2.0, 0.5].map(|number| Value::Number(number).signal());
    assert_eq!(states, [Some(false), Some(true), None, None]);
}

#[test]
fn flags_are_read_in_any_order_and_case() {
    let reply = r#"{"ti":[{"v":"1","f":"4321unzmre"},{"f":" M 1","v":"1"},{"v":"1","f":"Q"},{"v":"1","f":""}]}"#;
    assert_eq!(Ipgate.column("flags", reply), json!(["ERMZNU1234", "M1", "?", null]));
}

#[test]
fn quirk_split_list() {
    let reply = r#"{"ti":[{"v":"1"}],[{"v":"2"}] , [{"v":"3"}],"ts":[{"v":"0"}]}"#;
    assert_eq!(Ipgate.column("index", reply), json!([0, 1, 2, 0]));
    assert_eq!(Ipgate.error(r#"{"ok":"1",[]}"#), "at byte 10: expected a key in quotes");
}

#[test]
fn quirk_lost_opening_quote() {
    let reply = r#"{"ti":[{"v":2,5"},{"v": -3","f":"E"},{"v":No"},{"v":2,"f":"E"},{"v":2.5}]}"#;
    assert_eq!(Ipgate.column("value", reply), json!([2.5, -3.0, "undefined", 2.0, 2.5]));
    assert_eq!(Ipgate.error(r#"{"ti":[{"v":2,5}]}"#), "at byte 12: expected a value");
}

#[test]
fn quirk_raw_control_character_and_half_a_surrogate_pair() {
    assert_eq!(Ipgate.column("name", "{\"items\":[{\"id\":1,\"n\":\"a\tb\\ud83d\"}]}")[0], "a\tb\u{fffd}");
}

#[test]
fn quirk_text_that_is_not_escaped() {
    let texts = [
        r#"ПС "Луг" В-1"#,
        r#""Луг""#,
        r#"""#,
        r#""А", "Б": резерв"#,
        r#"a","b"#,
        r#"a","#,
        r#"a"}b"#,
        r#"a"}"#,
        r#"a"},b"#,
        r#"10\0,4 \u12"#,
        r#"ввод\"#,
        r#"C:\new "x"\"#,
        "a\0\n\u{1}b",
    ];
    for text in texts {
        let tree = format!(r#"{{"items":[{{"n":"{text}","id":1}},{{"id":2,"n":"{text}"}},{{"id":3,"n":"z"}}]}}"#);
        assert_eq!(Ipgate.column("name", &tree), json!([text, text, "z", null]), "{text}");
        assert_eq!(Ipgate.column("id", &tree), json!([1, 2, 3, null]), "{text}");
        let event = format!(r##"{{"imp":1,"adr":"#TC1:2:3","n":"{text}","t":"{text}","st":"{text}"}}"##);
        let events = format!(r#"{{"events":[{event},{event}]}}"#);
        for key in ["name", "kind", "state"] {
            assert_eq!(Ipgate.column(key, &events), json!([text, text]), "{text}");
        }
        for reply in [windows_1251(&events), events.into_bytes(), tree.into_bytes()] {
            for size in 1..40 {
                Ipgate.reads_the_same(&reply.chunks(size).collect::<Vec<_>>());
            }
        }
    }
    assert_eq!(Ipgate.column("name", r#"{"items":[{"n":"a"},{"n":"b","id":1}]}"#)[0], r#"a"},{"n":"b"#);
    assert_eq!(Ipgate.column("kind", r#"{"events":[{"n":"a","t":"b","t":"c"}]}"#), json!(["c"]));
    assert!(Ipgate.error(r#"{"ti":[{"v":"1"2"},{"v":"3"}]}"#).contains("expected"), "a value is never guessed");
}

#[test]
fn only_1_is_ok() {
    for ok in [r#""0""#, "0", "false", "null", r#""""#, "[1]"] {
        assert_eq!(Ipgate.items(format!(r#"{{"ok":{ok}}}"#)), json!([{"type": "not_ok"}]), "{ok}");
    }
}

#[test]
fn quirk_trailing_nul() {
    assert_eq!(Ipgate.items("{\"ok\":1}\r\n\0"), json!([{"type": "ok"}]));
}

#[test]
fn windows_1251_holds_for_the_rest_of_a_reply() {
    let reply = windows_1251(r#"{"items":[{"n":"Цех","id":1},{"n":"Т°","id":2}]}"#);
    assert_eq!(Ipgate.column("name", reply), json!(["Цех", "Т°", null]));
}

#[test]
fn half_a_character_at_the_end_of_a_text_does_not_change_the_encoding() {
    let names = |start: &str| {
        let head = format!(r#"{{"items":[{{"n":"{start}"#);
        Ipgate.column("name", [head.as_bytes(), b"\xd0", r#"","id":1},{"n":"Ввод","id":2}]}"#.as_bytes()].concat())
    };
    assert_eq!(names("Цех"), json!(["Цех\u{fffd}", "Ввод", null]));
    assert_eq!(names("Ц")[1], "Ввод");
    let reply = windows_1251(r#"{"items":[{"n":"Т°С","id":1}]}"#);
    assert_eq!(Ipgate.column("name", reply), json!(["Т°С", null]));
}

#[test]
fn events_have_their_time_and_point() {
    let first = json!({"type": "event", "time": "2025-02-03T04:05:06.789", "importance": 2, "point": "ts/7.2.9",
        "address": "#TC7:2:9", "name": "Ввод 2", "kind": "Ключ", "state": "Откл"});
    assert_eq!(Ipgate.items(EVENTS)[0], first);
    for (letters, point) in [("#TT", json!("ti/7.2.9")), ("#TI", json!("tii/7.2.9")), ("#XX", json!(null))] {
        assert_eq!(Ipgate.column("point", EVENTS.replace("#TC", letters)), json!([point, null]));
    }
    assert_eq!(Ipgate.column("time", EVENTS.replace("03.02", "30.02")), json!([null, null]));
}

#[test]
fn a_page_follows_its_nodes() {
    let expected = json!([
        {"type": "node", "id": 3, "name": "Щит"},
        {"type": "node", "id": 12, "name": "Цех"},
        {"type": "page", "total": 300, "last_id": 12},
    ]);
    assert_eq!(Ipgate.items(TREE), expected);
    assert!(Ipgate.error(TREE.replace(":3}", ":3.5}")).contains("node's id"));
}

#[test]
fn the_test_reply_tells_the_gates_time() {
    let reply = r#"{"id":"me","ok":"1","new":{"error":[1]},"serverTime":"03.02.2025 4:05:06"}"#;
    let expected =
        json!([{"type": "id", "id": "me"}, {"type": "ok"}, {"type": "server_time", "time": "2025-02-03T04:05:06"}]);
    assert_eq!(Ipgate.items(reply), expected);
}

#[test]
fn an_empty_list_differs_from_an_absent_one() {
    let mut decoder = Decoder::new();
    decoder.decode_all(br#"{"events":[]}"#, |_| {}).unwrap();
    assert_eq!((decoder.count(List::Events), decoder.count(List::Nodes)), (Some(0), None));
}

#[test]
fn error_texts_are_classified() {
    for (message, refusal) in [
        ("Query too long", "query_too_long"),
        ("Server is disconnected", "unavailable"),
        ("Events not supported by server", "events_unsupported"),
        ("ERROR: events archive is too large", "archive_too_large"),
        ("ERROR: too many TII in query", "too_many_points"),
        ("ERROR: command event was added", "applied_without_event"),
        ("error:Incorrect Hash ", "wrong_key"),
        ("ERROR: step missing or invalid", "bad_request"),
        ("out of paper", "other"),
    ] {
        assert_eq!(Ipgate.column("refusal", json!({"error": message}).to_string()), json!([refusal]));
    }
    assert!(Ipgate.error(r#"{"error":{"code":1}}"#).contains("an error's text"));
}

#[test]
fn retro_samples_are_taken_only_in_the_shape_that_was_asked_for() {
    let at = |minute| date(2025, 2, 3).at(4, minute, 0, 0);
    let (one, two) = (Retro::new(&[AT], at(0), at(1), 60).unwrap(), Retro::new(&[AT, AT], at(0), at(1), 60).unwrap());
    let request = r#"{"query":"retro","start":"03.02.2025 04:00","end":"03.02.2025 04:01","step":60,"ti":["7.2.9"]}"#;
    assert_eq!(text(one.request().encode()), request);
    assert_eq!(one.times().collect::<Vec<_>>(), [at(0), at(1)]);

    let series = |retro: &Retro, shape: &str| {
        let readings = readings(&format!(r#"{{"ti":{}}}"#, shape.replace('x', r#"{"v":"1"}"#)));
        retro.series(&readings).map(|series| series.len())
    };
    assert_eq!(
        ["[[x,x]]", "[[x],[x]]", "[x,x]", "[[x]]"].map(|shape| series(&one, shape)),
        [Some(1), Some(1), Some(1), None]
    );
    assert_eq!(series(&two, "[[x,x],[x,x]]"), None, "a square may be transposed");
    let two = Retro::new(&[AT, AT], at(0), at(2), 60).unwrap();
    assert_eq!(["[[x,x,x],[x,x,x]]", "[x,x,x],[x,x,x]"].map(|shape| series(&two, shape)), [Some(2); 2]);
    assert_eq!(["[[x,x],[x,x,x,x]]", "[[],[x,x,x],[x,x,x]]", "[x,x,x,x,x,x]"].map(|it| series(&two, it)), [None; 3]);
    let by_moment = readings(r#"{"ti":[[{"v":1},{"v":2}],[{"v":3},{"v":4}],[{"v":5},{"v":6}]]}"#);
    let numbers: Vec<_> = two.by_point(&by_moment).unwrap().concat().iter().flat_map(|it| it.value.number()).collect();
    assert_eq!(numbers, [1.0, 3.0, 5.0, 2.0, 4.0, 6.0]);

    assert!(Retro::new(&[AT; 6], at(0), at(1), 60).is_err());
    assert!(Retro::new(&[AT], at(0), at(1), 0).is_err());
    assert!(Retro::new(&[AT], at(1), at(0), 60).is_err());
    assert!(Retro::new(&[AT], at(0), at(50), 3).is_err());
}

#[test]
fn queries_are_spelt_as_the_gate_wants_them() {
    let filter = EventFilter::default().importance(8).unwrap().types(3).unwrap().signal(AT);
    let start = Moment::Ago { days: 2, hours: 0, minutes: 5 };
    for (request, expected) in [
        (Request::test().with_id("a\"b"), r#""test","id":"a\"b""#),
        (Request::instant(&[AT], &[], &[AT, AT]).unwrap(), r#""instant","ts":["7.2.9"],"tii":["7.2.9","7.2.9"]"#),
        (Request::events_latest(2000).unwrap(), r#""events-latest","quantity":2000"#),
        (
            Request::events_archive(start, Moment::NOW, filter).unwrap(),
            r#""events-archive","start":"T-2.T.T T:T-5","end":"T.T.T T:T","imp":8,"type":3,"addr":"7.2.9""#,
        ),
        (Request::channels(), r#""tms-ch""#),
        (Request::rtus(7), r#""tms-rtu","ch":7"#),
        (Request::objects(Kind::Tii, 7, 2, Some(256)), r#""tms-tii","ch":7,"rtu":2,"from":256"#),
    ] {
        assert_eq!(text(request.encode()), format!(r#"{{"query":{expected}}}"#));
    }
    assert!(Request::events_latest(2001).is_err());
    assert!(Request::instant(&[Address::new(0, 0, 1); 1001], &[], &[]).is_err());
}

#[test]
fn packing_fills_a_request_to_the_byte() {
    let points: Vec<_> = (0..900)
        .map(|n| Point { kind: Kind::ALL[n as usize / 4 % 3], address: Address::new(n % 11, 1, n * 7) })
        .collect();
    let pack = |count, limit| Request::pack_instant(points.iter().copied().take(count), limit);
    for count in [1, 2, 5, 9, 600] {
        let size = pack(count, usize::MAX).unwrap().0.encode().len();
        assert_eq!(pack(900, size).unwrap().1, count);
        assert_eq!(pack(900, size - 1).map_or(0, |(_, packed)| packed), count - 1);
    }
    assert!(pack(900, usize::MAX).unwrap().0.encode().len() <= 8192);
    assert_eq!(Request::pack_instant([Point { kind: Kind::Ti, address: AT }; 1001], 8192).unwrap().1, 1000);
}

#[test]
fn commands_are_signed_as_in_the_published_test_vector() {
    let (key, now) = (CommandKey::new("abcd1234"), Timestamp::from_millisecond(1_360_920_815_204).unwrap());
    let signature =
        r#""hash":"e6a7df550b70670de5cc6e96ba61ed69bbf60f31d7f0184ab498026210dc8aba","timestamp":1360920815204"#;
    for (command, expected) in [
        (Command::SetTs(AT, true), r#""set-ts","ts":"7.2.9","value":1"#),
        (Command::SwitchTs(AT), r#""switch-ts","ts":"7.2.9""#),
        (Command::AckTs(AT), r#""ack-ts","ts":"7.2.9""#),
        (Command::SetTi(AT, -2.5e-7), r#""set-ti","ti":"7.2.9","value":-0.00000025"#),
    ] {
        let request = command.sign(&key, now).unwrap();
        assert_eq!(text(request.encode()), format!(r#"{{"query":{expected},{signature}}}"#));
        let logged = format!("{key:?} {request:?}");
        assert!(!logged.contains("abcd") && !logged.contains("e6a7"));
    }
    assert!(Command::SetTi(AT, f64::NAN).sign(&key, now).is_err());
}
