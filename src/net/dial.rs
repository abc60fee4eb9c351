//! Opening a connection to a peer that may be at any of several addresses.

use std::{io, sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use hyper_util::rt::TokioIo;
use rustls::{ClientConfig, pki_types::ServerName};
use tokio::{
    net::TcpStream,
    time::{sleep, timeout},
};
use tokio_rustls::TlsConnector;

use super::tap::{Gather, ReadAhead, Tap};
use crate::{
    error::{Cause, Error, Kind, Result},
    streams::CHUNK_BYTES,
};

pub type Stream = tokio_rustls::client::TlsStream<Tap<TcpStream, ReadAhead>>;
pub type Connection = hyper::client::conn::http1::SendRequest<axum::body::Body>;

const HANDSHAKE: Duration = Duration::from_secs(5);
/// Each address gets this head start on the next.
const STAGGER: Duration = Duration::from_millis(100);
const MAX_ADDRESSES: usize = 16;

/// The first of `addresses` at which a server proves to be `name`. An address alone proves nothing:
/// private ones mean another machine on another network.
pub async fn dial(addresses: &[String], name: &str, config: Arc<ClientConfig>) -> Result<Stream> {
    let name =
        ServerName::try_from(name.to_owned()).map_err(|cause| Kind::Internal.because(cause))?;
    let connector = TlsConnector::from(config);
    let mut attempts = FuturesUnordered::new();
    for (address, turn) in addresses.iter().take(MAX_ADDRESSES).zip(0..) {
        let (connector, name) = (connector.clone(), name.clone());
        attempts.push(async move {
            if turn > 0 {
                sleep(STAGGER * turn).await;
            }
            let attempt = timeout(HANDSHAKE, async {
                let tcp = TcpStream::connect(address).await?;
                tcp.set_nodelay(true)?;
                crate::platform::widen(&tcp);
                connector.connect(name, Tap(tcp, ReadAhead::default())).await
            });
            attempt
                .await
                .unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
                .map_err(|cause| describe(address, &cause))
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

fn describe(address: &str, cause: &io::Error) -> Error {
    use rustls::CertificateError::{
        BadSignature, NotValidForName, NotValidForNameContext, UnknownIssuer,
    };
    let address = address.escape_debug();
    match cause.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(rustls::Error::InvalidCertificate(
            NotValidForName | NotValidForNameContext { .. },
        )) => Kind::Unavailable.because(format_args!("another peer is at {address}")),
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
    let stream = TokioIo::new(Tap(stream, Gather::default()));
    let mut builder = hyper::client::conn::http1::Builder::new();
    let handshake = builder.max_buf_size(CHUNK_BYTES).handshake(stream).await;
    let (connection, driver) = handshake.map_err(|cause| Kind::Unavailable.because(cause))?;
    tokio::spawn(driver);
    Ok(connection)
}
