//! TLS for listeners and outgoing connections. A certificate is always verified, and each failure names the setting that corrects it.

mod verifier;

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use parking_lot::RwLock;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::ParsedCertificate;
use rustls::{AlertDescription as Alert, ClientConfig, Error, RootCertStore, ServerConfig};
use tokio_rustls::client::TlsStream;
use tokio_rustls::{TlsAcceptor, TlsConnector};

use super::Address;
use crate::config::{ConfigError, Section};
use verifier::Verifier;

const KEYS: [&str; 4] = ["ca", "cert", "key", "tls_name"];

/// The TLS settings for one server.
#[derive(Clone)]
pub struct Connector {
    pub config: Arc<ClientConfig>,
    /// What the server's certificate must be for.
    name: ServerName<'static>,
}

impl Connector {
    /// From `ca`, `cert`, `key` and `tls_name`. `None` if the address lacks the `secure` scheme, and so needs none of them.
    pub fn read(section: &Section, address: &Address, secure: &str) -> Result<Option<Self>, ConfigError> {
        if address.scheme != secure {
            let hint = format!("has no effect without TLS: start the address with {secure}://, or remove this key");
            return KEYS.iter().find(|key| section.has(key)).map_or(Ok(None), |key| Err(section.error(key, hint)));
        }
        let parse = |name: &str| ServerName::try_from(name.to_ascii_lowercase()).ok();
        let name = if section.has("tls_name") {
            section.parsed("tls_name", |name| Ok(parse(name)))?.flatten()
        } else {
            parse(&address.host)
        };
        let name = name.ok_or_else(|| section.error("tls_name", "give the host name that the certificate is for"))?;
        Ok(Some(Self { config: client_config(section)?.into(), name }))
    }

    /// The name on the certificate, unless that is an IP address.
    pub fn host_name(&self) -> Option<&str> {
        if let ServerName::DnsName(name) = &self.name { Some(name.as_ref()) } else { None }
    }

    /// A server that does not speak TLS may stay silent, hence the `timeout`.
    pub async fn secure<S: super::Stream>(&self, stream: S, timeout: Duration) -> io::Result<TlsStream<S>> {
        let handshake = TlsConnector::from(self.config.clone()).connect(self.name.clone(), stream);
        let cause = match tokio::time::timeout(timeout, handshake).await {
            Ok(Ok(stream)) => return Ok(stream),
            Ok(Err(error)) => explain(&error).unwrap_or_else(|| {
                format!("the TLS handshake was cut off ({error}): {PLAIN}; if it wants a client certificate, check `cert` and `key`")
            }),
            Err(_) => format!("no answer to the TLS handshake: {PLAIN}; otherwise raise `timeout`"),
        };
        Err(io::Error::other(cause))
    }
}

fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    #[expect(deprecated, reason = "ring needs no build tools, and no device offers a post-quantum key exchange")]
    rustls::crypto::ring::default_provider().into()
}

fn client_config(section: &Section) -> Result<ClientConfig, ConfigError> {
    let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let verifier = section.file("ca", verifier)?.unwrap_or_else(|| trusting(SYSTEM_ROOTS.clone(), Vec::new()));
    let builder = builder.map_err(|error| section.error("ca", error))?;
    let builder = builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier));
    match own_identity(section)? {
        None => Ok(builder.with_no_client_auth()),
        Some((chain, key)) => builder.with_client_auth_cert(chain, key).map_err(|error| unusable_key(section, &error)),
    }
}

/// The TLS of a listener. Its clones share the certificate.
#[derive(Clone)]
pub struct Acceptor(Arc<RwLock<Arc<ServerConfig>>>);

impl Acceptor {
    pub fn current(&self) -> TlsAcceptor {
        self.0.read().clone().into()
    }
}

/// By the name of the listener's section.
pub type Acceptors = HashMap<&'static str, Acceptor>;

/// New connections get the certificates of `renewed`. Open ones go on.
pub fn renew(running: &Acceptors, renewed: &Acceptors) {
    for (running, renewed) in running.iter().filter_map(|(name, running)| Some((running, renewed.get(name)?))) {
        let config = renewed.0.read().clone();
        *running.0.write() = config;
    }
}

/// The TLS of a listener, if its section has `cert` and `key`.
pub fn acceptor(section: &Section) -> Result<Option<Acceptor>, ConfigError> {
    let Some((chain, key)) = own_identity(section)? else { return Ok(None) };
    let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
    let config = builder.and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, key));
    config
        .map(|config| Some(Acceptor(Arc::new(RwLock::new(config.into())))))
        .map_err(|error| unusable_key(section, &error))
}

