//! Requests a certificate from the authority. The caller has no valid certificate yet, so the
//! connection authenticates only the authority.

use std::time::Duration;

use voms::{Enrolled, Enrolment, PeerId, ca};

use crate::{
    clock::Clock,
    error::{Kind, Result},
    net::{
        self,
        tls::{self, ServerPin},
    },
    rpc::{
        self,
        wire::{Call, Request},
    },
    streams::stream_of,
};

const ENROLMENT_TIMEOUT: Duration = Duration::from_secs(60);

pub struct EnrolmentClient {
    connection: net::Connection,
    /// The peer that hosts the authority.
    pub founder: PeerId,
}

impl EnrolmentClient {
    /// `fingerprint` identifies the VO's CA, which must have signed the server's certificate.
    pub async fn connect(
        addresses: &[String],
        fingerprint: [u8; 32],
        clock: &Clock,
    ) -> Result<Self> {
        let stream =
            net::dial(addresses, ca::AUTHORITY, ServerPin::Ca(fingerprint).client(clock)?).await?;
        let founder = tls::peer_of(stream.get_ref().1).ok_or_else(rpc::frame::unexpected)?;
        Ok(Self { connection: net::connect(stream).await?, founder })
    }

    pub async fn enrol(mut self, request: Enrolment) -> Result<Enrolled> {
        let call = Call::new(0, None, Request::Enrol(request));
        let broken = |cause| Kind::Unavailable.because(cause);
        let exchange = async {
            rpc::exchange(&mut self.connection, &call, stream_of([]), broken).await?.finish().await
        };
        let answer = tokio::time::timeout(ENROLMENT_TIMEOUT, exchange).await;
        answer.map_err(|_| Kind::Unavailable.because("the authority does not answer"))?
    }
}
