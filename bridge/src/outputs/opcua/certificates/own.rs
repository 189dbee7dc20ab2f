//! The server's own certificate. The library reads it from files at each connection, so it must be on some disk.

use std::error::Error;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::{env, fs};

use jiff::Timestamp;
use jiff::tz::TimeZone;
use opcua::crypto::PrivateKey;
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyUsagePurpose, SanType};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use tempfile::{NamedTempFile, TempDir};
use tracing::{info, warn};
use x509_cert::der::pem::{self, LineEnding};

use super::{Certificate, Clients};
use crate::config::Secret;

const CERT: &str = "cert.der";
const KEY: &str = "key.pem";
const KEY_BITS: u32 = 2048;
/// A certificate is valid from then, so that a clock that lags, ours or a client's, does no harm.
const FIRST_YEAR: i32 = 2025;
const YEARS: i32 = 20;

/// What clients expect to find in the certificate.
pub struct Names {
    pub application: String,
    pub uri: String,
    /// Those in the configuration, or told to clients.
    pub hosts: Vec<String>,
    /// Other names and addresses of this machine, which a certificate may omit.
    pub aliases: Vec<String>,
}

#[derive(Clone)]
pub struct KeyPair {
    certificate: Certificate,
    /// In PEM.
    key: Secret,
}

impl KeyPair {
    pub fn new(certificate: Certificate, key: &PrivateKeyDer) -> Result<Self, &'static str> {
        const NOT_RSA: &str = "cannot be used: OPC UA needs an RSA key of 2048 to 4096 bits";
        let label = if matches!(key, PrivateKeyDer::Pkcs1(_)) { "RSA PRIVATE KEY" } else { "PRIVATE KEY" };
        let key = pem::encode_string(label, LineEnding::LF, key.secret_der()).map_err(|_| NOT_RSA)?;
        let public = PrivateKey::from_pem(key.as_bytes()).ok().and_then(|key| key.public_key_to_info().ok());
        if public.ok_or(NOT_RSA)? != certificate.fields.subject_public_key_info {
            return Err("does not belong to the certificate: give the key that it was issued for");
        }
        certificate.has_usable_key().then(|| Self { certificate, key: Secret::new(key) }).ok_or(NOT_RSA)
    }

    pub fn make(names: &Names) -> Result<Self, Box<dyn Error>> {
        let key = PrivateKeyDer::Pkcs8(PrivateKey::new(KEY_BITS)?.to_der()?.as_bytes().to_vec().into());
        let mut hosts = [&names.hosts[..], &names.aliases].concat();
        hosts.sort();
        hosts.dedup();
        let mut params = CertificateParams::new(hosts)?;
        // Some clients look for the URI only in the first place.
        params.subject_alt_names.insert(0, SanType::URI(names.uri.as_str().try_into()?));
        params.distinguished_name.push(DnType::CommonName, format!("{:.64}", names.application));
        params.distinguished_name.push(DnType::OrganizationName, "fieldbridge");
        let year = i32::from(TimeZone::UTC.to_datetime(Timestamp::now()).year()).clamp(FIRST_YEAR, 9999 - YEARS);
        params.not_before = rcgen::date_time_ymd(FIRST_YEAR, 1, 1);
        params.not_after = rcgen::date_time_ymd(year + YEARS, 12, 31);
        params.is_ca = IsCa::ExplicitNoCa;
        params.use_authority_key_identifier_extension = true;
        params.key_usages = vec![
            KeyUsagePurpose::DigitalSignature,
            KeyUsagePurpose::ContentCommitment,
            KeyUsagePurpose::KeyEncipherment,
            KeyUsagePurpose::DataEncipherment,
            KeyUsagePurpose::KeyCertSign,
        ];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let signed = params.self_signed(&rcgen::KeyPair::try_from(&key)?)?;
        Ok(Self::new(Certificate::from_der(signed.der()).ok_or("the new certificate is malformed")?, &key)?)
    }

    /// `None` if the folder has no certificate. A key alone is what a cut-off first start leaves.
    fn read(folder: &Path) -> Result<Option<Self>, Box<dyn Error>> {
        let der = match fs::read(folder.join(CERT)) {
            Err(error) if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            read => read?,
        };
        let certificate = Certificate::from_der(&der).ok_or_else(|| format!("{CERT} is damaged"))?;
        let key = PrivateKeyDer::from_pem_file(folder.join(KEY)).map_err(|_| format!("{KEY} cannot be read"))?;
        Ok(Some(Self::new(certificate, &key).map_err(|_| format!("{KEY} does not fit {CERT}"))?))
    }

    fn write(&self, folder: &Path) -> io::Result<()> {
        fs::create_dir_all(folder)?;
        for (name, bytes) in [(KEY, self.key.reveal().as_bytes()), (CERT, &self.certificate.der)] {
            if !fs::read(folder.join(name)).is_ok_and(|present| present == bytes) {
                // It has mode 0600 from the start.
                let mut file = NamedTempFile::new_in(folder)?;
                file.write_all(bytes)?;
                file.as_file().sync_all()?;
                file.persist(folder.join(name))?;
            }
        }
        Ok(())
    }
}

