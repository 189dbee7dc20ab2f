//! Verifies a server's certificate, and says what is wrong with one that is refused.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, OtherError, RootCertStore, SignatureScheme};
use x509_cert::der::Decode;
use x509_cert::der::oid::db::{rfc4519, rfc5280, rfc5912};
use x509_cert::ext::pkix::BasicConstraints;
use x509_cert::{Certificate, TbsCertificate, Version};

/// The modulus of a 2048-bit key.
const MIN_RSA_BYTES: usize = 256;

/// Trusts what the roots have issued, and also a certificate that is itself in `ca`. WebPKI alone refuses that one if it is
/// marked as an authority, which is how `openssl req -x509` makes it.
#[derive(Debug)]
pub struct Verifier {
    pub roots: Arc<RootCertStore>,
    /// The certificates in `ca`.
    pub pinned: Vec<CertificateDer<'static>>,
    pub algorithms: WebPkiSupportedAlgorithms,
}

/// A cause that WebPKI's error would hide. It continues "the server's certificate".
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
struct Flaw(&'static str);

fn flaw(text: &'static str) -> Error {
    CertificateError::Other(OtherError(Arc::new(Flaw(text)))).into()
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        end_entity: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp_response: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let fields = Certificate::from_der(end_entity).ok().map(|certificate| certificate.tbs_certificate);
        fields.iter().try_for_each(check_format)?;
        let parsed = ParsedCertificate::try_from(end_entity)?;
        if let Some(fields) = fields.as_ref().filter(|_| self.pinned.iter().any(|pinned| pinned == end_entity)) {
            check_validity(fields, now)?;
            if !has_only_common_name(fields, name) {
                verify_server_name(&parsed, name)?;
            }
        } else {
            verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, self.algorithms.all)
                .map_err(|error| fields.as_ref().and_then(|fields| deeper_cause(fields, now)).unwrap_or(error))?;
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls12_signature(message, certificate, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

fn check_format(fields: &TbsCertificate) -> Result<(), Error> {
    let key = &fields.subject_public_key_info;
    if fields.version != Version::V3 {
        return Err(flaw("is not X.509 v3: issue it again with a subject alternative name, which makes it so"));
    }
    if key.algorithm.oid == rfc5912::RSA_ENCRYPTION && key.subject_public_key.raw_bytes().len() < MIN_RSA_BYTES {
        return Err(flaw("has an RSA key of under 2048 bits: give the server a longer one"));
    }
    Ok(())
}

fn check_validity(fields: &TbsCertificate, time: UnixTime) -> Result<(), Error> {
    let not_before = UnixTime::since_unix_epoch(fields.validity.not_before.to_unix_duration());
    let not_after = UnixTime::since_unix_epoch(fields.validity.not_after.to_unix_duration());
    if time < not_before {
        return Err(CertificateError::NotValidYetContext { time, not_before }.into());
    }
    if time > not_after {
        return Err(CertificateError::ExpiredContext { time, not_after }.into());
    }
    Ok(())
}

/// OpenSSL takes the common name of a certificate that has no subject alternative name.
fn has_only_common_name(fields: &TbsCertificate, name: &ServerName) -> bool {
    let mut attributes = fields.subject.0.iter().flat_map(|part| part.0.iter());
    fields.extensions.iter().flatten().all(|extension| extension.extn_id != rfc5280::ID_CE_SUBJECT_ALT_NAME)
        && attributes.any(|it| it.oid == rfc4519::CN && it.value.value().eq_ignore_ascii_case(name.to_str().as_bytes()))
}

/// Why no chain leads to a root, if the certificate itself shows it.
fn deeper_cause(fields: &TbsCertificate, now: UnixTime) -> Option<Error> {
    if let Err(error) = check_validity(fields, now) {
        return Some(error);
    }
    if fields.issuer == fields.subject {
        return Some(flaw(
            "is self-signed, and so is not from a trusted authority: set `ca` to a copy of this very certificate",
        ));
    }
    let is_authority = fields.get::<BasicConstraints>().ok()?.is_some_and(|(_, constraints)| constraints.ca);
    is_authority.then(|| {
        flaw("is marked as an authority's (CA:TRUE): issue it again with CA:FALSE, or set `ca` to a copy of it")
    })
}

fn date(time: UnixTime) -> jiff::Timestamp {
    jiff::Timestamp::from_second(time.as_secs().cast_signed()).unwrap_or(jiff::Timestamp::MAX)
}

/// Continues "the server's certificate".
pub fn explain(error: &CertificateError) -> String {
    match error {
        CertificateError::UnknownIssuer => {
            "is not from a trusted authority: set `ca` to the certificate of the authority that issued it, with any \
             intermediate ones that the server does not send"
                .into()
        }
        CertificateError::BadSignature => {
            "is not from a trusted authority: set `ca` to the one that issued it. A trusted one has the same name, but \
             another key, or an RSA key of under 2048 bits"
                .into()
        }
        CertificateError::NotValidForNameContext { expected, presented } => {
            // Each is like `DnsName("meter")` or `IpAddress(10.0.0.1)`.
            let bare = |name: &'_ String| name.split(['(', ')']).nth(1).unwrap_or(name).trim_matches('"').to_owned();
            let names: Vec<_> = presented.iter().take(5).map(bare).collect();
            if names.is_empty() {
                return "has no subject alternative name: give the server one that has, and set `tls_name` to it. If the \
                        certificate itself is in `ca`, its common name will do"
                    .into();
            }
            format!("is for {names:?}, not {:?}: if it is the right server, set `tls_name` to that name", expected.to_str())
        }
        CertificateError::ExpiredContext { time, not_after } => {
            format!("has expired at {}, and this machine's clock says {}: renew it, or set the clock", date(*not_after), date(*time))
        }
        CertificateError::NotValidYetContext { time, not_before } => format!(
            "is not valid until {}, and this machine's clock says {}: set the clock, or issue it again",
            date(*not_before),
            date(*time)
        ),
        CertificateError::InvalidPurpose | CertificateError::InvalidPurposeContext { .. } => {
            "is not meant for a server: issue it again with the extended key usage serverAuth".into()
        }
        CertificateError::UnsupportedSignatureAlgorithmContext { .. }
        | CertificateError::UnsupportedSignatureAlgorithmForPublicKeyContext { .. } => {
            "is signed with an unsupported algorithm, such as SHA-1: issue it again with SHA-256, by an RSA, P-256 or P-384 key".into()
        }
        CertificateError::Other(OtherError(cause)) if cause.is::<Flaw>() => cause.to_string(),
        // The type of this cause is private to rustls.
        CertificateError::Other(OtherError(cause)) if format!("{cause:?}") == "UnsupportedCriticalExtension" => {
            "has an unknown extension that is marked critical: issue it again without that mark".into()
        }
        other => format!("cannot be verified ({other}): give the server one from an authority, and set `ca` to that authority's"),
    }
}

#[cfg(test)]
mod tests {
    use rcgen::{CertificateParams, DnType, IsCa, KeyPair, date_time_ymd};

    use super::*;

    /// As `openssl req -x509` makes it, with the common name `meter`.
    fn self_signed(names: &[&str], years: [i32; 2]) -> CertificateDer<'static> {
        let mut params =
            CertificateParams::new(names.iter().map(|&name| name.into()).collect::<Vec<String>>()).unwrap();
        params.distinguished_name.push(DnType::CommonName, "meter");
        params.is_ca = IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
        [params.not_before, params.not_after] = years.map(|year| date_time_ymd(year, 1, 1));
        params.self_signed(&KeyPair::generate().unwrap()).unwrap().der().clone()
    }

    fn verdict(certificate: &CertificateDer<'static>, ca: &CertificateDer<'static>, name: &str) -> String {
        let verifier = super::super::verifier(ca.to_vec()).unwrap();
        let in_2027 = UnixTime::since_unix_epoch(std::time::Duration::from_secs(1_800_000_000));
        match verifier.verify_server_cert(certificate, &[], &name.try_into().unwrap(), &[], in_2027) {
            Ok(_) => "trusted".into(),
            Err(Error::InvalidCertificate(error)) => explain(&error),
            Err(error) => panic!("{error}"),
        }
    }

    #[test]
    fn a_certificate_that_is_its_own_ca_must_still_have_the_name_and_be_valid() {
        let cases: [(&[&str], _, _, _); 7] = [
            (&["10.0.0.1"], [2020, 2030], "10.0.0.1", "trusted"),
            (&[], [2020, 2030], "meter", "trusted"),
            (&[], [2020, 2030], "other", "has no subject alternative name"),
            (&["10.0.0.1"], [2020, 2030], "meter", r#"is for ["10.0.0.1"], not "meter""#),
            (&["gate"], [2020, 2030], "meter", r#"is for ["gate"], not "meter""#),
            (&["meter"], [2020, 2021], "meter", "has expired at 2021-01-01"),
            (&["meter"], [2029, 2030], "meter", "is not valid until 2029-01-01"),
        ];
        for (names, years, name, expected) in cases {
            let certificate = self_signed(names, years);
            let verdict = verdict(&certificate, &certificate, name);
            assert!(verdict.starts_with(expected), "{verdict}");
        }
    }

    #[test]
    fn an_unknown_critical_extension_is_named() {
        let mut extension = rcgen::CustomExtension::from_oid_content(&[1, 2, 3, 4], vec![5, 0]);
        extension.set_criticality(true);
        let mut params = CertificateParams::new(["meter".to_owned()]).unwrap();
        params.custom_extensions.push(extension);
        let certificate = params.self_signed(&KeyPair::generate().unwrap()).unwrap();
        let verdict = verdict(certificate.der(), &self_signed(&["ca"], [2020, 2030]), "meter");
        assert!(verdict.starts_with("has an unknown extension"), "{verdict}");
    }

    #[test]
    fn another_self_signed_certificate_with_the_same_names_is_refused() {
        let [ours, other] = [(); 2].map(|()| self_signed(&["meter"], [2020, 2030]));
        assert!(verdict(&other, &ours, "meter").starts_with("is self-signed"));
    }
}
