//! Calls the JSON API of the peer that runs in a home.

use axum::body::Body;
use bytes::Bytes;
use http::{Method, header};
use http_body_util::BodyExt;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::{Serialize, de::DeserializeOwned};
use voms::{Change, Outcome};

use super::output;
use crate::{
    error::{Error, Kind, Result},
    mesh::{self, tls},
    peer::{Control, Home},
    web,
};

pub struct Client {
    home: Home,
    control: Control,
    json: bool,
}

fn not_running(home: &Home) -> Error {
    let home = home.path().display();
    Kind::Unavailable.because(format_args!(
        "the peer of {home} is not running: start it with `vofs --home {home} up`"
    ))
}

pub fn encode(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

fn with_query(route: &str, query: &[(&str, String)]) -> String {
    let pairs: Vec<_> =
        query.iter().map(|(name, value)| format!("{name}={}", encode(value))).collect();
    format!("{route}?{}", pairs.join("&"))
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T> {
    serde_json::from_slice(bytes).map_err(|cause| {
        Kind::Internal.because(format_args!(
            "the peer's answer is not understood ({cause}): restart it with this version"
        ))
    })
}

impl Client {
    /// With `json`, listings are printed as the peer sends them.
    pub fn of(home: Home, json: bool) -> Result<Self> {
        let control =
            voms::file::load(&home.file(Home::CONTROL))?.ok_or_else(|| not_running(&home))?;
        Ok(Self { home, control, json })
    }

    pub fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        parse(&self.bytes(route)?)
    }

    pub fn bytes(&self, route: &str) -> Result<Bytes> {
        self.request(Method::GET, route, Vec::new())
    }

    /// Fetches a listing, and prints it with `print` or as JSON.
    pub fn show<T: DeserializeOwned>(
        &self,
        route: &str,
        query: &[(&str, String)],
        print: impl FnOnce(T),
    ) -> Result<()> {
        let bytes = self.bytes(&with_query(route, query))?;
        if !self.json {
            return parse(&bytes).map(print);
        }
        // JSON lets these few control characters stand unescaped.
        let escape = |c: char| {
            if c.is_control() && c != '\n' { format!("\\u{:04x}", u32::from(c)) } else { c.into() }
        };
        output::raw(
            &format!("{:#}\n", parse::<serde_json::Value>(&bytes)?)
                .chars()
                .map(escape)
                .collect::<String>(),
        );
        Ok(())
    }

    pub fn post<T: DeserializeOwned>(&self, route: &str, body: &impl Serialize) -> Result<T> {
        self.send(Method::POST, route, body)
    }

    pub fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        parse(&self.request(
            method,
            route,
            serde_json::to_vec(body).map_err(|cause| Kind::Invalid.because(cause))?,
        )?)
    }

    pub fn delete<T: DeserializeOwned>(&self, route: &str, query: &[(&str, String)]) -> Result<T> {
        parse(&self.request(Method::DELETE, &with_query(route, query), Vec::new())?)
    }

    /// Asks the authority for `change`, and passes its notes on.
    pub fn change(&self, change: Change) -> Result<Outcome> {
        let outcome: Outcome = self.post("changes", &change)?;
        outcome.notes.iter().for_each(|note| output::note(note));
        Ok(outcome)
    }

    fn request(&self, method: Method, route: &str, body: Vec<u8>) -> Result<Bytes> {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("{}/{route}", web::API))
            .header(header::HOST, tls::CONTROL)
            .header(header::AUTHORIZATION, format!("Bearer {}", self.control.secret.reveal()))
            .header(header::CONTENT_TYPE, "application/json")
            .body(Body::from(body))
            .map_err(|cause| Kind::Invalid.because(cause))?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.map_err(|cause| Kind::Internal.because(cause))?.block_on(self.exchange(request))
    }

    async fn exchange(&self, request: http::Request<Body>) -> Result<Bytes> {
        // The key is pinned, so the secret goes to nobody else who may have the port by now.
        let config = tls::Pin::Peer(self.control.peer).client()?;
        let stream = mesh::dial(&[self.control.address.to_string()], tls::CONTROL, config).await;
        let mut connection = mesh::connect(stream.map_err(|_| not_running(&self.home))?).await?;
        let broken = |cause| {
            Kind::Unavailable.because(format_args!(
                "the peer stopped before it answered ({cause}): start it, and look"
            ))
        };
        let (head, body) = connection.send_request(request).await.map_err(broken)?.into_parts();
        let bytes = body.collect().await.map_err(broken)?.to_bytes();
        if head.status.is_success() {
            return Ok(bytes);
        }
        Err(parse(&bytes).unwrap_or_else(|_| {
            Kind::Invalid.because(format_args!(
                "{}: {}",
                head.status,
                String::from_utf8_lossy(&bytes)
            ))
        }))
    }
}
