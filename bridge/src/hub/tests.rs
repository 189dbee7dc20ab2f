mod time;

use std::time::Duration;

use futures_util::FutureExt;
use jiff::{SignedDuration, Timestamp};

use super::*;
use crate::model::CommandErrorKind::*;
use crate::model::*;

const PERCENT: WriteRule = WriteRule::within(Limits::Range { min: 0.0, max: 100.0 });
const NETWORK: WriteRule = WriteRule { limits: Limits::None, only_if_named: true };
const METHODS: &[Method] = &[Method {
    name: "nudge",
    label: "",
    arguments: &[Argument {
        name: "which",
        label: "",
        value_type: ValueType::Text,
        limits: Limits::None,
        required: true,
    }],
    results: &[],
    guard: WritableName::Point { prefix: "valve/", argument: "which" },
}];

fn site(writable: &[&str]) -> (Hub, Arc<Device>, CommandQueue) {
    let hub = Hub::default();
    let rules = Rules {
        include: None,
        exclude: Globs::new(["spare/*"]).unwrap(),
        writable: Globs::new(writable.iter().copied()).unwrap(),
        timeout: Duration::from_secs(10),
        ..Rules::default()
    };
    let (device, commands) =
        hub.add("plant", Profile { model: "", methods: METHODS, events: &[], secrets: &[] }, rules);
    device.batch().set_status(Status::Online);
    (hub, device, commands)
}

fn number(name: &str) -> Point {
    Point::new(name, "", ValueType::Number)
}

fn drain(feed: &mut Feed) -> Vec<Change> {
    let batches = std::iter::from_fn(|| feed.try_next());
    batches
        .flat_map(|update| if let Update::Changed(changes) = update { changes.points.clone() } else { vec![] })
        .collect()
}

fn values(changes: &[Change]) -> Vec<Option<f64>> {
    changes.iter().map(|change| change.sample.reading.value().and_then(Value::as_number)).collect()
}

fn minutes_ago(minutes: i64) -> Option<Timestamp> {
    Some(Timestamp::now() - SignedDuration::from_mins(minutes))
}

#[test]
fn an_output_that_keeps_up_sees_every_change_and_no_repeat() {
    let (hub, device, _) = site(&[]);
    let mut feed = hub.subscribe();
    drain(&mut feed);
    let mut batch = device.batch();
    let id = batch.define(number("flow")).unwrap();
    assert_eq!(batch.define(number("spare/1")), None);
    [1.0, 1.0, 2.0, 1.0].into_iter().for_each(|value| batch.set(id, Reading::good(value)));
    drop(batch);
    let seen = drain(&mut feed);
    assert_eq!(values(&seen), [Some(1.0), Some(2.0), Some(1.0)]);
    assert_eq!(seen.iter().map(|change| change.described).collect::<Vec<_>>(), [true, false, false]);
}

#[test]
fn a_slow_output_holds_a_bounded_backlog_and_ends_on_the_newest_values() {
    let (hub, device, _) = site(&[]);
    let ids: Vec<_> = (0..3000).filter_map(|n| device.batch().define(number(&n.to_string()))).collect();
    let mut feed = hub.subscribe();
    assert_eq!(drain(&mut feed).len(), 3000, "a new feed begins with every point");
    for round in 1..=50 {
        let mut batch = device.batch();
        ids.iter().for_each(|&id| batch.set(id, Reading::good(f64::from(round))));
    }
    let seen = drain(&mut feed);
    assert!(seen.len() <= feed::BACKLOG + ids.len());
    let mut newest = vec![0.0; ids.len()];
    for (change, value) in seen.iter().zip(values(&seen)) {
        assert!(value.unwrap() > std::mem::replace(&mut newest[change.id.index()], value.unwrap()));
    }
    assert_eq!(newest, vec![50.0; ids.len()]);
}

#[test]
fn the_same_result_with_a_new_stamp_is_a_change() {
    let (hub, device, _) = site(&[]);
    let id = device.batch().define(number("result").with_cadence(Cadence::Occasional)).unwrap();
    let mut feed = hub.subscribe();
    drain(&mut feed);
    let (first, second) = (minutes_ago(-1), minutes_ago(-2));
    [first, first, second].into_iter().for_each(|stamp| device.batch().set_at(id, Reading::good(0.0), stamp));
    assert_eq!(drain(&mut feed).len(), 2);
}

#[test]
fn a_value_never_appears_with_another_type_or_under_another_unit() {
    let (_, device, _) = site(&[]);
    let quality = |id| device.table().get(id).unwrap().sample.reading.quality();
    let id = device.batch().define(number("pressure").with_unit(Unit::new("kPa"))).unwrap();
    device.batch().set(id, Reading::good("high"));
    assert_eq!(quality(id), Quality::NoValue);
    device.batch().set(id, Reading::good(900.0));
    device.batch().define(Point::new("pressure", "", ValueType::Text).with_unit(Unit::new("MPa")));
    assert_eq!(quality(id), Quality::Waiting);
    assert_eq!(device.table().get(id).unwrap().point.value_type, ValueType::Number);
}

#[test]
fn a_point_that_is_removed_stays_undefined_until_it_is_back() {
    let (_, device, _) = site(&["*"]);
    let id = device.batch().define(number("valve/1").writable(&PERCENT)).unwrap();
    device.batch().remove(id);
    assert_eq!(error(&device, set("valve/1", "5")), Unknown);
    device.batch().set_status(Status::Offline("silent".into()));
    assert_eq!(device.table().get(id).unwrap().sample.reading.quality(), Quality::Undefined);
    assert_eq!(device.batch().define(number("valve/1")), Some(id));
    assert!(!device.table().get(id).unwrap().removed);
}

