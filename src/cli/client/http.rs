//! An HTTP client for one peer: either the home's own, or the one named by `--url`.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use axum::body::Body;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{Method, Response, header, request::Builder};
use http_body_util::BodyExt;
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use rustls::ClientConfig;
use serde::de::DeserializeOwned;
use voms::Secret;

use crate::{
    clock::Clock,
    error::{Cause, Error, Kind, Result},
    net::{self, Connection, tls},
    peer::{Home, home::ControlFile},
    streams::ByteStream,
};

/// This is shorter than the time after which a peer closes an idle connection.
const IDLE_TIMEOUT: Duration = Duration::from_secs(20);
const MAX_ERROR_BYTES: usize = 4 << 20;

pub struct HttpClient {
    address: String,
    /// The name that the peer's certificate must have.
    name: String,
    tls: Arc<ClientConfig>,
    authorization: Secret,
    /// Turns a failure to connect into the error that the user sees.
    dial_error: Box<dyn Fn(Error) -> Error + Send + Sync>,
    idle: Arc<Mutex<Vec<(Instant, Connection)>>>,
}

pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

pub fn api_target(route: &str, query: &[(&str, String)]) -> String {
    let pairs: Vec<_> =
        query.iter().map(|(name, value)| format!("{name}={}", encode(value))).collect();
    format!("{}?{}", crate::api::path(route), pairs.join("&"))
}

pub fn basic(user: &str, password: &Secret) -> Secret {
    let pair = format!("{user}:{}", password.reveal());
    format!("Basic {}", data_encoding::BASE64.encode(pair.as_bytes())).into()
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|cause| {
        Cause::Protocol.because(format_args!(
            "cannot read the peer's response ({cause}): restart the peer with this version of VOFS"
        ))
    })
}

pub async fn read_to_end(body: ByteStream) -> Result<Bytes> {
    Ok(body.try_collect::<Vec<_>>().await?.concat().into())
}

fn connection_error(cause: hyper::Error) -> Error {
    // If the request's body failed, its own error says more than hyper's.
    let source = std::iter::successors(std::error::Error::source(&cause), |cause| cause.source());
    source.filter_map(|cause| cause.downcast_ref::<Error>()).next().cloned().unwrap_or_else(|| {
        Kind::Unavailable.because(format_args!(
            "the peer stopped before it had answered ({cause}): start it, and check whether the \
             command took effect"
        ))
    })
}

impl HttpClient {
    pub fn of_home(home: &Home) -> Result<Self> {
        let path = home.path().display();
        let dial_error = Kind::Unavailable.because(format_args!(
            "the peer of {path} is not running: start it with `vofs --home {path} up`"
        ));
        let control: ControlFile = voms::file::load(&home.file(Home::CONTROL))
            .map_err(|cause| {
                Kind::Unavailable.because(format_args!("{cause}: restart the peer with `vofs up`"))
            })?
            .ok_or_else(|| dial_error.clone())?;
        Ok(Self {
            address: control.address.to_string(),
            name: tls::CONTROL_NAME.into(),
            // The key is pinned, so the secret is not sent to another program that has taken the port.
            tls: tls::ServerPin::Peer(control.peer).client(&Clock::system())?,
            authorization: format!("Bearer {}", control.secret.reveal()).into(),
            dial_error: Box::new(move |_| dial_error.clone()),
            idle: Arc::default(),
        })
    }

    pub fn at(
        authority: &http::uri::Authority,
        tls: Arc<ClientConfig>,
        authorization: Secret,
    ) -> Self {
        let host = authority.host();
        let port = authority.port_u16().unwrap_or(443);
        let dial_error = |error: Error| {
            if error.is(Cause::Untrusted) {
                Cause::Untrusted
                    .because("the peer's certificate is not trusted: give its VO's ca.pem as --ca")
            } else {
                error.about("cannot reach the peer")
            }
        };
        Self {
            address: format!("{host}:{port}"),
            name: host.trim_matches(['[', ']']).into(),
            tls,
            authorization,
            dial_error: Box::new(dial_error),
            idle: Arc::default(),
        }
    }

    pub fn signed_in_with(self, authorization: Secret) -> Self {
        Self { authorization, ..self }
    }

    pub fn request(&self, method: Method, target: String) -> Builder {
        let request = http::Request::builder().method(method).uri(target);
        request
            .header(header::HOST, &self.address)
            .header(header::AUTHORIZATION, self.authorization.reveal())
    }

    pub async fn get<T: DeserializeOwned>(
        &self,
        route: &str,
        query: &[(&str, String)],
    ) -> Result<T> {
        parse(&self.call(self.request(Method::GET, api_target(route, query)), Body::empty()).await?)
    }

    pub async fn call(&self, request: Builder, body: Body) -> Result<Bytes> {
        read_to_end(self.open(request, body).await?.into_body()).await
    }

    /// Any status other than success becomes an error with the peer's own message.
    pub async fn open(&self, request: Builder, body: Body) -> Result<Response<ByteStream>> {
        let request = request.body(body).map_err(|cause| Kind::Invalid.because(cause))?;
        let mut connection = self.connection().await?;
        let (head, body) =
            connection.send_request(request).await.map_err(connection_error)?.into_parts();
        if !head.status.is_success() {
            let text = http_body_util::Limited::new(body, MAX_ERROR_BYTES).collect().await;
            let text = text.map(|text| text.to_bytes()).unwrap_or_default();
            let message = String::from_utf8_lossy(&text);
            let message = Some(message.trim_end())
                .filter(|message| !message.is_empty())
                .unwrap_or(head.status.as_str());
            return Err(
                parse(&text).unwrap_or_else(|_| Kind::of_status(head.status).because(message))
            );
        }
        let idle = self.idle.clone();
        let reuse = stream::once(async move {
            if connection.ready().await.is_ok() {
                idle.lock().push((Instant::now(), connection));
            }
        });
        let bytes = http_body_util::BodyDataStream::new(body).map_err(connection_error);
        Ok(Response::from_parts(head, bytes.chain(reuse.filter_map(async |()| None)).boxed()))
    }

    pub async fn is_unreachable(&self) -> bool {
        self.connection().await.is_err()
    }

    async fn connection(&self) -> Result<Connection> {
        let pooled = std::iter::from_fn(|| self.idle.lock().pop())
            .find(|(since, connection)| since.elapsed() < IDLE_TIMEOUT && connection.is_ready());
        if let Some((_, connection)) = pooled {
            return Ok(connection);
        }
        let stream =
            net::dial(std::slice::from_ref(&self.address), &self.name, self.tls.clone()).await;
        let stream = stream.map_err(&self.dial_error)?;
        // A response may take any length of time, so only TCP keep-alive can detect a dead peer.
        let probes =
            socket2::TcpKeepalive::new().with_time(IDLE_TIMEOUT).with_interval(IDLE_TIMEOUT / 2);
        let _ = socket2::SockRef::from(&stream.get_ref().0.0).set_tcp_keepalive(&probes);
        net::connect(stream).await
    }
}
