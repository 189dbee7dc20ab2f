use std::rc::Rc;
use std::time::Duration;

use opcua::core::ResponseMessage;
use opcua::types::*;

use crate::hub::{PendingCommand, Profile, Rules, Status};
use crate::model::{Globs, Permission, Point, ValueType, WriteRule};
use crate::outputs::opcua::harness::{OTHER_KEYS, Opening, PASSWORD, TestClient, TestServer, users};
use crate::outputs::opcua::limits;

const MILLISECOND: Duration = Duration::from_millis(1);
const ENDED: Result<(), StatusCode> = Err(StatusCode::BadSessionIdInvalid);
const NOT_ITS_CHANNEL: Result<(), StatusCode> = Err(StatusCode::BadSecureChannelIdInvalid);

fn user(server: &Rc<TestServer>, name: &str) -> TestClient {
    server.connect(&Opening::PLAIN).logged_in(name)
}

fn close(client: &mut TestClient) -> Result<(), StatusCode> {
    client.call(CloseSessionRequest { request_header: client.header(), delete_subscriptions: true }).map(drop)
}

fn cancel(client: &mut TestClient, request_handle: u32) -> u32 {
    let request = CancelRequest { request_header: client.header(), request_handle };
    let Ok(ResponseMessage::Cancel(response)) = client.call(request) else { panic!() };
    response.cancel_count
}

/// Sends a Write with the handle 7 to a new device, and gives the command that waits there.
fn write(server: &TestServer, client: &mut TestClient, device: &str) -> PendingCommand {
    let _context = server.host.runtime.enter();
    let rules = Rules { writable: Globs::new(["*"]).unwrap(), timeout: Duration::from_hours(1), ..Rules::default() };
    let profile = Profile { model: "", methods: &[], events: &[], secrets: &[] };
    let (added, mut commands) = server.host.hub().add(device, profile, rules);
    added.batch().define(Point::new("valve", "", ValueType::Number).writable(&WriteRule::ANY)).unwrap();
    added.batch().set_status(Status::Online);
    let request_header = RequestHeader { request_handle: 7, ..client.header() };
    let value = WriteValue::value_attr(NodeId::new(2, format!("{device}/valve")), 1.0.into());
    client.send(WriteRequest { request_header, nodes_to_write: Some(vec![value]) }).unwrap();
    let command = futures_util::FutureExt::now_or_never(commands.recv()).flatten().unwrap();
    assert_eq!(command.check_sendable(), Ok(()));
    command
}

fn is_withdrawn(server: &TestServer, command: &PendingCommand) -> bool {
    let _context = server.host.runtime.enter();
    command.check_sendable().is_err()
}

#[test]
fn a_session_lasts_as_long_as_was_asked_up_to_an_hour() {
    let server = TestServer::new();
    for (requested_session_timeout, seconds) in
        [(1.0, 1), (5000.0, 5), (3.6e6, 3600), (f64::INFINITY, 3600), (0.0, 60), (-1.0, 60), (f64::NAN, 60)]
    {
        let timeout = Duration::from_secs(seconds);
        let mut client = server.connect(&Opening::PLAIN);
        let created = client.create(CreateSessionRequest { requested_session_timeout, ..client.creation() }).unwrap();
        assert_eq!(created.revised_session_timeout, timeout.as_millis() as f64);
        client.log_in("anna", PASSWORD).unwrap();
        for (silence, result) in [(timeout, Ok(())), (timeout, Ok(())), (timeout + MILLISECOND, ENDED)] {
            server.advance(silence);
            client.renew().unwrap();
            assert_eq!(client.read(), result, "{timeout:?}");
        }
    }
}

#[test]
fn refused_requests_do_not_keep_a_session_alive() {
    let server = TestServer::new();
    let mut owner = user(&server, "anna");
    let mut intruder = server.connect(&Opening::PLAIN).with_session_of(&owner);
    let mut stranger = server.connect(&Opening::PLAIN).with_session();
    server.advance(Duration::from_secs(59));
    assert_eq!(intruder.read(), NOT_ITS_CHANNEL);
    assert_eq!(stranger.read(), Err(StatusCode::BadSessionNotActivated));
    server.advance(Duration::from_secs(2));
    assert_eq!(owner.read(), ENDED);
    assert_eq!(stranger.log_in("anna", PASSWORD), ENDED);
}

