mod renewal;

use opcua::core::ResponseMessage;
use opcua::core::comms::message_chunk::MessageChunkType::{CloseSecureChannel, Message};
use opcua::core::comms::message_chunk::MessageIsFinalType::{Final, FinalError, Intermediate};
use opcua::crypto::SecurityPolicy;
use opcua::types::SecurityTokenRequestType::{Issue, Renew};
use opcua::types::{FindServersRequest, MessageSecurityMode, NodeId, RegisterNodesRequest, StatusCode};

use crate::outputs::opcua::discovery::POLICIES;
use crate::outputs::opcua::harness::{LISTEN, Opening, TestClient, TestServer};
use crate::outputs::opcua::limits;

fn every_security() -> Vec<Opening> {
    let modes = [MessageSecurityMode::Sign, MessageSecurityMode::SignAndEncrypt];
    let secure =
        POLICIES.into_iter().flat_map(|policy| modes.map(|mode| Opening { policy, mode, ..Opening::encrypted() }));
    secure.chain([Opening::PLAIN]).collect()
}

fn signed() -> Opening {
    Opening { mode: MessageSecurityMode::Sign, ..Opening::encrypted() }
}

/// Whether the channel serves.
fn find_servers(client: &mut TestClient) -> Result<(), StatusCode> {
    client.call(FindServersRequest::default()).map(drop)
}

fn request_body() -> Vec<u8> {
    TestClient::encode(FindServersRequest::default())
}

fn request_chunk(client: &mut TestClient) -> Vec<u8> {
    client.chunk(Message, Final, &request_body())
}

/// The response has the same 50 kB as the request.
fn echo(client: &mut TestClient) -> Result<(), StatusCode> {
    let nodes = Some(Vec::from_iter((0..500).map(|number| NodeId::new(2, format!("{number:0100}")))));
    let request = RegisterNodesRequest { request_header: client.header(), nodes_to_register: nodes.clone() };
    let ResponseMessage::RegisterNodes(response) = client.call(request)? else { panic!() };
    assert_eq!(response.registered_node_ids, nodes);
    Ok(())
}

#[test]
fn a_channel_opens_only_with_sound_security() {
    let server = TestServer::new();
    for (request_type, opening, status) in [
        (Renew, Opening::encrypted(), StatusCode::BadRequestTypeInvalid),
        (Issue, Opening { nonce: Some(vec![7; 31].into()), ..signed() }, StatusCode::BadNonceInvalid),
        (Issue, Opening { policy: SecurityPolicy::Basic128Rsa15, ..signed() }, StatusCode::BadSecurityPolicyRejected),
        (Issue, Opening { mode: MessageSecurityMode::Sign, ..Opening::PLAIN }, StatusCode::BadSecurityModeRejected),
    ] {
        let mut client = server.accept(LISTEN);
        client.hello("", 8192, 0).unwrap();
        assert_eq!(client.open(request_type, &opening), Err(status));
    }
}

#[test]
fn the_handshake_keeps_its_order() {
    let server = TestServer::new();
    assert_eq!(server.accept(LISTEN).open(Issue, &Opening::PLAIN), Err(StatusCode::BadTcpMessageTypeInvalid));
    assert_eq!(server.connect(&Opening::PLAIN).hello("", 8192, 0), Err(StatusCode::BadTcpMessageTypeInvalid));
    let mut client = server.accept(LISTEN);
    client.hello("", 8192, 0).unwrap();
    assert_eq!(client.channel.deadline(), server.now().instant + limits::HANDSHAKE_TIMEOUT);
    assert_eq!(find_servers(&mut client), Err(StatusCode::BadTcpSecureChannelUnknown));

    let mut client = server.connect(&Opening::encrypted());
    let close = client.chunk(CloseSecureChannel, Final, &[]);
    assert_eq!(client.feed(&close), Err(StatusCode::Good));
}

#[test]
fn a_replayed_skipped_or_changed_chunk_ends_the_channel() {
    let server = TestServer::new();
    for opening in [signed(), Opening::encrypted()] {
        let mut client = server.connect(&opening);
        let replayed = request_chunk(&mut client);
        assert_eq!(client.feed(&replayed), Ok(()));
        assert_eq!(client.feed(&replayed), Err(StatusCode::BadSecurityChecksFailed));

        let mut client = server.connect(&opening);
        let _skipped = request_chunk(&mut client);
        assert_eq!(find_servers(&mut client), Err(StatusCode::BadSecurityChecksFailed));

        let mut client = server.connect(&opening);
        let mut changed = request_chunk(&mut client);
        changed[40] ^= 1;
        assert_eq!(client.feed(&changed), Err(StatusCode::BadSecurityChecksFailed));
        assert_eq!(server.connect(&opening).feed(&replayed), Err(StatusCode::BadTcpSecureChannelUnknown));
    }
}

