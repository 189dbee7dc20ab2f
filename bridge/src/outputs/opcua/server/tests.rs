//! What a client must show before it is served.

mod endpoints;
mod passwords;

use opcua::core::{RequestMessage, ResponseMessage};
use opcua::crypto::{create_signature_data, verify_signature_data};
use opcua::types::*;

use crate::access;
use crate::model::Permission;
use crate::outputs::opcua::discovery::Discovery;
use crate::outputs::opcua::harness::*;

/// Every service but those of discovery, of the channel, and those that begin or end a session.
fn services(header: &RequestHeader) -> Vec<RequestMessage> {
    macro_rules! requests {
        ($($request:ident)*) => { vec![$($request { request_header: header.clone(), ..Default::default() }.into()),*] };
    }
    requests!(
        CancelRequest AddNodesRequest AddReferencesRequest DeleteNodesRequest DeleteReferencesRequest
        BrowseRequest BrowseNextRequest TranslateBrowsePathsToNodeIdsRequest RegisterNodesRequest UnregisterNodesRequest
        QueryFirstRequest QueryNextRequest ReadRequest HistoryReadRequest WriteRequest HistoryUpdateRequest CallRequest
        CreateMonitoredItemsRequest ModifyMonitoredItemsRequest SetMonitoringModeRequest SetTriggeringRequest
        DeleteMonitoredItemsRequest CreateSubscriptionRequest ModifySubscriptionRequest SetPublishingModeRequest
        PublishRequest RepublishRequest TransferSubscriptionsRequest DeleteSubscriptionsRequest
    )
}

#[track_caller]
fn assert_serves_only_discovery(client: &mut TestClient, status: StatusCode) {
    for request in services(&client.header()) {
        assert_eq!(client.call(request.clone()), Err(status), "{request:?}");
    }
    assert!(client.call(GetEndpointsRequest::default()).is_ok());
    assert!(client.call(FindServersRequest::default()).is_ok());
}

fn transfer(client: &mut TestClient, subscription: u32) -> StatusCode {
    let request = TransferSubscriptionsRequest {
        request_header: client.header(),
        subscription_ids: Some(vec![subscription]),
        send_initial_values: false,
    };
    let Ok(ResponseMessage::TransferSubscriptions(response)) = client.call(request) else { panic!() };
    response.results.unwrap()[0].status_code
}

#[test]
fn nothing_but_discovery_is_served_before_activation() {
    let server = TestServer::new();
    for opening in [Opening::PLAIN, Opening::encrypted()] {
        let mut client = server.connect(&opening);
        assert_serves_only_discovery(&mut client, StatusCode::BadSessionIdInvalid);
        let mut client = client.with_session();
        assert_serves_only_discovery(&mut client, StatusCode::BadSessionNotActivated);
        assert_eq!(client.activate(client.activation(None)), Err(StatusCode::BadIdentityTokenInvalid));
        assert_eq!(client.log_in("anna", "wrong"), Err(StatusCode::BadUserAccessDenied));
        assert_serves_only_discovery(&mut client, StatusCode::BadSessionNotActivated);

        client.log_in("anna", PASSWORD).unwrap();
        let mut other = server.connect(&opening).with_session_of(&client);
        assert_serves_only_discovery(&mut other, StatusCode::BadSecureChannelIdInvalid);
        assert_eq!(client.read(), Ok(()));
    }
}

#[test]
fn a_channel_with_no_security_serves_only_discovery_unless_it_is_allowed() {
    let server = TestServer::on(Host::new(), Discovery::new("server", LISTEN, None, false));
    let mut client = server.connect(&Opening::PLAIN);
    assert_eq!(client.create(client.creation()), Err(StatusCode::BadSecurityPolicyRejected));
    assert_serves_only_discovery(&mut client, StatusCode::BadSessionIdInvalid);
}

#[test]
fn a_session_needs_the_channels_own_certificate_and_trust_in_it() {
    let server = TestServer::new();
    server.trust(&OTHER_KEYS);
    let mut client = server.connect(&Opening::encrypted());
    for client_certificate in [OTHER_KEYS.certificate.der().into(), ByteString::null()] {
        let request = CreateSessionRequest { client_certificate, ..client.creation() };
        assert_eq!(client.create(request), Err(StatusCode::BadSecurityChecksFailed));
    }
    let mut client = client.with_session();
    server.distrust_all();
    assert_eq!(client.log_in("anna", PASSWORD), Err(StatusCode::BadCertificateUntrusted));
    assert_eq!(client.create(client.creation()), Err(StatusCode::BadSecurityChecksFailed));
}