#[test]
fn only_its_own_channel_may_first_activate_or_close_a_session() {
    let server = TestServer::new();
    let mut owner = server.connect(&Opening::encrypted()).with_session();
    let mut other = server.connect(&Opening::encrypted()).with_session_of(&owner);
    assert_eq!(other.log_in("anna", PASSWORD), NOT_ITS_CHANNEL);
    assert_eq!(owner.log_in("anna", PASSWORD), Ok(()));
    assert_eq!(close(&mut other), NOT_ITS_CHANNEL);
    assert_eq!(close(&mut owner), Ok(()));
    assert_eq!(owner.read(), ENDED);
}

#[test]
fn a_session_moves_to_a_new_channel_and_leaves_the_old_one() {
    let server = TestServer::new();
    for opening in [Opening::PLAIN, Opening::encrypted()] {
        let mut first = server.connect(&opening).logged_in("anna");
        let mut second = server.connect(&opening).with_session_of(&first);
        assert_eq!(second.read(), NOT_ITS_CHANNEL);
        second.log_in("anna", PASSWORD).unwrap();
        assert_eq!(second.read(), Ok(()));
        assert_eq!(first.read(), NOT_ITS_CHANNEL);

        let mut after_a_cut = server.connect(&opening).with_session_of(&second);
        drop(second);
        server.advance(Duration::from_mins(1));
        after_a_cut.log_in("anna", PASSWORD).unwrap();
        assert_eq!(after_a_cut.read(), Ok(()));
    }
}

#[test]
fn a_session_moves_only_with_its_certificate_its_security_and_its_user() {
    let server = TestServer::new();
    server.users.replace(crate::access::Settings { anonymous: Some(Permission::Read), ..users() });
    let mut owner = server.connect(&Opening::encrypted()).logged_in("anna");
    for opening in [
        Opening { keys: Some(&OTHER_KEYS), ..Opening::encrypted() },
        Opening { mode: MessageSecurityMode::Sign, ..Opening::encrypted() },
        Opening::PLAIN,
    ] {
        let mut other = server.connect(&opening).with_session_of(&owner);
        assert_eq!(other.log_in("anna", PASSWORD), Err(StatusCode::BadSecurityChecksFailed));
    }
    let mut other = server.connect(&Opening::encrypted()).with_session_of(&owner);
    assert_eq!(other.log_in("ivan", PASSWORD), Err(StatusCode::BadUserAccessDenied));
    assert_eq!(other.activate(other.activation(None)), Err(StatusCode::BadUserAccessDenied));
    assert_eq!(owner.read(), Ok(()));
    assert_eq!(owner.log_in("ivan", PASSWORD), Ok(()), "on its own channel the user may change");
}

#[test]
fn a_full_table_gives_up_only_sessions_that_nobody_uses() {
    let server = TestServer::new();
    server.users.replace(crate::access::Settings { anonymous: Some(Permission::Read), ..users() });
    let activated = || {
        let mut client = server.connect(&Opening::PLAIN).with_session();
        client.activate(client.activation(None)).unwrap();
        client
    };
    let mut clients = Vec::from_iter((1..limits::SESSIONS).map(|_| activated()));
    let mut cut_off = server.connect(&Opening::PLAIN).with_session_of(&clients.remove(0));
    let mut never_activated = server.connect(&Opening::PLAIN).with_session();

    clients.push(activated());
    assert_eq!(never_activated.read(), ENDED);
    assert_eq!(cut_off.read(), NOT_ITS_CHANNEL);

    let mut refused = server.connect(&Opening::encrypted());
    let request = CreateSessionRequest { client_nonce: vec![1].into(), ..refused.creation() };
    assert_eq!(refused.create(request), Err(StatusCode::BadNonceInvalid));
    assert_eq!(cut_off.read(), NOT_ITS_CHANNEL, "a refused request displaces nothing");

    clients.push(activated());
    assert_eq!(cut_off.read(), ENDED);
    assert_eq!(cut_off.create(cut_off.creation()), Err(StatusCode::BadTooManySessions));
    assert!(clients.iter_mut().all(|client| client.read().is_ok()));
}

