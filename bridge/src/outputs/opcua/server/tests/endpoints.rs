use super::*;
use crate::net::Address;

/// The one URL that GetEndpoints, FindServers and CreateSession give to a client that names `url`.
fn url_for(client: &mut TestClient, url: &str) -> String {
    let request = GetEndpointsRequest { endpoint_url: url.into(), ..Default::default() };
    let Ok(ResponseMessage::GetEndpoints(listed)) = client.call(request) else { panic!() };
    let request = FindServersRequest { endpoint_url: url.into(), ..Default::default() };
    let Ok(ResponseMessage::FindServers(found)) = client.call(request) else { panic!() };
    let created = client.create(CreateSessionRequest { endpoint_url: url.into(), ..client.creation() }).unwrap();
    assert_eq!(created.server_endpoints, listed.endpoints);

    let mut urls = Vec::from_iter(listed.endpoints.unwrap().into_iter().map(|endpoint| endpoint.endpoint_url));
    urls.dedup();
    assert_eq!(found.servers.unwrap()[0].discovery_urls.as_ref(), Some(&urls));
    urls[0].as_ref().to_owned()
}

#[test]
fn endpoints_name_the_address_that_the_client_used() {
    let server = TestServer::new();
    let mut client = server.connect(&Opening::PLAIN);
    for url in ["opc.tcp://localhost:4840", "opc.tcp://Nat.example:14840/path", "OPC.TCP://[::1]:4840/"] {
        assert_eq!(url_for(&mut client, url), url);
    }
    for unusable in ["", "http://localhost", &format!("opc.tcp://{}", "a".repeat(2000))] {
        assert_eq!(url_for(&mut client, unusable), "opc.tcp://hello:4840");
    }
    let mut client = server.accept(LISTEN);
    client.hello("", 8192, 0).unwrap();
    client.open(SecurityTokenRequestType::Issue, &Opening::PLAIN).unwrap();
    assert_eq!(url_for(&mut client, ""), "opc.tcp://127.0.0.1:4840/");
}

#[test]
fn an_advertised_address_overrides_the_clients_but_keeps_its_spelling() {
    let host = Host::new();
    for (advertised, port) in [("plant.example:14840", 14840), ("plant.example", LISTEN.port())] {
        let advertise = Address::parse(advertised, &[("opc.tcp", 0)]).ok();
        let server = TestServer::on(host.clone(), Discovery::new("server", LISTEN, advertise, true));
        let mut client = server.connect(&Opening::PLAIN);
        let spelled = format!("opc.tcp://plant.example:{port}");
        assert_eq!(url_for(&mut client, &spelled), spelled);
        for other in ["", "opc.tcp://localhost:4840", "opc.tcp://plant.example:1"] {
            assert_eq!(url_for(&mut client, other), format!("{spelled}/"));
        }
    }
}

#[test]
fn endpoints_offer_only_what_is_allowed() {
    let server = TestServer::on(Host::new(), Discovery::new("server", LISTEN, None, false));
    let response = server.connect(&Opening::PLAIN).call(GetEndpointsRequest::default());
    let Ok(ResponseMessage::GetEndpoints(response)) = response else { panic!() };
    let endpoints = response.endpoints.unwrap();
    assert_eq!(endpoints.len(), 6);
    for endpoint in endpoints {
        assert_ne!(endpoint.security_mode, MessageSecurityMode::None);
        let logins = Vec::from_iter(endpoint.user_identity_tokens.unwrap().iter().map(|policy| policy.token_type));
        assert_eq!(logins, [UserTokenType::UserName]);
    }
}
