//! Connects to a peer that may be at any of several addresses.

use std::{io, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use hyper_util::rt::TokioIo;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_rustls::TlsConnector;

use super::hooks::{CoalesceReads, Hooked, ReadAhead};
use crate::{
    error::{Cause, Error, Kind, Result},
    streams::CHUNK_BYTES,
};

pub type Stream = tokio_rustls::client::TlsStream<Hooked<TcpStream, ReadAhead>>;
pub type Connection = hyper::client::conn::http1::SendRequest<axum::body::Body>;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// The addresses are dialled in parallel, each this much later than the one before.
const STAGGER: Duration = Duration::from_millis(100);
const MAX_ADDRESSES: usize = 16;

/// Returns the first connection whose server proves to be `name`. The race includes the handshake,
/// because on another network the same private address belongs to another machine.
pub async fn dial(addresses: &[String], name: &str, config: Arc<ClientConfig>) -> Result<Stream> {
    let name =
        ServerName::try_from(name.to_owned()).map_err(|cause| Kind::Internal.because(cause))?;
    let connector = TlsConnector::from(config);
    let mut attempts = FuturesUnordered::new();
    for (address, position) in addresses.iter().take(MAX_ADDRESSES).zip(0..) {
        let connector = connector.clone();
        let name = name.clone();
        attempts.push(async move {
            if position > 0 {
                sleep(STAGGER * position).await;
            }
            let attempt = timeout(HANDSHAKE_TIMEOUT, async {
                let tcp = TcpStream::connect(address).await?;
                tcp.set_nodelay(true)?;
                crate::platform::widen(&tcp);
                connector.connect(name, Hooked(tcp, ReadAhead::default())).await
            });
            attempt
                .await
                .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
                .map_err(|cause| dial_error(address, &cause))
        });
    }
    let mut failures = Vec::new();
    while let Some(attempt) = attempts.next().await {
        match attempt {
            Ok(stream) => return Ok(stream),
            Err(failure) => failures.push(failure),
        }
    }
    if failures.is_empty() {
        return Err(Kind::Unavailable.because("its address is not known yet"));
    }
    let messages: Vec<_> = failures.iter().map(|failure| failure.message.as_str()).collect();
    let cause = failures.iter().find_map(|failure| failure.cause);
    Err(Error { cause, ..Kind::Unavailable.because(messages.join("; ")) })
}

fn dial_error(address: &str, cause: &io::Error) -> Error {
    use rustls::CertificateError::{
        BadSignature, NotValidForName, NotValidForNameContext, UnknownIssuer,
    };
    let address = address.escape_debug();
    match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            NotValidForName | NotValidForNameContext { .. },
        )) => Kind::Unavailable.because(format_args!("a different peer is at {address}")),
        Some(rustls::Error::InvalidCertificate(UnknownIssuer | BadSignature)) => {
            Cause::Untrusted.because(format_args!("the server at {address} is not of this VO"))
        }
        _ if cause.kind() == io::ErrorKind::ConnectionRefused => {
            Kind::Unavailable.because(format_args!("nothing listens at {address}"))
        }
        _ => Kind::Unavailable.because(format_args!("{address}: {cause}")),
    }
}

/// Starts HTTP/1.1 on `stream`.
pub async fn connect(stream: Stream) -> Result<Connection> {
    let stream = TokioIo::new(Hooked(stream, CoalesceReads::default()));
    let mut builder = hyper::client::conn::http1::Builder::new();
    let handshake = builder.max_buf_size(CHUNK_BYTES).handshake(stream).await;
    let (connection, driver) = handshake.map_err(|cause| Kind::Unavailable.because(cause))?;
    tokio::spawn(driver);
    Ok(connection)
}
