use std::sync::Arc;
use std::time::Duration;

use tracing::Dispatch;
use tracing::subscriber::NoSubscriber;

use super::*;
use crate::hub::{Profile, Rules};

/// The result of a login, and the made-up time that it took.
fn attempt(
    server: &TestServer,
    client: &mut TestClient,
    token: UserNameIdentityToken,
) -> (Result<(), StatusCode>, Duration) {
    let began = server.now().instant;
    let result = client.activate(client.activation(Some(token)));
    (result, server.now().instant - began)
}

fn log_of(work: impl FnOnce()) -> String {
    // With only one subscriber, tracing caches for all threads that another test's thread wants no log.
    let _second = Dispatch::new(NoSubscriber::default());
    let file = tempfile::NamedTempFile::new().unwrap();
    let subscriber = tracing_subscriber::fmt().with_ansi(false).with_writer(Arc::new(file.reopen().unwrap()));
    tracing::subscriber::with_default(subscriber.finish(), work);
    std::fs::read_to_string(file.path()).unwrap()
}

#[test]
fn a_password_that_cannot_be_decrypted_is_refused_just_like_a_wrong_one() {
    let server = TestServer::new();
    let mut client = server.connect(&Opening::PLAIN).with_session();
    let for_old_nonce = client.password_token("anna", PASSWORD);
    client.log_in("anna", PASSWORD).unwrap();
    let right = client.password_token("anna", PASSWORD);
    let wrong = client.password_token("anna", "wrong");
    let with_bytes = |bytes: &[u8]| UserNameIdentityToken { password: bytes.into(), ..right.clone() };
    let block = right.password.as_ref();
    let undecryptable = [
        ("an old nonce", for_old_nonce),
        ("no nonce", client.user_token("anna", PASSWORD.as_bytes())),
        ("an empty secret", client.user_token("anna", &[])),
        ("not UTF-8", client.user_token("anna", &[&[0xff], client.session_nonce.as_ref()].concat())),
        ("garbage", with_bytes(&[1; 256])),
        ("more than the modulus", with_bytes(&[0xff; 256])),
        ("a part of a block", with_bytes(&block[..100])),
        ("a block and a part", with_bytes(&[block, &[0]].concat())),
        ("too many blocks", with_bytes(&block.repeat(9))),
        ("nothing", with_bytes(&[])),
    ];
    // Seven in a row also show whether the failures are counted.
    let mut seven_attempts = |token: UserNameIdentityToken| {
        server.advance(Duration::from_secs(50));
        client.read().unwrap();
        server.advance(Duration::from_secs(50));
        client.read().unwrap();
        let mut results = Vec::new();
        let log = log_of(|| results.extend((0..7).map(|_| attempt(&server, &mut client, token.clone()))));
        (results, log.matches("a login failed").count())
    };
    let expected = seven_attempts(wrong);
    assert!(expected.0.iter().all(|(result, time)| *result == Err(StatusCode::BadUserAccessDenied) && !time.is_zero()));
    assert_eq!(expected.1, 5);
    for (case, token) in undecryptable {
        assert_eq!(seven_attempts(token), expected, "{case}");
    }
    assert_eq!(attempt(&server, &mut client, right).0, Ok(()));
}

#[test]
fn a_password_in_clear_is_taken_only_on_an_encrypted_channel() {
    let server = TestServer::new();
    let signed = Opening { mode: MessageSecurityMode::Sign, ..Opening::encrypted() };
    let refused = Err(StatusCode::BadIdentityTokenInvalid);
    for (opening, result) in [(Opening::PLAIN, refused), (signed, refused), (Opening::encrypted(), Ok(()))] {
        let mut client = server.connect(&opening).with_session();
        let token = UserNameIdentityToken {
            password: PASSWORD.as_bytes().into(),
            encryption_algorithm: UAString::null(),
            ..client.password_token("anna", PASSWORD)
        };
        assert_eq!(attempt(&server, &mut client, token).0, result);
    }
}

#[test]
fn a_password_under_the_weak_rsa_padding_is_not_decrypted() {
    let server = TestServer::new();
    let mut client = server.connect(&Opening::PLAIN).with_session();
    let encryption_algorithm = "http://www.w3.org/2001/04/xmlenc#rsa-1_5".into();
    let token = UserNameIdentityToken { encryption_algorithm, ..client.password_token("anna", PASSWORD) };
    assert_eq!(attempt(&server, &mut client, token).0, Err(StatusCode::BadIdentityTokenInvalid));
}

#[test]
fn failed_logins_slow_their_address_and_no_other() {
    let server = TestServer::new();
    let log_in = |from: &str, password| {
        let mut client = server.connect_from(from, &Opening::PLAIN).with_session();
        let token = client.password_token("anna", password);
        attempt(&server, &mut client, token)
    };
    for port in 50_000..50_006 {
        assert_eq!(log_in(&format!("192.0.2.1:{port}"), "guess").0, Err(StatusCode::BadUserAccessDenied));
    }
    assert_eq!(log_in("192.0.2.2:50000", PASSWORD), (Ok(()), Duration::ZERO));
    let (result, time) = log_in("192.0.2.1:50010", PASSWORD);
    assert!(result.is_ok() && !time.is_zero(), "{result:?} in {time:?}");
}

#[test]
fn a_nonce_serves_one_login_even_if_two_wait_at_once() {
    let mut client = TestServer::new().connect(&Opening::PLAIN).with_session();
    for _ in 0..6 {
        client.log_in("anna", "guess").unwrap_err();
    }
    let request = client.activation(Some(client.password_token("anna", PASSWORD)));
    client.send(request.clone()).unwrap();
    client.send(request).unwrap();
    assert!(matches!(client.receive(), Some(Ok(ResponseMessage::ActivateSession(_)))));
    assert_eq!(client.receive(), Some(Err(StatusCode::BadNonceInvalid)));
}

#[test]
fn the_log_has_the_address_of_a_failed_login_and_of_a_command() {
    let server = TestServer::new();
    let profile = Profile { model: "", methods: &[], events: &[], secrets: &[] };
    let _plant = server.host.hub().add("plant", profile, Rules::default());
    let mut first = server.connect_from("192.0.2.1:50001", &Opening::PLAIN).logged_in("ivan");
    let log = log_of(|| assert!(first.log_in("ivan", "a guess").is_err()));
    assert!(log.contains(r#"a login failed user="ivan" from=192.0.2.1"#) && !log.contains("a guess"), "{log}");

    let mut moved = server.connect_from("192.0.2.2:50002", &Opening::PLAIN).with_session_of(&first);
    moved.log_in("ivan", PASSWORD).unwrap();
    let nodes_to_write = Some(vec![WriteValue::value_attr(NodeId::new(2, "plant/valve"), 1.0.into())]);
    let log = log_of(|| assert!(moved.call(WriteRequest { request_header: moved.header(), nodes_to_write }).is_ok()));
    assert!(log.contains(r#"origin=opcua user "ivan" from "192.0.2.2:50002, session 1"#), "{log}");
}
