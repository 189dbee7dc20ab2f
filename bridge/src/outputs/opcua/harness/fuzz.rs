//! The `opcua` fuzz target: all that a client can send before a login.

use std::rc::Rc;

use opcua::core::ResponseMessage;
use opcua::types::{BinaryEncodable, ContextOwned, StatusCode};

use super::{Host, LISTEN, Opening, TestClient, TestServer};
use crate::outputs::opcua::discovery::Discovery;

/// Separates requests.
const NEXT: &[u8] = b"NEXT";
/// Stands for the session's token, which the fuzzer could never guess.
const TOKEN: &[u8] = b"TOKEN";

thread_local!(static HOST: Rc<Host> = Host::new());

/// Sends `input` as a connection's bytes if it starts like a Hello, and else as request bodies in a new session.
///
/// Panics if anything is served that needs a login. Gives the status of each response, and then that of a disconnection.
pub fn run(input: &[u8]) -> Vec<StatusCode> {
    let server = TestServer::on(HOST.with(Rc::clone), Discovery::new("server", LISTEN, None, true));
    let (mut client, sent) = if input.starts_with(b"H") {
        let mut client = server.accept(LISTEN);
        let sent = input.chunks(1 + input.len() % 64).try_for_each(|piece| client.feed(piece));
        (client, sent)
    } else {
        let mut client = server.connect(&Opening::PLAIN).with_session();
        let token = client.session.encode_to_vec(&ContextOwned::default().context());
        let send = |body| client.send_body(&split(body, TOKEN).join(&token[..]));
        let sent = split(input, NEXT).into_iter().try_for_each(send);
        (client, sent)
    };
    let mut statuses = check_responses(&mut client);
    statuses.extend(sent.err());
    statuses
}

fn check_responses(client: &mut TestClient) -> Vec<StatusCode> {
    let check = |response| match response {
        Ok(
            ResponseMessage::OpenSecureChannel(_)
            | ResponseMessage::GetEndpoints(_)
            | ResponseMessage::FindServers(_)
            | ResponseMessage::CreateSession(_)
            | ResponseMessage::CloseSession(_),
        ) => StatusCode::Good,
        Ok(response) => panic!("served with no login: {response:?}"),
        Err(status) => status,
    };
    std::iter::from_fn(|| client.receive()).map(check).collect()
}

fn split<'a>(mut bytes: &'a [u8], mark: &[u8]) -> Vec<&'a [u8]> {
    let mut pieces = Vec::new();
    while let Some(at) = bytes.windows(mark.len()).position(|window| window == mark) {
        pieces.push(&bytes[..at]);
        bytes = &bytes[at + mark.len()..];
    }
    pieces.push(bytes);
    pieces
}

#[test]
fn the_seeds_reach_what_they_are_for() {
    const GOOD: StatusCode = StatusCode::Good;
    let seeds: [(_, &[_]); _] = [
        ("anonymous", &[StatusCode::BadIdentityTokenInvalid, StatusCode::BadSessionNotActivated, GOOD]),
        ("call", &[StatusCode::BadSessionNotActivated]),
        ("certificate", &[StatusCode::BadSecurityChecksFailed]),
        ("chunks", &[GOOD; 3]),
        ("clear-password", &[StatusCode::BadIdentityTokenInvalid]),
        ("discovery", &[GOOD; 4]),
        ("encrypted-password", &[StatusCode::BadUserAccessDenied]),
        ("event-item", &[StatusCode::BadSessionNotActivated]),
        ("session", &[GOOD; 2]),
    ];
    for (name, statuses) in seeds {
        let seed = std::fs::read(format!("{}/../fuzz/seeds/opcua/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
        assert_eq!(run(&seed), statuses, "{name}");
    }
}
