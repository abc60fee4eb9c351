//! The TLS configurations of a peer. They share one port, and the server name in the ClientHello
//! selects one.

mod pin;

use std::{path::Path, sync::Arc};

use parking_lot::RwLock;
pub use pin::ServerPin;
use rustls::{
    ClientConfig, CommonState, RootCertStore, ServerConfig, SignatureScheme,
    client::ResolvesClientCert,
    crypto::{CryptoProvider, aws_lc_rs},
    pki_types::{CertificateDer, PrivateKeyDer, UnixTime, pem::PemObject},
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

/// The ALPN name of a gossip link. The handshake refuses a link of any other version.
pub const GOSSIP_PROTOCOL: &[u8] = b"vofs-gossip/1";
/// The server name by which the command line reaches the peer of its own home.
pub const CONTROL_NAME: &str = "control.vofs.invalid";
const HTTP_1: &[u8] = b"http/1.1";

/// The kind of caller on an incoming connection, according to the server name that it asked for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ConnectionKind {
    /// A mount, a browser or a script. It is never asked for a certificate.
    Client,
    /// Another peer, which must show its certificate.
    Peer,
    /// A peer that has no valid certificate, and asks for one.
    Enrolment,
}

/// The peer's certificate, which can be replaced while connections use it.
#[derive(Debug)]
struct CurrentCertificate(RwLock<Arc<CertifiedKey>>);

impl ResolvesServerCert for CurrentCertificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.read().clone())
    }
}

impl ResolvesClientCert for CurrentCertificate {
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
    pub operator_certificate_expires: Option<jiff::Timestamp>,
    current: Arc<CurrentCertificate>,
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

fn setup_error(cause: impl std::fmt::Display) -> Error {
    Kind::Internal.because(format_args!("cannot set up TLS: {cause}"))
}

fn roots(ca: CertificateDer<'_>) -> Result<Arc<RootCertStore>, rustls::Error> {
    let mut roots = RootCertStore::empty();
    roots.add(ca)?;
    Ok(roots.into())
}

fn certified_key(
    key: &PrivateKey,
    certificate: &Certificate,
    ca: &Certificate,
) -> Result<Arc<CertifiedKey>> {
    let chain = [certificate, ca].map(|certificate| certificate.der().to_vec().into());
    let key = PrivateKeyDer::Pkcs8(key.pkcs8().to_vec().into());
    CertifiedKey::from_der(chain.into(), key, &provider()).map(Arc::new).map_err(setup_error)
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
    /// If the `operator` has supplied a certificate, clients are served with it. Peers never are.
    pub fn new(
        key: &PrivateKey,
        certificate: &Certificate,
        ca: &Certificate,
        operator: Option<Arc<CertifiedKey>>,
        clock: &Clock,
    ) -> Result<Self> {
        let current = Arc::new(CurrentCertificate(certified_key(key, certificate, ca)?.into()));
        let roots = roots(ca.der().into()).map_err(setup_error)?;
        let server = |versions: &[_],
                      verifier,
                      certificate: Arc<CurrentCertificate>,
                      protocols: &[&[u8]]| {
            let builder = ServerConfig::builder_with_details(provider(), Arc::new(clock.clone()))
                .with_protocol_versions(versions)
                .map_err(setup_error)?;
            let mut config =
                builder.with_client_cert_verifier(verifier).with_cert_resolver(certificate);
            config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
            Ok::<_, Error>(Arc::new(config))
        };
        let client = |protocol: &[u8]| {
            let builder = ClientConfig::builder_with_details(provider(), Arc::new(clock.clone()))
                .with_protocol_versions(TLS_13)
                .map_err(setup_error)?;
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
            .map_err(setup_error)?;
        let anyone = WebPkiClientVerifier::no_client_auth;
        let operator_certificate_expires =
            operator.as_ref().and_then(|key| ca::expiry(key.cert.first()?));
        let for_clients = operator
            .map_or_else(|| current.clone(), |key| Arc::new(CurrentCertificate(key.into())));
        Ok(Self {
            clients: server(rustls::ALL_VERSIONS, anyone(), for_clients, &[b"h2", HTTP_1])?,
            peers: server(TLS_13, members, current.clone(), &[GOSSIP_PROTOCOL, HTTP_1])?,
            anonymous: server(TLS_13, anyone(), current.clone(), &[HTTP_1])?,
            calls: client(HTTP_1)?,
            gossip: client(GOSSIP_PROTOCOL)?,
            current,
            operator_certificate_expires,
        })
    }

    /// Replaces the certificate for new connections.
    pub fn renew(
        &self,
        key: &PrivateKey,
        certificate: &Certificate,
        ca: &Certificate,
    ) -> Result<()> {
        *self.current.0.write() = certified_key(key, certificate, ca)?;
        Ok(())
    }

    pub fn server_config(&self, server_name: Option<&str>) -> (ConnectionKind, Arc<ServerConfig>) {
        match server_name {
            Some(ca::AUTHORITY) => (ConnectionKind::Enrolment, self.anonymous.clone()),
            Some(CONTROL_NAME) => (ConnectionKind::Client, self.anonymous.clone()),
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

/// The configuration of a command that has `--url`. It trusts the PEM file `ca`, or else the
/// system's root certificates.
pub fn config_for_url(ca: Option<&Path>) -> Result<Arc<ClientConfig>> {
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
    Ok(builder.map_err(setup_error)?.with_root_certificates(roots).with_no_client_auth().into())
}

/// Returns the peer that authenticated as the other end of `connection`.
pub fn peer_of(connection: &CommonState) -> Option<PeerId> {
    Certificate::from_der(connection.peer_certificates()?.first()?)
        .ok()
        .map(|certificate| certificate.key.id())
}
