//! The VO's certificate authority (CA), and the server names in the certificates that it issues.
//!
//! Only the CA chooses names under `.vofs.invalid`; a peer cannot request one. So a TLS client that
//! connects to such a name knows which peer it has reached, whatever that peer's address is.

use std::net::IpAddr;

use data_encoding::BASE64;
use jiff::{SignedDuration, Timestamp};
use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use serde::{Deserialize, Serialize};
use x509_parser::extensions::GeneralName;

use crate::{
    Error,
    ErrorKind::{Internal, Invalid},
    PeerId, PrivateKey, PublicKey, Result, random, sha256,
};

/// The suffix of the server names that peers use among themselves.
pub const DOMAIN: &str = ".vofs.invalid";
/// A name in every peer's certificate, for clients that know a peer's address but not its id.
pub const ANY_PEER: &str = "peer.vofs.invalid";
/// A name that only the authority's certificate has. A connection to this name needs no client
/// certificate, because the client is joining or its certificate expired while it was offline.
pub const AUTHORITY: &str = "authority.vofs.invalid";
/// How many host names and addresses a certificate may carry.
pub const MAX_HOSTS: usize = 64;

const CA_LIFETIME: SignedDuration = SignedDuration::from_hours(24 * 365 * 30);
/// Certificates are valid from this long before they are issued, in case a member's clock is
/// behind.
const BACKDATE: SignedDuration = SignedDuration::from_hours(48);

/// The server name of one peer.
pub fn server_name(peer: PeerId) -> String {
    format!("{peer}{DOMAIN}")
}

/// The expiry time of a DER certificate. Unlike [`Certificate`], this accepts any kind of key.
pub fn expiry(der: &[u8]) -> Option<Timestamp> {
    let (_, parsed) = x509_parser::parse_x509_certificate(der).ok()?;
    Timestamp::from_second(parsed.validity().not_after.timestamp()).ok()
}

/// An X.509 certificate for a P-256 key. It serializes as base64 DER.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Certificate {
    der: Vec<u8>,
    pub key: PublicKey,
    pub issued: Timestamp,
    pub expires: Timestamp,
    /// Its DNS names and IP addresses.
    pub hosts: Vec<String>,
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self> {
        let malformed = || Invalid.because("the certificate is malformed");
        let (_, parsed) = x509_parser::parse_x509_certificate(der).map_err(|_| malformed())?;
        let instant = |seconds| Timestamp::from_second(seconds).map_err(|_| malformed());
        let names = parsed.subject_alternative_name().map_err(|_| malformed())?;
        let host = |name: &GeneralName<'_>| match *name {
            GeneralName::DNSName(name) => Some(name.to_owned()),
            GeneralName::IPAddress(bytes) => (<[u8; 4]>::try_from(bytes).map(IpAddr::from))
                .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
                .map(|ip| ip.to_string())
                .ok(),
            _ => None,
        };
        Ok(Self {
            der: der.to_vec(),
            key: PublicKey::from_bytes(&parsed.public_key().subject_public_key.data)?,
            issued: instant(parsed.validity().not_before.timestamp() + BACKDATE.as_secs())?,
            expires: instant(parsed.validity().not_after.timestamp())?,
            hosts: names.iter().flat_map(|n| &n.value.general_names).filter_map(host).collect(),
        })
    }

    pub fn der(&self) -> &[u8] {
        &self.der
    }

    pub fn pem(&self) -> String {
        let lines: Vec<_> = self.der.chunks(48).map(|line| BASE64.encode(line)).collect();
        format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n"))
    }

    pub fn fingerprint(&self) -> [u8; 32] {
        sha256(&self.der)
    }
}

impl TryFrom<String> for Certificate {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        Self::from_der(&BASE64.decode(text.as_bytes()).unwrap_or_default())
    }
}

impl From<Certificate> for String {
    fn from(certificate: Certificate) -> Self {
        BASE64.encode(&certificate.der)
    }
}

/// Checks a host name that a peer wants in its certificate. Refuses wildcards, reserved names and
/// anything that is neither a DNS name nor an IP address.
pub fn check_host(host: &str) -> Result<()> {
    let is_label = |label: &str| {
        (1..64).contains(&label.len())
            && !label.starts_with('-')
            && !label.ends_with('-')
            && label
                .bytes()
                .all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || b"-_".contains(&b))
    };
    let is_dns_name =
        host.len() <= 253 && host.split('.').all(is_label) && !host.ends_with(".invalid");
    if is_dns_name || host.parse::<IpAddr>().is_ok() {
        return Ok(());
    }
    Err(Invalid.because(format!("{host:?} is not a host name or an IP address")))
}

