//! What the server calls itself and which security it offers: GetEndpoints and FindServers (Part 4, 5.5).

use std::net::SocketAddr;
use std::sync::Arc;

use opcua::crypto::SecurityPolicy;
use opcua::types::{
    ApplicationDescription, ApplicationType, ByteString, EndpointDescription, FindServersRequest, FindServersResponse,
    GetEndpointsRequest, GetEndpointsResponse, MessageSecurityMode, ResponseHeader, UAString, profiles,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::certificates::{KeyPair, Names};
use super::session::Logins;
use super::transport::ChannelInfo;
use super::{PRODUCT, PRODUCT_URI};
use crate::net::Address;

pub const POLICIES: [SecurityPolicy; 3] =
    [SecurityPolicy::Basic256Sha256, SecurityPolicy::Aes128Sha256RsaOaep, SecurityPolicy::Aes256Sha256RsaPss];
const SCHEME: &str = "opc.tcp";
const MAX_URL_BYTES: usize = 1024;

pub struct Discovery {
    pub names: Names,
    /// Where clients are told to connect if they name no URL, or if `is_advertised`.
    address: Address,
    is_advertised: bool,
    pub allow_unencrypted: bool,
    pub key_pair: Option<Arc<KeyPair>>,
}

impl Discovery {
    /// With no certificate yet.
    pub fn new(instance: &str, listen: SocketAddr, advertise: Option<Address>, allow_unencrypted: bool) -> Self {
        const UNSAFE_IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        let machine = opcua::crypto::hostname().ok().and_then(|name| Address::parse(&name, &[(SCHEME, 0)]).ok());
        let machine = machine.map_or_else(|| "localhost".to_owned(), |address| address.host);
        let bound = (!listen.ip().is_unspecified()).then(|| listen.ip().to_string());
        let is_advertised = advertise.is_some();
        let mut address = advertise.unwrap_or_else(|| Address {
            host: bound.clone().unwrap_or_else(|| machine.clone()),
            ..Address::of(SCHEME, listen)
        });
        if address.port == 0 {
            address.port = listen.port();
        }
        let mut hosts: Vec<_> = bound.into_iter().chain([address.host.clone()]).collect();
        hosts.dedup();
        let names = Names {
            application: format!("{PRODUCT} ({instance})"),
            uri: format!("{PRODUCT_URI}:server:{}", utf8_percent_encode(instance, UNSAFE_IN_URI)),
            hosts,
            aliases: vec![machine, "localhost".into(), "127.0.0.1".into(), "::1".into()],
        };
        Self { names, address, is_advertised, allow_unencrypted, key_pair: None }
    }

    pub fn get_endpoints(
        &self,
        logins: &Logins,
        channel: &ChannelInfo,
        request: &GetEndpointsRequest,
    ) -> GetEndpointsResponse {
        let is_wanted = is_among(profiles::TRANSPORT_PROFILE_URI_BINARY, &request.profile_uris);
        let endpoints = if is_wanted { self.endpoints(logins, channel, &request.endpoint_url) } else { Vec::new() };
        GetEndpointsResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            endpoints: Some(endpoints),
        }
    }

    pub fn find_servers(&self, channel: &ChannelInfo, request: &FindServersRequest) -> FindServersResponse {
        let server = self.application(self.url(channel, &request.endpoint_url));
        let servers = Vec::from_iter(is_among(&self.names.uri, &request.server_uris).then_some(server));
        FindServersResponse {
            response_header: ResponseHeader::new_good(&request.request_header),
            servers: Some(servers),
        }
    }

    /// Weakest first.
    pub fn endpoints(
        &self,
        logins: &Logins,
        channel: &ChannelInfo,
        requested_url: &UAString,
    ) -> Vec<EndpointDescription> {
        let mut offers =
            Vec::from_iter(self.allow_unencrypted.then_some((SecurityPolicy::None, MessageSecurityMode::None)));
        if self.key_pair.is_some() {
            for mode in [MessageSecurityMode::Sign, MessageSecurityMode::SignAndEncrypt] {
                offers.extend(POLICIES.map(|policy| (policy, mode)));
            }
        }
        let url = self.url(channel, requested_url);
        let describe = |((policy, security_mode), security_level): ((SecurityPolicy, _), _)| EndpointDescription {
            endpoint_url: url.clone(),
            server: self.application(url.clone()),
            server_certificate: self.certificate(),
            security_mode,
            security_policy_uri: policy.to_uri().into(),
            user_identity_tokens: Some(logins.policies(policy)),
            transport_profile_uri: profiles::TRANSPORT_PROFILE_URI_BINARY.into(),
            security_level,
        };
        // Level 0 means "not recommended".
        offers.into_iter().zip(u8::from(!self.allow_unencrypted)..).map(describe).collect()
    }

    pub fn certificate(&self) -> ByteString {
        self.key_pair.as_ref().map(|pair| pair.certificate.der().into()).unwrap_or_default()
    }

    /// The client's own text wherever it will do, since some clients accept no other spelling.
    fn url(&self, channel: &ChannelInfo, requested: &UAString) -> UAString {
        let is_usable = |url: &&UAString| {
            let url: &str = url.as_ref();
            let has_scheme = url.split_once("://").is_some_and(|(scheme, _)| scheme.eq_ignore_ascii_case(SCHEME));
            let is_ours = |named: Address| (named.host, named.port) == (self.address.host.clone(), self.address.port);
            let is_allowed = !self.is_advertised || Address::parse(url, &[(SCHEME, super::PORT)]).is_ok_and(is_ours);
            has_scheme && url.len() <= MAX_URL_BYTES && is_allowed
        };
        let used = [requested, &channel.url].into_iter().find(is_usable);
        used.cloned().unwrap_or_else(|| format!("{SCHEME}://{}/", self.address).into())
    }

    fn application(&self, url: UAString) -> ApplicationDescription {
        ApplicationDescription {
            application_uri: self.names.uri.as_str().into(),
            product_uri: PRODUCT_URI.into(),
            application_name: self.names.application.as_str().into(),
            application_type: ApplicationType::Server,
            discovery_urls: Some(vec![url]),
            ..ApplicationDescription::default()
        }
    }
}

/// An empty list asks for all.
fn is_among(uri: &str, wanted: &Option<Vec<UAString>>) -> bool {
    let wanted = wanted.as_deref().unwrap_or_default();
    wanted.is_empty() || wanted.iter().any(|it| it.as_ref() == uri)
}
