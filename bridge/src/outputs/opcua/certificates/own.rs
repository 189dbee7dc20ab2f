//! The server's own certificate and key.

use std::error::Error;
use std::fs;
use std::io::{self, Write};
use std::path::Path;

use jiff::Timestamp;
use jiff::tz::TimeZone;
use opcua::crypto::{KeySize, PrivateKey};
use rcgen::{CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, KeyUsagePurpose, SanType};
use rustls::pki_types::PrivateKeyDer;
use rustls::pki_types::pem::PemObject;
use tempfile::NamedTempFile;
use tracing::{info, warn};
use x509_cert::der::pem::{self, LineEnding};

use super::{Certificate, FOLDER};
use crate::config::Secret;

const CERT: &str = "cert.der";
const KEY: &str = "key.pem";
const KEY_BITS: u32 = 2048;
/// A certificate is valid from then, so that a clock that lags, ours or a client's, does no harm.
const FIRST_YEAR: i32 = 2025;
const YEARS: i32 = 20;
/// More than a password or an OpenSecureChannel request needs. Each block costs milliseconds, before any login.
const MAX_RSA_BLOCKS: usize = 8;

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
    pub certificate: Certificate,
    pub key: PrivateKey,
    pem: Secret,
}

impl KeyPair {
    pub fn new(certificate: Certificate, key: &PrivateKeyDer) -> Result<Self, &'static str> {
        const NOT_RSA: &str = "cannot be used: OPC UA needs an RSA key of 2048 to 4096 bits";
        let label = if matches!(key, PrivateKeyDer::Pkcs1(_)) { "RSA PRIVATE KEY" } else { "PRIVATE KEY" };
        let pem = pem::encode_string(label, LineEnding::LF, key.secret_der()).map_err(|_| NOT_RSA)?;
        let key = PrivateKey::from_pem(pem.as_bytes()).map_err(|_| NOT_RSA)?;
        if key.public_key_to_info().map_err(|_| NOT_RSA)? != certificate.fields.subject_public_key_info {
            return Err("does not belong to the certificate: give the key that it was issued for");
        }
        certificate.has_usable_key().then(|| Self { certificate, key, pem: Secret::new(pem) }).ok_or(NOT_RSA)
    }

    /// The user's pair, or the stored one, or a new one. If the folder fails, the pair lasts until the next start.
    pub(in crate::outputs::opcua) fn load(
        data_dir: &Path,
        given: Option<Self>,
        names: &Names,
    ) -> Result<Self, Box<dyn Error>> {
        if let Some(pair) = given {
            review(&pair.certificate, names, "Give another `cert` in [opcua]");
            return Ok(pair);
        }
        let folder = std::path::absolute(data_dir)?.join(FOLDER).join("own");
        let hint = format!("For a new one, which clients must trust anew, delete {folder:?} and restart");
        match Self::read(&folder) {
            Ok(Some(pair)) => {
                review(&pair.certificate, names, &hint);
                Ok(pair)
            }
            Ok(None) => {
                let pair = Self::make(names)?;
                let thumbprint = pair.certificate.thumbprint();
                match pair.write(&folder) {
                    Ok(()) => info!("OPC UA: made the certificate {:?}, thumbprint {thumbprint}", folder.join(CERT)),
                    Err(error) => warn!(
                        "OPC UA: cannot write to {folder:?}: {error}. The certificate lasts only until a restart: make \
                         room or set a writable `data_dir`"
                    ),
                }
                Ok(pair)
            }
            Err(cause) => {
                warn!("OPC UA: a temporary certificate stands in for the server's: {cause}. Restore the files. {hint}");
                Self::make(names)
            }
        }
    }

    /// Whether this is a few whole RSA blocks. The library panics on a part of one.
    pub fn may_decrypt(&self, cipher_text: &[u8]) -> bool {
        let block = self.key.size();
        cipher_text.len().is_multiple_of(block) && (block..=MAX_RSA_BLOCKS * block).contains(&cipher_text.len())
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
        for (name, bytes) in [(KEY, self.pem.reveal().as_bytes()), (CERT, &self.certificate.der)] {
            // It has mode 0600 from the start.
            let mut file = NamedTempFile::new_in(folder)?;
            file.write_all(bytes)?;
            file.as_file().sync_all()?;
            file.persist(folder.join(name))?;
        }
        Ok(())
    }
}

/// Only warns: a new certificate would lock out every client that trusts this one.
fn review(certificate: &Certificate, Names { uri, hosts, .. }: &Names, hint: &str) {
    let mut lacking: Vec<_> = hosts.iter().map(String::as_str).filter(|host| !certificate.is_for_host(host)).collect();
    lacking.extend((certificate.uri().as_deref() != Some(uri)).then_some(uri.as_str()));
    if !lacking.is_empty() {
        warn!("OPC UA: clients may refuse the server's certificate, since it lacks the names {lacking:?}. {hint}");
    }
    if let Some(defect) = certificate.defect(Timestamp::now()) {
        warn!("OPC UA: clients may refuse the server's certificate, since {defect}. {hint}");
    }
}
