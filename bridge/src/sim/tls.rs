//! Certificates of a simulated vendor.

use std::{error::Error, sync::Arc};

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::pki_types::{CertificateDer, PrivatePkcs8KeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};

type BoxError = Box<dyn Error + Send + Sync>;

/// A fresh authority, and what it has issued to one server and one client.
#[derive(Debug)]
pub struct Certificates {
    /// The authority's certificate, in PEM.
    pub ca: String,
    /// The client's certificate, in PEM.
    pub client_cert: String,
    /// The client's key, in PEM.
    pub client_key: String,
    authority: CertificateDer<'static>,
    server_cert: CertificateDer<'static>,
    server_key: PrivatePkcs8KeyDer<'static>,
}

impl Certificates {
    /// The server's certificate is good for `host_name` alone, not for its address.
    pub fn new(host_name: &str) -> Result<Self, BoxError> {
        Self::expiring(host_name, 4000)
    }

    /// The server's certificate ends when `year` begins.
    pub fn expiring(host_name: &str, year: i32) -> Result<Self, BoxError> {
        let params = |name: &str| {
            let mut params = CertificateParams::new([name.to_owned()])?;
            params.distinguished_name.push(DnType::CommonName, name);
            Ok::<_, rcgen::Error>(params)
        };
        let mut authority = params("simulated-authority")?;
        authority.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = CertifiedIssuer::self_signed(authority, KeyPair::generate()?)?;
        let (server_key, client_key) = (KeyPair::generate()?, KeyPair::generate()?);
        let mut server = params(host_name)?;
        server.not_after = rcgen::date_time_ymd(year, 1, 1);
        Ok(Self {
            ca: authority.pem(),
            client_cert: params("client")?.signed_by(&client_key, &authority)?.pem(),
            client_key: client_key.serialize_pem(),
            authority: authority.der().clone(),
            server_cert: server.signed_by(&server_key, &authority)?.der().clone(),
            server_key: server_key.serialize_der().into(),
        })
    }

    /// What `serve_tls` needs.
    pub fn server(&self, requires_client_cert: bool) -> Result<Arc<ServerConfig>, BoxError> {
        #[expect(deprecated, reason = "a simulator needs no post-quantum key exchange")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let verifier = if requires_client_cert {
            let mut roots = RootCertStore::empty();
            roots.add(self.authority.clone())?;
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone()).build()?
        } else {
            WebPkiClientVerifier::no_client_auth()
        };
        let config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(verifier)
            .with_single_cert(vec![self.server_cert.clone()], self.server_key.clone_key().into())?;
        Ok(config.into())
    }
}
