//! Verifies a server without a list of trusted roots.

use std::sync::Arc;

use rustls::{
    CertificateError, ClientConfig, DigitallySignedStruct, SignatureScheme,
    client::{
        WebPkiServerVerifier,
        danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
    },
    crypto,
    pki_types::{CertificateDer, ServerName, UnixTime},
};
use voms::{PeerId, ca::Certificate};

use super::{TLS_13, provider, roots, setup_error};
use crate::{clock::Clock, error::Result};

/// How a caller with no certificate of its own recognizes a server.
#[derive(Debug)]
pub enum ServerPin {
    /// The server must have a certificate from the CA with this fingerprint, and send that CA too.
    Ca([u8; 32]),
    /// The server must have this peer's key. Commands thus work after its certificate has expired.
    Peer(PeerId),
}

impl ServerPin {
    pub fn client(self, clock: &Clock) -> Result<Arc<ClientConfig>> {
        let builder = ClientConfig::builder_with_details(provider(), Arc::new(clock.clone()))
            .with_protocol_versions(TLS_13)
            .map_err(setup_error)?;
        Ok(builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(self))
            .with_no_client_auth()
            .into())
    }
}

impl ServerCertVerifier for ServerPin {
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
