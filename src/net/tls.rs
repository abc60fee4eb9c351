//! The TLS configurations of a peer. All share one port, and the hello's server name picks one.

use std::{path::Path, sync::Arc};

use parking_lot::RwLock;
use rustls::{
    CertificateError, ClientConfig, CommonState, DigitallySignedStruct, RootCertStore,
    ServerConfig, SignatureScheme,
    client::{
        ResolvesClientCert, WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto::{self, CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
    server::{ClientHello, ResolvesServerCert, WebPkiClientVerifier},
    sign::CertifiedKey,
    time_provider::TimeProvider,
};
use voms::{
    PeerId, PrivateKey,
    ca::{self, Certificate},
};

use crate::{
    clock::Clock,
    error::{Error, Kind, Result},
};

/// The protocol of a gossip link. A link in any other version is refused in the handshake.
pub const GOSSIP_PROTOCOL: &[u8] = b"vofs-gossip/1";
/// The server name by which the command line reaches the peer of its own home.
pub const CONTROL: &str = "control.vofs.invalid";
const HTTP_1: &[u8] = b"http/1.1";

/// Who is at the other end of an incoming connection, by the name that they asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ConnectionKind {
    /// A mount, a browser or a script. It is never asked for a certificate.
    Client,
    /// Another peer, which must show its certificate.
    Peer,
    /// A peer with no valid certificate that wants one.
    Enrolment,
}

/// The peer's certificate, which can be replaced while connections use it.
#[derive(Debug)]
struct Current(RwLock<Arc<CertifiedKey>>);

impl ResolvesServerCert for Current {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }
}

impl ResolvesClientCert for Current {
    fn resolve(&self, _: &[&[u8]], _: &[SignatureScheme]) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }

    fn has_certs(&self) -> bool {
        true
    }
}

/// Certificates are checked by the same clock that issues and renews them.
impl TimeProvider for Clock {
    fn current_time(&self) -> Option<UnixTime> {
        Some(UnixTime::since_unix_epoch(self.now().as_duration().try_into().ok()?))
    }
}

pub struct Tls {
    /// When the operator's certificate expires, if clients are served with one.
    pub operators_until: Option<jiff::Timestamp>,
    current: Arc<Current>,
    clients: Arc<ServerConfig>,
    peers: Arc<ServerConfig>,
    anonymous: Arc<ServerConfig>,
    calls: Arc<ClientConfig>,
    gossip: Arc<ClientConfig>,
}

fn provider() -> Arc<CryptoProvider> {
    static PROVIDER: std::sync::LazyLock<Arc<CryptoProvider>> =
        std::sync::LazyLock::new(|| aws_lc_rs::default_provider().into());
    PROVIDER.clone()
}

fn failed(cause: impl std::fmt::Display) -> Error {
    Kind::Internal.because(format_args!("cannot set up TLS: {cause}"))
}

fn roots(ca: CertificateDer<'_>) -> Result<Arc<RootCertStore>, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add(ca).map(|()| roots.into())
}

fn certified(
    key: &PrivateKey,
    certificate: &Certificate,
    ca: &Certificate,
) -> Result<Arc<CertifiedKey>> {
    let chain = [certificate, ca].map(|certificate| certificate.der().to_vec().into());
    let key = PrivateKeyDer::Pkcs8(key.pkcs8().to_vec().into());
    CertifiedKey::from_der(chain.into(), key, &provider()).map(Arc::new).map_err(failed)
}

/// Reads an operator's own certificate chain and key, both PEM.
pub fn load_operator_key(certificate: &Path, key: &Path) -> Result<Arc<CertifiedKey>> {
    let unusable = |path: &Path, cause: &dyn std::fmt::Display| {
        Kind::Invalid.because(format_args!(
            "cannot use {}: {cause}; check --tls-cert and --tls-key",
            path.display()
        ))
    };
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
    let chain = chain.map_err(|cause| unusable(certificate, &cause))?;
    let private = PrivateKeyDer::from_pem_file(key).map_err(|cause| unusable(key, &cause))?;
    CertifiedKey::from_der(chain, private, &provider())
        .map(Arc::new)
        .map_err(|cause| unusable(certificate, &cause))
}