fn set(point: &str, value: &str) -> Request {
    Request::Set { point: point.into(), value: Input::Loose(value.into()) }
}

fn nudge(arguments: &[(&str, &str)]) -> Request {
    let arguments = arguments.iter().map(|&(name, value)| (name.into(), Input::Loose(value.into()))).collect();
    Request::Call { method: "nudge".into(), arguments }
}

fn submit(device: &Arc<Device>, request: Request) -> impl Future<Output = CommandResult> + use<> {
    device.submit(
        request,
        Origin { channel: "test", sender: None, identity: Identity { user: None, level: Permission::Write } },
        crate::model::Validity::since(device.clock().now()),
    )
}

fn error(device: &Arc<Device>, request: Request) -> CommandErrorKind {
    submit(device, request).now_or_never().expect("refused at once").unwrap_err().kind
}

fn valves(writable: &[&str]) -> (Arc<Device>, CommandQueue) {
    let (_, device, commands) = site(writable);
    let points = [number("valve/1").writable(&PERCENT), number("valve/2").writable(&PERCENT), number("valve/state")];
    for point in points.into_iter().chain([number("port").writable(&NETWORK)]) {
        device.batch().define(point);
    }
    (device, commands)
}

#[test]
fn a_bad_command_never_reaches_the_queue() {
    let (device, mut commands) = valves(&["valve/1", "*state", "p*"]);
    let cases = [
        (set("valve/2", "5"), Denied),
        (set("valve/state", "5"), Denied),
        (set("port", "81"), Denied),
        (set("valve/9", "5"), Unknown),
        (set("valve/1", "open"), WrongType),
        (set("valve/1", "100,5"), OutOfRange),
        (nudge(&[("which", "2")]), Denied),
        (nudge(&[("which", "9")]), Unknown),
        (nudge(&[]), WrongType),
        (nudge(&[("which", "1"), ("WHICH", "2")]), WrongType),
        (nudge(&[("which", "1"), ("twice", "1")]), WrongType),
        (Request::Call { method: "reboot".into(), arguments: vec![] }, Unknown),
    ];
    for (request, kind) in cases {
        assert_eq!(error(&device, request.clone()), kind, "{request:?}");
    }
    device.batch().set_status(Status::Offline("silent".into()));
    assert_eq!(error(&device, set("valve/1", "5")), Offline);
    assert!(commands.try_recv().is_err());
}

#[test]
fn commands_keep_their_order_and_the_queue_is_bounded() {
    let (device, mut commands) = valves(&["port"]);
    let _waiting: Vec<_> = (0..commands::QUEUE_LENGTH).map(|n| submit(&device, set("port", &n.to_string()))).collect();
    assert_eq!(error(&device, set("port", "1")), Busy);
    for n in 0..commands::QUEUE_LENGTH {
        assert_eq!(commands.try_recv().unwrap().action().to_string(), format!("set port = {n}"));
    }
}

#[tokio::test(start_paused = true)]
async fn a_command_is_committed_once_and_only_while_it_is_wanted() {
    let (device, mut commands) = valves(&["valve/*"]);
    let result = submit(&device, set("valve/1", "5"));
    let command = commands.try_recv().unwrap();
    assert!(command.commit().is_ok() && command.commit().is_err());
    drop(command);
    assert_eq!(result.await.unwrap_err().kind, Unconfirmed);

    drop(submit(&device, set("valve/1", "6")));
    assert!(commands.try_recv().unwrap().commit().is_err(), "withdrawn");

    let result = submit(&device, set("valve/1", "7"));
    tokio::time::advance(Duration::from_secs(11)).await;
    assert_eq!(commands.try_recv().unwrap().commit().unwrap_err().kind, Busy);
    assert_eq!(result.await.unwrap_err().kind, Offline);
}

#[test]
fn a_checkpoint_is_complete_unless_the_feed_skipped_a_value_and_comes_after_all_that_it_covers() {
    let (hub, device, _) = site(&[]);
    let ids: Vec<_> = (0..feed::BACKLOG).filter_map(|n| device.batch().define(number(&n.to_string()))).collect();
    let mut feed = hub.subscribe();
    let mut after = |rounds: &[f64], end| {
        for &round in rounds {
            let mut batch = device.batch();
            ids.iter().for_each(|&id| batch.set(id, Reading::good(round)));
        }
        hub.checkpoint(end);
        match std::iter::from_fn(|| feed.try_next()).last() {
            Some(Update::Checkpoint(checkpoint)) => (checkpoint.ids, checkpoint.is_complete),
            other => panic!("{other:?}"),
        }
    };
    assert_eq!(after(&[], 10), (0..10, false), "the points came before the feed did");
    after(&[], 20);
    assert_eq!(after(&[1.0, 2.0], 30), (20..30, true), "it fell behind, but gave every value");
    assert_eq!(after(&[3.0, 4.0, 5.0], 40), (30..40, false));
}

#[test]
fn an_unreadable_cursor_is_logged_once_and_without_its_text() {
    let (_hub, device, _commands) = site(&[]);
    device.resume([("log".into(), r#""card 7712""#.into()), ("hours".into(), "3".into())]);
    let file = tempfile::NamedTempFile::new().unwrap();
    let logger = tracing_subscriber::fmt().without_time().with_writer(file.reopen().unwrap()).finish();
    let read =
        tracing::subscriber::with_default(logger, || ["log", "log", "hours", "absent"].map(|key| device.cursor(key)));
    assert_eq!(read, [None, None, Some(3), None]);
    let log = std::fs::read_to_string(file).unwrap();
    assert!(log.lines().count() == 1 && log.contains("\"log\"") && !log.contains("7712"), "{log}");
}
