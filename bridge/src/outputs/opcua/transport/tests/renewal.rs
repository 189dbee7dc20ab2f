use std::time::Duration;

use super::*;
use crate::outputs::opcua::harness::OTHER_KEYS;

const MINUTE: Duration = Duration::from_mins(1);

fn for_eight_minutes() -> Opening {
    Opening { lifetime: 8 * MINUTE, ..Opening::encrypted() }
}

#[test]
fn a_channel_lasts_through_its_renewals() {
    let server = TestServer::new();
    for opening in every_security() {
        let mut client = server.connect(&Opening { lifetime: 8 * MINUTE, ..opening });
        for token in [2, 3] {
            server.advance(6 * MINUTE);
            assert_eq!(client.renew(), Ok(()));
            assert_eq!(find_servers(&mut client), Ok(()));
            assert_eq!(client.received_token, token);
            assert_eq!(client.channel.deadline(), server.now().instant + 10 * MINUTE);
        }
    }
}

#[test]
fn the_old_token_serves_until_the_client_uses_the_new_one() {
    let mut client = TestServer::new().connect(&Opening::encrypted());
    client.renew().unwrap();
    for token in [1, 2] {
        client.sending_token = token;
        assert_eq!(find_servers(&mut client), Ok(()));
        assert_eq!(client.received_token, token);
    }
    client.sending_token = 1;
    assert_eq!(find_servers(&mut client), Err(StatusCode::BadSecureChannelTokenUnknown));
}

#[test]
fn a_request_may_have_chunks_on_both_sides_of_a_renewal() {
    let mut client = TestServer::new().connect(&Opening::encrypted());
    let body = request_body();
    let first = client.chunk(Message, Intermediate, &body[..10]);
    client.feed(&first).unwrap();
    client.renew().unwrap();
    let last = client.chunk(Message, Final, &body[10..]);
    client.feed(&last).unwrap();
    assert!(matches!(client.receive(), Some(Ok(ResponseMessage::FindServers(_)))));
}

#[test]
fn responses_leave_the_old_token_before_it_expires() {
    let server = TestServer::new();
    let mut client = server.connect(&for_eight_minutes());
    server.advance(6 * MINUTE);
    client.renew().unwrap();
    client.sending_token = 1;
    server.advance(MINUTE);
    assert_eq!(find_servers(&mut client), Ok(()));
    assert_eq!(client.received_token, 2);
}

#[test]
fn a_token_expires_a_quarter_after_its_lifetime() {
    let server = TestServer::new();
    for is_renewed in [false, true] {
        let mut client = server.connect(&for_eight_minutes());
        server.advance(10 * MINUTE);
        if is_renewed {
            client.renew().unwrap();
            client.sending_token = 1;
        }
        assert_eq!(find_servers(&mut client), Ok(()));
        server.advance(Duration::from_millis(1));
        assert_eq!(find_servers(&mut client), Err(StatusCode::BadSecureChannelTokenUnknown));
    }
}

#[test]
fn an_expired_channel_cannot_be_renewed() {
    let server = TestServer::new();
    let mut client = server.connect(&for_eight_minutes());
    server.advance(11 * MINUTE);
    assert_eq!(client.renew(), Err(StatusCode::BadSecureChannelTokenUnknown));
}

#[test]
fn a_renewal_cannot_change_policy_mode_or_certificate() {
    let server = TestServer::new();
    let first = Opening::encrypted;
    server.trust(&OTHER_KEYS);
    for (issued, renewed) in [
        (first(), Opening { policy: SecurityPolicy::Aes128Sha256RsaOaep, ..first() }),
        (first(), signed()),
        (first(), Opening { keys: Some(&OTHER_KEYS), ..first() }),
        (first(), Opening::PLAIN),
        (Opening::PLAIN, first()),
    ] {
        assert_eq!(server.connect(&issued).open(Renew, &renewed), Err(StatusCode::BadSecurityChecksFailed));
    }
    assert_eq!(server.connect(&first()).open(Issue, &Opening::PLAIN), Err(StatusCode::BadRequestTypeInvalid));
}

#[test]
fn a_renewal_needs_a_new_nonce() {
    let opening = Opening { nonce: Some(vec![7; 32].into()), ..Opening::encrypted() };
    assert_eq!(TestServer::new().connect(&opening).renew(), Err(StatusCode::BadNonceInvalid));
}