impl Tls {
    /// With an `operator`'s certificate, clients are served with that.
    pub fn new(
        key: &PrivateKey,
        certificate: &Certificate,
        ca: &Certificate,
        operator: Option<Arc<CertifiedKey>>,
        clock: &Clock,
    ) -> Result<Self> {
        let current = Arc::new(Current(certified(key, certificate, ca)?.into()));
        let roots = roots(ca.der().into()).map_err(failed)?;
        let server = |versions: &[_], verifier, certificate: Arc<Current>, protocols: &[&[u8]]| {
            let builder = ServerConfig::builder_with_details(provider(), Arc::new(clock.clone()))
                .with_protocol_versions(versions)
                .map_err(failed)?;
            let mut config =
                builder.with_client_cert_verifier(verifier).with_cert_resolver(certificate);
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            Ok::<_, Error>(Arc::new(config))
        };
        let client = |protocol: &[u8]| {
            let builder = ClientConfig::builder_with_details(provider(), Arc::new(clock.clone()))
                .with_protocol_versions(TLS_13)
                .map_err(failed)?;
            let mut config = builder
                .with_root_certificates(roots.clone())
                .with_client_cert_resolver(current.clone());
            config.alpn_protocols = vec![protocol.into()];
            // A resumed session would outlive the certificates that it began with.
            config.resumption = rustls::client::Resumption::disabled();
            Ok::<_, Error>(Arc::new(config))
        };
        let members = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider())
            .build()
            .map_err(failed)?;
        let anyone = WebPkiClientVerifier::no_client_auth;
        let operators_until = operator.as_ref().and_then(|key| ca::expiry(key.cert.first()?));
        let front = operator.map_or_else(|| current.clone(), |key| Arc::new(Current(key.into())));
        Ok(Self {
            clients: server(rustls::ALL_VERSIONS, anyone(), front, &[b"h2", HTTP_1])?,
            peers: server(TLS_13, members, current.clone(), &[GOSSIP_PROTOCOL, HTTP_1])?,
            anonymous: server(TLS_13, anyone(), current.clone(), &[HTTP_1])?,
            calls: client(HTTP_1)?,
            gossip: client(GOSSIP_PROTOCOL)?,
            current,
            operators_until,
        })
    }

    /// New connections use `certificate`.
    pub fn renew(
        &self,
        key: &PrivateKey,
        certificate: &Certificate,
        ca: &Certificate,
    ) -> Result<()> {
        *self.current.0.write() = certified(key, certificate, ca)?;
        Ok(())
    }

    pub fn door(&self, server_name: Option<&str>) -> (ConnectionKind, Arc<ServerConfig>) {
        match server_name {
            Some(ca::AUTHORITY) => (ConnectionKind::Enrolment, self.anonymous.clone()),
            Some(CONTROL) => (ConnectionKind::Client, self.anonymous.clone()),
            Some(name) if name.ends_with(ca::DOMAIN) => (ConnectionKind::Peer, self.peers.clone()),
            _ => (ConnectionKind::Client, self.clients.clone()),
        }
    }

    pub fn call_client(&self) -> Arc<ClientConfig> {
        self.calls.clone()
    }

    pub fn gossip_client(&self) -> Arc<ClientConfig> {
        self.gossip.clone()
    }
}

const TLS_13: &[&rustls::SupportedProtocolVersion] = &[&rustls::version::TLS13];

/// For a command that calls someone else's peer. It trusts the PEM file `ca`, or else the system's list.
pub fn visitor(ca: Option<&Path>) -> Result<Arc<ClientConfig>> {
    let mut roots = RootCertStore::empty();
    if let Some(path) = ca {
        let unusable = |cause: &dyn std::fmt::Display| {
            Kind::Invalid.because(format_args!("cannot use {} as --ca: {cause}", path.display()))
        };
        let read: Result<Vec<_>, _> =
            CertificateDer::pem_file_iter(path).and_then(Iterator::collect);
        if roots.add_parsable_certificates(read.map_err(|cause| unusable(&cause))?).0 == 0 {
            return Err(unusable(&"it holds no certificate"));
        }
    } else {
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    }
    let builder = ClientConfig::builder_with_provider(provider())
        .with_protocol_versions(rustls::ALL_VERSIONS);
    Ok(builder.map_err(failed)?.with_root_certificates(roots).with_no_client_auth().into())
}

/// The peer whose certificate the other end proved to have.
pub fn peer_of(connection: &CommonState) -> Option<PeerId> {
    Certificate::from_der(connection.peer_certificates()?.first()?)
        .ok()
        .map(|certificate| certificate.key.id())
}

/// How a caller with no certificate of its own recognizes a server.
#[derive(Debug)]
pub enum Pin {
    /// By a certificate from the CA with this fingerprint, which the server sends along.
    Ca([u8; 32]),
    /// By its key alone, so that commands reach their peer even after its certificate has expired.
    Peer(PeerId),
}

impl Pin {
    pub fn client(self, clock: &Clock) -> Result<Arc<ClientConfig>> {
        let builder = ClientConfig::builder_with_details(provider(), Arc::new(clock.clone()))
            .with_protocol_versions(TLS_13)
            .map_err(failed)?;
        Ok(builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self))
            .with_no_client_auth()
            .into())
    }
}

impl ServerCertVerifier for Pin {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        match self {
            Self::Ca(fingerprint) => {
                let ca = chain
                    .iter()
                    .find(|ca| voms::sha256(ca) == *fingerprint)
                    .ok_or(CertificateError::UnknownIssuer)?;
                let verifier =
                    WebPkiServerVerifier::builder_with_provider(roots(ca.clone())?, provider())
                        .build();
                verifier.map_err(|_| CertificateError::UnknownIssuer)?.verify_server_cert(
                    leaf,
                    &[],
                    name,
                    ocsp,
                    now,
                )
            }
            Self::Peer(id) => match Certificate::from_der(leaf) {
                Ok(certificate) if certificate.key.id() == *id => {
                    Ok(ServerCertVerified::assertion())
                }
                _ => Err(CertificateError::NotValidForName.into()),
            },
        }
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOfferedOrEnabled.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        crypto::verify_tls13_signature(
            message,
            certificate,
            signature,
            &provider().signature_verification_algorithms,
        )
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ECDSA_NISTP256_SHA256]
    }
}