/// The VO's root of trust.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ca {
    key: PrivateKey,
    pub certificate: Certificate,
}

impl Ca {
    pub fn generate(now: Timestamp) -> Result<Self> {
        let key = PrivateKey::generate()?;
        let mut params = params(&format!("VOFS CA {}", key.public().id()), now, CA_LIFETIME)?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        let signed = params.self_signed(&KeyPair::try_from(key.pkcs8())?)?;
        Ok(Self { key, certificate: Certificate::from_der(signed.der())? })
    }

    /// Issues a peer certificate for `key`. The requester chooses only the key and `hosts`, which
    /// are checked; the CA sets everything else.
    pub fn issue(
        &self,
        key: &PublicKey,
        hosts: &[String],
        is_authority: bool,
        now: Timestamp,
        lifetime: SignedDuration,
    ) -> Result<Certificate> {
        if hosts.len() > MAX_HOSTS {
            return Err(Invalid.because(format!("a peer may have at most {MAX_HOSTS} host names")));
        }
        for host in hosts {
            check_host(host)?;
        }
        let mut names = hosts.to_vec();
        names.extend([server_name(key.id()), ANY_PEER.into()]);
        if is_authority {
            names.push(AUTHORITY.into());
        }

        let mut params = params(&format!("VOFS peer {}", key.id()), now, lifetime)?;
        params.subject_alt_names = CertificateParams::new(names)?.subject_alt_names;
        params.is_ca = IsCa::ExplicitNoCa;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let signer = KeyPair::try_from(self.key.pkcs8())?;
        let issuer = Issuer::from_ca_cert_der(&self.certificate.der().into(), signer)?;
        Certificate::from_der(params.signed_by(key, &issuer)?.der())
    }
}

fn params(name: &str, now: Timestamp, lifetime: SignedDuration) -> Result<CertificateParams> {
    let instant = |offset: SignedDuration| {
        time::OffsetDateTime::from_unix_timestamp(now.as_second().saturating_add(offset.as_secs()))
            .map_err(|cause| {
                Internal.because(format!("cannot set a certificate's validity period: {cause}"))
            })
    };
    let mut params = CertificateParams::default();
    params.distinguished_name = DistinguishedName::new();
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = instant(-BACKDATE)?;
    params.not_after = instant(lifetime)?;
    params.serial_number = Some(random::<16>().to_vec().into());
    Ok(params)
}

impl rcgen::PublicKeyData for PublicKey {
    fn der_bytes(&self) -> &[u8] {
        self.as_bytes()
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P256_SHA256
    }
}

impl From<rcgen::Error> for Error {
    fn from(cause: rcgen::Error) -> Self {
        Internal.because(format!("cannot make a certificate: {cause}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const DAY: SignedDuration = SignedDuration::from_hours(24);

    #[test]
    fn a_peer_certificate_expires_is_not_a_ca_and_has_a_unique_serial() {
        let now = Timestamp::from_second(1_800_000_000).unwrap();
        let ca = Ca::generate(now).unwrap();
        let key = PrivateKey::generate().unwrap().public();
        let hosts = ["localhost".into(), "::1".into()];
        let one = ca.issue(&key, &hosts, false, now, DAY).unwrap();
        let two = ca.issue(&key, &hosts, false, now, DAY).unwrap();
        assert_eq!((one.issued, one.expires), (now, now + DAY));
        assert_eq!(one.hosts, ["localhost", "::1", &server_name(key.id()), ANY_PEER]);
        let [one, two] =
            [&one, &two].map(|c| x509_parser::parse_x509_certificate(c.der()).unwrap().1);
        assert!(!one.is_ca());
        assert_ne!(one.serial, two.serial);
    }

    #[test]
    fn nobody_can_ask_for_a_reserved_name() {
        let ca = Ca::generate(Timestamp::UNIX_EPOCH).unwrap();
        let key = PrivateKey::generate().unwrap().public();
        for host in [
            AUTHORITY,
            "AUTHORITY.VOFS.INVALID",
            "authority.vofs.invalid.",
            "*.vofs.invalid",
            "*.org",
        ] {
            assert!(
                ca.issue(&key, &[host.into()], false, Timestamp::UNIX_EPOCH, DAY).is_err(),
                "{host}"
            );
        }
    }
}