#[test]
fn a_chunk_of_any_wrong_length_is_refused() {
    let server = TestServer::new();
    for opening in [signed(), Opening::encrypted()] {
        let mut client = server.connect(&opening);
        let chunk = request_chunk(&mut client);
        for length in 8..chunk.len() {
            let cut = [&chunk[..4], &(length as u32).to_le_bytes(), &chunk[8..length]].concat();
            assert!(client.feed(&cut).is_err_and(|status| status.is_bad()), "{length}");
        }
    }
}

/// The library panics on this one.
#[test]
fn a_signed_chunk_with_more_padding_than_bytes_is_refused() {
    let mut client = TestServer::new().connect(&Opening::encrypted());
    let headers = &request_chunk(&mut client)[..16];
    let mut plain = [b"MSGF", &64u32.to_le_bytes(), &headers[8..], &[0xff; 48]].concat();
    let mut chunk = [0; 128];
    let length = client.tokens[1].symmetric_sign_and_encrypt(&mut plain, 0..32, 16..64, &mut chunk).unwrap();
    assert_eq!(client.feed(&chunk[..length]), Err(StatusCode::BadSecurityChecksFailed));
}

#[test]
fn sequence_numbers_wrap_around() {
    let mut client = TestServer::new().accept(LISTEN);
    client.sequence_number = u32::MAX - 1000;
    client.hello("", 8192, 0).unwrap();
    client.open(Issue, &Opening::PLAIN).unwrap();
    client.sequence_number = 0;
    assert_eq!(find_servers(&mut client), Ok(()));
    client.sequence_number = 0;
    assert_eq!(find_servers(&mut client), Err(StatusCode::BadSecurityChecksFailed));
}

#[test]
fn an_aborted_request_is_dropped_and_an_unfinished_one_cannot_be_passed() {
    let mut client = TestServer::new().connect(&Opening::encrypted());
    let begun = client.chunk(Message, Intermediate, &request_body());
    let abort = client.chunk(Message, FinalError, &[0; 8]);
    client.feed(&[begun, abort].concat()).unwrap();
    assert_eq!(client.receive(), None);
    assert_eq!(client.channel.unread_bytes(), 0);
    assert_eq!(find_servers(&mut client), Ok(()));

    let begun = client.chunk(Message, Intermediate, &request_body());
    client.feed(&begun).unwrap();
    assert_eq!(find_servers(&mut client), Err(StatusCode::BadSequenceNumberInvalid));
}

#[test]
fn only_a_login_allows_large_requests() {
    let server = TestServer::new();
    let mut stranger = server.connect(&Opening::PLAIN).with_session();
    stranger.log_in("anna", "wrong").unwrap_err();
    let user = server.connect(&Opening::PLAIN).logged_in("anna");
    for (mut client, limit) in [(stranger, limits::MESSAGE_BYTES_BEFORE_LOGIN), (user, limits::MESSAGE_BYTES)] {
        assert_eq!(client.send_body(&vec![0; limit]), Ok(()));
        assert_eq!(client.receive(), Some(Err(StatusCode::BadServiceUnsupported)));
        assert_eq!(client.send_body(&vec![0; limit + 1]), Err(StatusCode::BadTcpMessageTooLarge));
    }
}

#[test]
fn a_large_chunk_is_refused_by_its_header() {
    let header = [*b"MSGF", (limits::CHUNK_BYTES as u32 + 1).to_le_bytes()].concat();
    assert_eq!(TestServer::new().connect(&Opening::PLAIN).feed(&header), Err(StatusCode::BadTcpMessageTooLarge));
}

#[test]
fn the_smallest_buffers_carry_long_messages() {
    let server = TestServer::new();
    assert_eq!(server.accept(LISTEN).hello("", 8191, 0), Err(StatusCode::BadTcpNotEnoughResources));
    for opening in every_security() {
        opening.keys.inspect(|keys| server.trust(keys));
        let mut client = server.accept(LISTEN);
        client.hello("", 8192, 0).unwrap();
        client.open(Issue, &opening).unwrap();
        let mut client = client.logged_in("anna");
        assert_eq!(echo(&mut client), Ok(()));
        assert!((8100..=8192).contains(&client.largest_chunk), "{}", client.largest_chunk);
    }
}

#[test]
fn a_response_that_the_client_cannot_take_becomes_a_fault() {
    let mut client = TestServer::new().accept(LISTEN);
    client.hello("", 8192, 30_000).unwrap();
    client.open(Issue, &Opening::PLAIN).unwrap();
    let mut client = client.logged_in("anna");
    assert_eq!(echo(&mut client), Err(StatusCode::BadResponseTooLarge));
    assert_eq!(client.read(), Ok(()));
}
