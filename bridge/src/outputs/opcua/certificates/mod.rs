//! The certificates that OPC UA applications know each other by.

mod clients;
mod own;

use std::net::IpAddr;

use jiff::Timestamp;
use opcua::crypto::X509;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::time::Time;

pub use self::clients::Clients;
pub use self::own::KeyPair;
pub(super) use self::own::Names;

/// Under `data_dir`.
const FOLDER: &str = "opcua";

#[derive(Clone)]
pub struct Certificate {
    der: Vec<u8>,
    /// As the library has it, which hides most of the fields.
    opaque: X509,
    fields: x509_cert::TbsCertificate,
}

impl PartialEq for Certificate {
    fn eq(&self, other: &Self) -> bool {
        self.der == other.der
    }
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Option<Self> {
        let fields = x509_cert::Certificate::from_der(der).ok()?.tbs_certificate;
        Some(Self { der: der.to_vec(), opaque: X509::from_der(der).ok()?, fields })
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn x509(&self) -> &X509 {
        &self.opaque
    }

    pub fn thumbprint(&self) -> String {
        self.opaque.thumbprint().as_hex_string()
    }

    pub fn subject(&self) -> String {
        self.fields.subject.to_string()
    }

    /// The application URI.
    pub fn uri(&self) -> Option<String> {
        self.alternative_names().find_map(|name| match name {
            GeneralName::UniformResourceIdentifier(uri) => Some(uri.to_string()),
            _ => None,
        })
    }

    pub fn validity(&self) -> (Timestamp, Timestamp) {
        let moment = |time: Time| Timestamp::try_from(time.to_system_time()).unwrap_or(Timestamp::MAX);
        (moment(self.fields.validity.not_before), moment(self.fields.validity.not_after))
    }

    /// Why it would be refused even if it were trusted.
    pub fn defect(&self, now: Timestamp) -> Option<&'static str> {
        let (from, until) = self.validity();
        if !self.has_usable_key() {
            Some("its key is not RSA of 2048 to 4096 bits: make a new certificate")
        } else if until < now {
            Some("it has expired: make a new certificate")
        } else {
            (now < from).then_some("it is not valid yet: check the clocks")
        }
    }

    pub fn has_usable_key(&self) -> bool {
        matches!(self.opaque.key_length(), Ok(2048..=4096))
    }

    fn is_for_host(&self, host: &str) -> bool {
        self.alternative_names().any(|name| match (name, host.parse()) {
            (GeneralName::DnsName(name), _) => name.as_str().eq_ignore_ascii_case(host),
            (GeneralName::IpAddress(bytes), Ok(IpAddr::V4(ip))) => bytes.as_bytes() == ip.octets(),
            (GeneralName::IpAddress(bytes), Ok(IpAddr::V6(ip))) => bytes.as_bytes() == ip.octets(),
            _ => false,
        })
    }

    fn alternative_names(&self) -> impl Iterator<Item = GeneralName> {
        self.fields.get::<SubjectAltName>().ok().flatten().into_iter().flat_map(|(_, names)| names.0)
    }
}