#[test]
fn a_flood_of_sessions_displaces_its_own() {
    let server = TestServer::new();
    let mut logging_in = server.connect(&Opening::PLAIN).with_session();
    let mut flood = server.connect(&Opening::PLAIN);
    for _ in 0..limits::SESSIONS + 10 {
        flood.create(flood.creation()).unwrap();
    }
    assert_eq!(logging_in.log_in("anna", PASSWORD), Ok(()));
}

#[test]
fn a_reload_ends_the_sessions_of_changed_users_at_once() {
    let server = TestServer::new();
    let mut anna = user(&server, "anna");
    let mut ivan = user(&server, "ivan");
    let mut settings = users();
    settings.users.get_mut("anna").unwrap().level = Permission::Read;
    server.users.replace(settings);
    assert_eq!(anna.read(), ENDED);
    assert_eq!(anna.log_in("anna", PASSWORD), ENDED);
    assert_eq!(ivan.read(), Ok(()));
    assert_eq!(user(&server, "anna").read(), Ok(()));
}

#[test]
fn a_move_to_a_new_channel_withdraws_the_commands_of_the_old_one() {
    let server = TestServer::new();
    let mut first = server.connect(&Opening::PLAIN).logged_in("anna");
    let command = write(&server, &mut first, "plant");
    server.connect(&Opening::PLAIN).with_session_of(&first).log_in("anna", PASSWORD).unwrap();
    assert!(is_withdrawn(&server, &command));
}

#[test]
fn cancel_withdraws_only_the_sessions_own_request_with_that_handle() {
    let server = TestServer::new();
    let mut client = user(&server, "anna");
    let command = write(&server, &mut client, "plant");
    assert_eq!(cancel(&mut client, 8), 0);
    assert_eq!(cancel(&mut user(&server, "anna"), 7), 0);
    assert!(!is_withdrawn(&server, &command));
    assert_eq!(cancel(&mut client, 7), 1);
    assert!(is_withdrawn(&server, &command));
    assert_eq!(cancel(&mut client, 7), 0);
}

#[test]
fn cancel_answers_a_waiting_publish_request() {
    let mut client = user(&TestServer::new(), "anna");
    client.subscribe();
    let request_header = RequestHeader { request_handle: 7, ..client.header() };
    client.send(PublishRequest { request_header, subscription_acknowledgements: None }).unwrap();
    assert_eq!(client.receive(), None);
    assert_eq!(cancel(&mut client, 7), 1);
    assert_eq!(client.receive(), Some(Err(StatusCode::BadRequestCancelledByClient)));
}

#[test]
fn the_end_of_a_session_withdraws_its_commands() {
    let server = TestServer::new();
    let mut client = user(&server, "anna");
    let command = write(&server, &mut client, "closed");
    close(&mut client).unwrap();
    assert!(is_withdrawn(&server, &command));

    let mut client = server.connect(&Opening::PLAIN);
    client.create(CreateSessionRequest { requested_session_timeout: 1000.0, ..client.creation() }).unwrap();
    client.log_in("anna", PASSWORD).unwrap();
    let command = write(&server, &mut client, "timed-out");
    server.advance(1000 * MILLISECOND);
    assert!(!is_withdrawn(&server, &command));
    server.advance(MILLISECOND);
    assert!(is_withdrawn(&server, &command));

    let mut client = user(&server, "anna");
    let command = write(&server, &mut client, "revoked");
    server.users.replace(crate::access::Settings::default());
    server.advance(MILLISECOND);
    assert!(is_withdrawn(&server, &command));
}