/// A certificate and its key where the library can read them, and the clients' folders that it will use.
pub struct Installed {
    pub cert: PathBuf,
    pub key: PathBuf,
    pub uri: String,
    pub clients: Clients,
    _temporary: Option<TempDir>,
}

impl Installed {
    /// Fails only if no folder at all can be written.
    pub fn new(data_dir: &Path, given: Option<KeyPair>, names: &Names) -> Result<Self, Box<dyn Error>> {
        let clients = Clients::in_data_dir(&std::path::absolute(data_dir)?);
        if let Some(pair) = given {
            let uri = pair.certificate.uri().unwrap_or_default();
            review(&pair.certificate, &uri, &names.hosts, "Give another `cert` in [opcua]");
            // The library reads few formats, so it gets a copy.
            return Self::at(&clients.folder.join("given"), &pair, uri, clients);
        }
        let (folder, uri) = (clients.folder.join("own"), names.uri.clone());
        let hint = format!("For a new one, which clients must trust anew, delete {folder:?} and restart");
        match KeyPair::read(&folder) {
            Ok(Some(pair)) => {
                review(&pair.certificate, &uri, &names.hosts, &hint);
                Self::at(&folder, &pair, uri, clients)
            }
            Ok(None) => {
                let pair = KeyPair::make(names)?;
                let installed = Self::at(&folder, &pair, uri, clients)?;
                let thumbprint = pair.certificate.thumbprint();
                info!("OPC UA: made the certificate {:?}, thumbprint {thumbprint}", installed.cert);
                Ok(installed)
            }
            Err(cause) => {
                warn!("OPC UA: a temporary certificate stands in for the server's: {cause}. Restore the files. {hint}");
                Self::temporary(&KeyPair::make(names)?, uri, clients)
            }
        }
    }

    fn at(folder: &Path, pair: &KeyPair, uri: String, clients: Clients) -> Result<Self, Box<dyn Error>> {
        if let Err(error) = clients.make_folders().and_then(|()| pair.write(folder)) {
            warn!(
                "OPC UA: cannot write to {folder:?}: {error}. The certificate stays in a temporary folder, and no new client \
                 can be trusted, until you make room or set a writable `data_dir`, and restart"
            );
            return Self::temporary(pair, uri, clients);
        }
        Ok(Self { cert: folder.join(CERT), key: folder.join(KEY), uri, clients, _temporary: None })
    }

    fn temporary(pair: &KeyPair, uri: String, clients: Clients) -> Result<Self, Box<dyn Error>> {
        let write_under = |parent: &Path| -> io::Result<TempDir> {
            let folder = TempDir::with_prefix_in("fieldbridge-", parent)?;
            pair.write(folder.path())?;
            Clients { folder: folder.path().into() }.make_folders()?;
            Ok(folder)
        };
        // The first folder is in RAM, if it exists.
        let temporary = write_under(Path::new("/dev/shm")).or_else(|_| write_under(&env::temp_dir()))?;
        let folder = temporary.path();
        let clients = if clients.make_folders().is_ok() { clients } else { Clients { folder: folder.into() } };
        Ok(Self { cert: folder.join(CERT), key: folder.join(KEY), uri, clients, _temporary: Some(temporary) })
    }
}

/// Only warns: a new certificate would lock out every client that trusts this one.
fn review(certificate: &Certificate, uri: &str, hosts: &[String], hint: &str) {
    let mut lacking: Vec<_> = hosts.iter().map(String::as_str).filter(|host| !certificate.is_for_host(host)).collect();
    lacking.extend((certificate.uri().as_deref() != Some(uri)).then_some(uri));
    if !lacking.is_empty() {
        warn!("OPC UA: clients may refuse the server's certificate, since it lacks the names {lacking:?}. {hint}");
    }
    if let Some(defect) = certificate.defect() {
        warn!("OPC UA: clients may refuse the server's certificate, since {defect}. {hint}");
    }
}
