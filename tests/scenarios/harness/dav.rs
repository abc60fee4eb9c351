//! A WebDAV client that shares no code with the peer.

use std::{
    io::{Read, Write},
    net::{SocketAddr, TcpStream},
    path::Path,
    sync::Arc,
};

use reqwest::{
    blocking::{Body, Client, Response},
    header::HeaderMap,
};
use rustls::{
    ClientConfig, ClientConnection, ConfigBuilder, RootCertStore, StreamOwned,
    client::WantsClientCert,
    pki_types::{CertificateDer, pem::PemObject},
};
use vofs::clock::Clock;

use super::http2::Http2;

/// The status given to a reply that was cut off, for example because a right was revoked meanwhile.
pub const BROKEN: u16 = 0;
pub const LOCK: &str = r#"<lockinfo xmlns="DAV:"><lockscope><exclusive/></lockscope><locktype><write/></locktype></lockinfo>"#;

/// Trusts the certificates in the file `ca`, and no others.
pub fn tls_config(
    ca: &Path,
    versions: &[&'static rustls::SupportedProtocolVersion],
) -> ConfigBuilder<ClientConfig, WantsClientCert> {
    let mut roots = RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca).unwrap()).unwrap();
    let builder =
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    builder.with_protocol_versions(versions).unwrap().with_root_certificates(roots)
}

#[derive(Clone)]
pub struct Dav {
    address: SocketAddr,
    tls: Arc<ClientConfig>,
    http: Client,
    authorization: Option<String>,
}

#[derive(Debug)]
pub struct Reply {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
}

impl Dav {
    pub fn new(address: SocketAddr, ca: &Path, authorization: Option<String>) -> Self {
        Self::with_clock(address, ca, authorization, Clock::system())
    }

    /// The client checks the peer's certificate by `clock`.
    pub fn with_clock(
        address: SocketAddr,
        ca: &Path,
        authorization: Option<String>,
        clock: Clock,
    ) -> Self {
        let mut tls = tls_config(ca, rustls::ALL_VERSIONS).with_no_client_auth();
        tls.time_provider = Arc::new(clock);
        let http = Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .timeout(std::time::Duration::from_secs(120));
        Self {
            address,
            http: http.tls_backend_preconfigured(tls.clone()).build().unwrap(),
            tls: tls.into(),
            authorization,
        }
    }

    pub fn signed_in_with(&self, authorization: &str) -> Self {
        Self { authorization: Some(authorization.into()), ..self.clone() }
    }

    pub fn url(&self, path: &str) -> String {
        format!("https://{}{path}", self.address)
    }

    /// The response, with its body still to be read.
    pub fn open(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<Body>,
    ) -> reqwest::Result<Response> {
        let request = self.http.request(method.parse().unwrap(), self.url(path)).body(body);
        let headers = headers
            .iter()
            .copied()
            .chain(self.authorization.as_deref().map(|value| ("authorization", value)));
        headers.fold(request, |request, (name, value)| request.header(name, value)).send()
    }

    #[track_caller]
    pub fn send(
        &self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: impl Into<Body>,
    ) -> Reply {
        let reply = self.open(method, path, headers, body).and_then(|response| {
            Ok(Reply {
                status: response.status().as_u16(),
                headers: response.headers().clone(),
                text: response.text()?,
            })
        });
        reply.unwrap_or_else(|cause| Reply {
            status: BROKEN,
            headers: HeaderMap::new(),
            text: format!("{cause:?}"),
        })
    }

