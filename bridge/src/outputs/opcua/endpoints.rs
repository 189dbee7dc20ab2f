//! What the server calls itself, and the kinds of security that it offers.

use std::net::SocketAddr;

use opcua::crypto::SecurityPolicy;
use opcua::server::{ServerBuilder, ServerEndpoint};
use opcua::types::MessageSecurityMode;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::certificates::{Installed, Names};
use super::{PRODUCT, PRODUCT_URI};
use crate::net::Address;

const POLICIES: [SecurityPolicy; 3] =
    [SecurityPolicy::Basic256Sha256, SecurityPolicy::Aes128Sha256RsaOaep, SecurityPolicy::Aes256Sha256RsaPss];

pub struct Endpoints {
    pub names: Names,
    /// Where clients are told to connect.
    pub advertised: Address,
}

impl Endpoints {
    pub fn new(instance: &str, listen: SocketAddr, advertise: Option<Address>) -> Self {
        const UNSAFE_IN_URI: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        let machine = opcua::crypto::hostname().ok().and_then(|name| Address::parse(&name, &[("opc.tcp", 0)]).ok());
        let machine = machine.map_or_else(|| "localhost".to_owned(), |address| address.host);
        let bound = (!listen.ip().is_unspecified()).then(|| listen.ip().to_string());
        let mut advertised = advertise.unwrap_or_else(|| Address {
            host: bound.clone().unwrap_or_else(|| machine.clone()),
            ..Address::of("opc.tcp", listen)
        });
        if advertised.port == 0 {
            advertised.port = listen.port();
        }
        let mut hosts: Vec<_> = bound.into_iter().chain([advertised.host.clone()]).collect();
        hosts.dedup();
        let names = Names {
            application: format!("{PRODUCT} ({instance})"),
            uri: format!("{PRODUCT_URI}:server:{}", utf8_percent_encode(instance, UNSAFE_IN_URI)),
            hosts,
            aliases: vec![machine, "localhost".into(), "127.0.0.1".into(), "::1".into()],
        };
        Self { names, advertised }
    }

    pub fn builder(&self, certificate: Option<&Installed>, allow_unencrypted: bool) -> ServerBuilder {
        let Address { host, port, .. } = &self.advertised;
        let mut builder = ServerBuilder::new()
            .application_name(&self.names.application)
            .application_uri(certificate.map_or(&self.names.uri, |installed| &installed.uri))
            .discovery_urls(vec![format!("opc.tcp://{}/", self.advertised)])
            .host(if host.contains(':') { format!("[{host}]") } else { host.clone() })
            .port(*port);
        let mut offers = Vec::new();
        if allow_unencrypted {
            let password_security_policy = Some(SecurityPolicy::Basic256Sha256.to_string());
            offers.push(ServerEndpoint { password_security_policy, ..ServerEndpoint::new_none("/", &[]) });
        }
        if let Some(Installed { cert, key, clients, .. }) = certificate {
            builder = builder.certificate_path(cert).private_key_path(key).pki_dir(&clients.folder);
            for mode in [MessageSecurityMode::Sign, MessageSecurityMode::SignAndEncrypt] {
                offers.extend(POLICIES.map(|policy| ServerEndpoint::new("/", policy, mode, &[])));
            }
        }
        // Clients get them in this order. The last, which is the strongest, answers a request with no usable URL.
        offers.into_iter().enumerate().fold(builder, |builder, (place, endpoint)| {
            builder.add_endpoint(place.to_string(), endpoint).default_endpoint(place.to_string())
        })
    }
}