#[test]
fn the_server_signs_only_a_long_and_unused_nonce() {
    let mut client = TestServer::new().connect(&Opening::encrypted());
    let request = client.creation();
    let signature = client.create(request.clone()).unwrap().server_signature;
    let (signer, signed) = (SERVER_KEYS.certificate.x509(), CLIENT_KEYS.certificate.x509());
    verify_signature_data(&signature, client.opening.policy, signer, signed, request.client_nonce.as_ref()).unwrap();
    for client_nonce in [request.client_nonce, vec![1; 31].into(), ByteString::null()] {
        let request = CreateSessionRequest { client_nonce, ..client.creation() };
        assert_eq!(client.create(request), Err(StatusCode::BadNonceInvalid));
    }
}

#[test]
fn every_activation_gets_a_new_nonce_even_with_no_security() {
    let mut client = TestServer::new().connect(&Opening::PLAIN).with_session();
    let mut nonces = vec![client.session_nonce.clone()];
    for _ in 0..2 {
        client.log_in("anna", PASSWORD).unwrap();
        assert!(!nonces.contains(&client.session_nonce));
        nonces.push(client.session_nonce.clone());
    }
    assert!(nonces.iter().all(|nonce| nonce.len() == 32));
}

#[test]
fn a_wrong_or_replayed_signature_is_refused() {
    let server = TestServer::new();
    let mut client = server.connect(&Opening::encrypted()).with_session();
    let policy = client.opening.policy;
    let sign = |key, certificate: &[u8], nonce| create_signature_data(key, policy, &certificate.into(), nonce).unwrap();
    let used_nonce = client.session_nonce.clone();
    client.log_in("anna", PASSWORD).unwrap();
    let nonce = client.session_nonce.clone();
    let right = sign(&CLIENT_KEYS.key, SERVER_KEYS.certificate.der(), &nonce);
    let mut activate = |client_signature| {
        let request = client.activation(Some(client.password_token("anna", PASSWORD)));
        client.activate(ActivateSessionRequest { client_signature, ..request })
    };
    for wrong in [
        SignatureData::default(),
        SignatureData { signature: right.signature.as_ref()[1..].into(), ..right.clone() },
        sign(&OTHER_KEYS.key, SERVER_KEYS.certificate.der(), &nonce),
        sign(&CLIENT_KEYS.key, OTHER_KEYS.certificate.der(), &nonce),
        sign(&CLIENT_KEYS.key, SERVER_KEYS.certificate.der(), &used_nonce),
    ] {
        assert_eq!(activate(wrong), Err(StatusCode::BadApplicationSignatureInvalid));
    }
    assert_eq!(activate(right.clone()), Ok(()));
    assert_eq!(activate(right), Err(StatusCode::BadApplicationSignatureInvalid));
}

#[test]
fn a_subscription_is_transferred_only_to_its_user() {
    let server = TestServer::new();
    server.users.replace(access::Settings { anonymous: Some(Permission::Read), ..users() });
    let anonymous = |opening| {
        let mut client = server.connect(&opening).with_session();
        client.activate(client.activation(None)).unwrap();
        client
    };
    let user = |name| server.connect(&Opening::encrypted()).logged_in(name);

    let of_anna = user("anna").subscribe();
    assert_eq!(transfer(&mut user("ivan"), of_anna), StatusCode::BadUserAccessDenied);
    assert_eq!(transfer(&mut anonymous(Opening::encrypted()), of_anna), StatusCode::BadUserAccessDenied);
    assert_eq!(transfer(&mut user("anna"), of_anna), StatusCode::Good);

    let of_nobody = anonymous(Opening::encrypted()).subscribe();
    for opening in [Opening::PLAIN, Opening { keys: Some(&OTHER_KEYS), ..Opening::encrypted() }] {
        assert_eq!(transfer(&mut anonymous(opening), of_nobody), StatusCode::BadUserAccessDenied);
    }
    assert_eq!(transfer(&mut anonymous(Opening::encrypted()), of_nobody), StatusCode::Good);
}
