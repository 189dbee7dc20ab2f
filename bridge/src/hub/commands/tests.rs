use jiff::SignedDuration;
use tokio::time::sleep;

use super::*;
use crate::hub::{Profile, Rules, Status};
use crate::model::{Clock, Globs, Identity};

const SECOND: Duration = Duration::from_secs(1);
const METHODS: &[Method] =
    &[Method { name: "test", label: "", arguments: &[], results: &[], guard: WritableName::OwnName }];

fn door() -> (Arc<Device>, CommandQueue) {
    let writable = Globs::new(["*"]).unwrap();
    let rules = Rules { writable, timeout: 10 * SECOND, ..Rules::default() };
    let profile = Profile { model: "", methods: METHODS, events: &[], secrets: &[] };
    let (device, commands) = Hub::with_clock(Clock::made_up("2027-01-01T00:00Z")).add("door", profile, rules);
    device.batch().set_status(Status::Online);
    (device, commands)
}

fn origin() -> Origin {
    Origin { channel: "test", sender: None, identity: Identity { user: None, level: Permission::Write } }
}

fn call(device: &Arc<Device>, validity: Validity) -> impl Future<Output = CommandResult> + use<> {
    device.submit(Request::Call { method: "test".into(), arguments: Vec::new() }, origin(), validity)
}

#[tokio::test(start_paused = true)]
async fn the_waits_before_and_in_the_queue_add_up_and_a_stale_command_is_busy_even_if_offline() {
    let (device, mut commands) = door();
    let validity = Validity::since(device.clock().now());
    sleep(6 * SECOND).await;
    let _result = call(&device, validity.clone());
    sleep(6 * SECOND).await;
    assert_eq!(commands.try_recv().unwrap().commit().unwrap_err().kind, Busy);
    device.batch().set_status(Status::Offline("silent".into()));
    assert_eq!(call(&device, validity).await.unwrap_err().kind, Busy);
}

#[tokio::test(start_paused = true)]
async fn setting_the_clock_back_does_not_extend_an_expiry() {
    let (device, mut commands) = door();
    let now = device.clock().now();
    let _result = call(&device, Validity { expires: Some((now + 2 * SECOND).wall), ..Validity::since(now) });
    let command = commands.try_recv().unwrap();
    device.clock().step(SignedDuration::from_hours(-1));
    sleep(SECOND).await;
    assert!(command.check_sendable().is_ok());
    sleep(2 * SECOND).await;
    assert_eq!(command.commit().unwrap_err().kind, Busy);
}

#[tokio::test(start_paused = true)]
async fn a_queued_command_is_not_sent_once_its_sender_has_hung_up() {
    let (device, mut commands) = door();
    let validity = Validity::since(device.clock().now());
    let _result = call(&device, validity.clone());
    validity.hung_up.cancel();
    assert_eq!(commands.try_recv().unwrap().commit().unwrap_err().kind, Busy);
}

#[tokio::test(start_paused = true)]
async fn only_a_result_with_an_outcome_goes_stale() {
    let (device, mut commands) = door();
    for (field, wait, error) in [("outcome", 5, None), ("outcome", 6, Some(Unconfirmed)), ("count", 60, None)] {
        let result = call(&device, Validity::since(device.clock().now()));
        commands.try_recv().unwrap().answer(Ok(vec![(field, "pass".into())]));
        sleep(wait * SECOND).await;
        assert_eq!(result.await.err().map(|error| error.kind), error);
    }
}

#[tokio::test(start_paused = true)]
async fn a_flood_of_refusals_is_counted_in_full_and_logged_only_in_part() {
    let (device, _commands) = door();
    assert!(device.may_log_refusal());
    let _results: Vec<_> =
        (0..QUEUE_LENGTH + 500).map(|_| call(&device, Validity::since(device.clock().now()))).collect();
    assert_eq!(device.stats().commands["busy"], 500);
    assert!(!device.may_log_refusal());
    sleep(61 * SECOND).await;
    assert!(device.may_log_refusal());
}

#[tokio::test(start_paused = true)]
async fn unanswered_commands_are_summed_up_for_each_period_of_the_log() {
    let (device, _commands) = door();
    for total in [500, 1000] {
        (0..500).for_each(|_| device.refuse_unanswered("test", &origin()));
        assert_eq!(device.stats().recent_unanswered, 500);
        sleep(61 * SECOND).await;
        assert_eq!(device.stats().unanswered_commands, total);
    }
}