    #[track_caller]
    pub fn call(&self, method: &str, path: &str) -> Reply {
        self.send(method, path, &[], "")
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Reply {
        self.call("GET", path)
    }

    /// The contents of a file that must be readable.
    #[track_caller]
    pub fn read(&self, path: &str) -> String {
        self.get(path).is(200).text
    }

    #[track_caller]
    pub fn put(&self, path: &str, contents: &str) -> Reply {
        self.send("PUT", path, &[], contents.to_owned())
    }

    /// `method` is `MOVE` or `COPY`.
    #[track_caller]
    pub fn transfer(&self, method: &str, from: &str, to: &str) -> Reply {
        self.send(method, from, &[("destination", &self.url(to))], "")
    }

    #[track_caller]
    pub fn propfind(&self, path: &str, depth: &str) -> Reply {
        self.send("PROPFIND", path, &[("depth", depth)], "")
    }

    /// `properties` are XML, in which `t:` is a namespace for tests.
    #[track_caller]
    pub fn proppatch(&self, path: &str, properties: &str) -> Reply {
        let body = format!(
            r#"<propertyupdate xmlns="DAV:" xmlns:t="urn:test"><set><prop>{properties}</prop></set></propertyupdate>"#
        );
        self.send("PROPPATCH", path, &[], body)
    }

    /// The names in a folder as its hrefs spell them, sorted. Those of folders end in a slash.
    #[track_caller]
    pub fn list(&self, folder: &str) -> Vec<String> {
        let hrefs = self.propfind(folder, "1").is(207).responses();
        let prefix = format!("{}/", folder.trim_end_matches('/'));
        let mut names: Vec<_> =
            hrefs[1..].iter().map(|href| href.strip_prefix(&prefix).unwrap().to_owned()).collect();
        names.sort();
        names
    }

    /// The paths of all files in `folder` and below, sorted. `folder` ends in a slash.
    pub fn files_in(&self, folder: &str) -> Vec<String> {
        let below = |name: String| {
            let path = format!("{folder}{name}");
            if name.ends_with('/') { self.files_in(&path) } else { vec![path] }
        };
        self.list(folder).into_iter().flat_map(below).collect()
    }

    /// Sends the head of a request exactly as given, including mistakes that an HTTP library would correct.
    pub fn raw(&self, method: &str, target: &str, headers: &str) -> Raw {
        let mut raw = self.connect(None);
        raw.send(self.head(method, target, "HTTP/1.1", headers));
        raw
    }

    /// The head of a request, with `Host` and `Authorization` before `headers`.
    pub fn head(&self, method: &str, target: &str, version: &str, headers: &str) -> String {
        let authorization = self
            .authorization
            .iter()
            .map(|value| format!("Authorization: {value}\r\n"))
            .collect::<String>();
        format!(
            "{method} {target} {version}\r\nHost: {}\r\n{authorization}{headers}\r\n",
            self.address
        )
    }

    /// Opens a connection, on which TLS asks for `protocol`.
    pub fn connect(&self, protocol: Option<&str>) -> Raw {
        let mut config = ClientConfig::clone(&self.tls);
        config.alpn_protocols.extend(protocol.map(Into::into));
        let tls = ClientConnection::new(config.into(), self.address.ip().into()).unwrap();
        Raw(StreamOwned::new(tls, TcpStream::connect(self.address).unwrap()))
    }

    pub fn http2(&self) -> Http2 {
        Http2::new(self.connect(Some("h2")), self.authorization.clone().unwrap_or_default())
    }

    /// Begins a PUT of `length` bytes, and returns once the peer asks for them.
    pub fn begin_put(&self, path: &str, length: usize, headers: &str) -> Raw {
        let mut raw = self.raw(
            "PUT",
            path,
            &format!("Content-Length: {length}\r\nExpect: 100-continue\r\n{headers}"),
        );
        assert_eq!(raw.status(), 100);
        raw
    }
}

pub struct Raw(StreamOwned<ClientConnection, TcpStream>);

impl Raw {
    pub fn send(&mut self, bytes: impl AsRef<[u8]>) {
        self.try_send(bytes).unwrap();
    }

    pub fn try_send(&mut self, bytes: impl AsRef<[u8]>) -> std::io::Result<()> {
        self.0.write_all(bytes.as_ref()).and_then(|()| self.0.flush())
    }

    pub fn receive(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.0.read_exact(&mut bytes).unwrap();
        bytes
    }

    /// Reads the head of the next response.
    pub fn status(&mut self) -> u16 {
        let mut head = Vec::new();
        let mut byte = [0];
        while !head.ends_with(b"\r\n\r\n") {
            self.0.read_exact(&mut byte).unwrap();
            head.extend(byte);
        }
        str::from_utf8(&head[9..12]).unwrap().parse().unwrap()
    }

    /// Stops sending, as a client that gives up does, but still listens.
    pub fn break_off(&mut self) {
        self.0.conn.send_close_notify();
        self.0.flush().unwrap();
    }
}

impl Reply {
    #[track_caller]
    pub fn is(self, status: u16) -> Self {
        assert_eq!(self.status, status, "{}", self.text);
        self
    }

    #[track_caller]
    pub fn says(self, words: &str) -> Self {
        assert!(self.text.contains(words), "{}", self.text);
        self
    }

    #[track_caller]
    pub fn header(&self, name: &str) -> String {
        self.headers[name].to_str().unwrap().into()
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.is(200).text).unwrap()
    }

    /// The text of every element with this local name.
    #[track_caller]
    pub fn values(&self, name: &str) -> Vec<String> {
        let document = roxmltree::Document::parse(&self.text).unwrap();
        let found = document.descendants().filter(|node| node.tag_name().name() == name);
        found.map(|node| node.text().unwrap_or_default().into()).collect()
    }

    /// The href of each response in a multistatus.
    pub fn responses(&self) -> Vec<String> {
        let document = roxmltree::Document::parse(&self.text).unwrap();
        let hrefs = document
            .root_element()
            .children()
            .filter_map(|response| response.first_element_child());
        hrefs.map(|href| href.text().unwrap().into()).collect()
    }
}