/// A certificate chain and its key.
type KeyPair = (Vec<CertificateDer<'static>>, PrivateKeyDer<'static>);

pub fn own_identity(section: &Section) -> Result<Option<KeyPair>, ConfigError> {
    match (section.file("cert", own_chain)?, section.file("key", private_key)?) {
        (Some(_), None) => Err(section.error("cert", "needs its private key: add `key`")),
        (None, Some(_)) => Err(section.error("key", "needs its certificate: add `cert`")),
        (chain, key) => Ok(chain.zip(key)),
    }
}

fn unusable_key(section: &Section, error: &Error) -> ConfigError {
    let hint = match error {
        Error::InconsistentKeys(_) => "does not belong to `cert`: give the key that the certificate was issued for",
        _ => "cannot be used: give an RSA key of 2048 to 4096 bits, or a P-256, P-384 or Ed25519 key",
    };
    section.error("key", hint)
}

static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    roots.into()
});

const NO_CERTIFICATE: &str = "holds no X.509 v3 certificate: give one in PEM or DER";

fn certificates(bytes: Vec<u8>) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let found: Vec<_> = CertificateDer::pem_slice_iter(&bytes).collect::<Result<_, _>>().map_err(|_| NO_CERTIFICATE)?;
    Ok(if found.is_empty() { vec![bytes.into()] } else { found })
}

/// From the contents of `ca`.
fn verifier(bytes: Vec<u8>) -> Result<Verifier, &'static str> {
    let pinned = certificates(bytes)?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(pinned.iter().cloned());
    if roots.is_empty() { Err(NO_CERTIFICATE) } else { Ok(trusting(roots.into(), pinned)) }
}

fn trusting(roots: Arc<RootCertStore>, pinned: Vec<CertificateDer<'static>>) -> Verifier {
    Verifier { roots, pinned, algorithms: provider().signature_verification_algorithms }
}

pub fn own_chain(bytes: Vec<u8>) -> Result<Vec<CertificateDer<'static>>, &'static str> {
    let chain = certificates(bytes)?;
    if chain.iter().all(|each| ParsedCertificate::try_from(each).is_ok()) { Ok(chain) } else { Err(NO_CERTIFICATE) }
}

pub fn private_key(bytes: Vec<u8>) -> Result<PrivateKeyDer<'static>, &'static str> {
    if String::from_utf8_lossy(&bytes).contains("ENCRYPTED") {
        return Err("is encrypted: remove its passphrase with `openssl pkey`");
    }
    let key = PrivateKeyDer::from_pem_slice(&bytes).or_else(|_| PrivateKeyDer::try_from(bytes));
    key.map_err(|_| "holds no private key: give one in PEM or DER")
}

const PLAIN: &str = "if the server does not use TLS on this port, take the `s` out of the address's scheme";

/// The cause and a hint, if TLS is what failed. With TLS 1.3, a client's certificate is refused only after the handshake.
pub fn explain(error: &io::Error) -> Option<String> {
    Some(match error.get_ref()?.downcast_ref()? {
        Error::InvalidCertificate(flaw) => format!("the server's certificate {}", verifier::explain(flaw)),
        Error::AlertReceived(Alert::CertificateRequired) => {
            "the server demands a client certificate: set `cert` and `key`".into()
        }
        Error::AlertReceived(
            alert @ (Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateRevoked
            | Alert::CertificateExpired
            | Alert::CertificateUnknown
            | Alert::UnknownCA
            | Alert::AccessDenied
            | Alert::DecryptError),
        ) => format!(
            "the server refuses the client certificate ({alert:?}): set `cert` and `key` to a valid one that it trusts"
        ),
        Error::AlertReceived(Alert::HandshakeFailure) => format!(
            "the server refuses the TLS handshake: if it demands a client certificate, set `cert` and `key`; otherwise {MODERN}, and its key must be RSA, P-256, P-384 or Ed25519"
        ),
        Error::AlertReceived(Alert::UnrecognisedName) => {
            "the server does not know this name: set `tls_name` to its own".into()
        }
        Error::AlertReceived(Alert::ProtocolVersion | Alert::InsufficientSecurity) | Error::PeerIncompatible(_) => {
            format!("the server's TLS is too old: {MODERN}")
        }
        Error::InvalidMessage(_) => format!("the reply is not TLS: {PLAIN}"),
        other => format!("TLS failed: {other}"),
    })
}

const MODERN: &str = "it must offer TLS 1.2 or 1.3, with ECDHE and AES-GCM or ChaCha20";
