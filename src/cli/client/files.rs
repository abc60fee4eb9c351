//! The shared tree, as the file commands use it through a peer.

use axum::body::Body;
use http::{Method, header, request::Builder};
use voms::VoPath;

use super::http::HttpClient;
use crate::{
    api::types::{FileInfo, Listing},
    backend::{Checksum, Tag},
    dav::{url, xml},
    error::{Kind, Result},
    streams::ByteStream,
};

pub struct FileClient(pub HttpClient);

fn target(path: &VoPath) -> String {
    if path.is_root() { "/".into() } else { url::encode(path) }
}

impl FileClient {
    fn request(&self, method: &str, path: &VoPath) -> Builder {
        self.0.request(Method::GET, target(path)).method(method)
    }

    async fn act(&self, request: Builder) -> Result<()> {
        self.0.call(request, Body::empty()).await.map(drop)
    }

    pub async fn list(&self, path: &VoPath) -> Result<Listing> {
        self.0.get("files", &[("path", path.to_string())]).await
    }

    pub async fn stat(&self, path: &VoPath) -> Result<FileInfo> {
        let query = [("path", path.to_string()), ("shallow", true.to_string())];
        Ok(self.0.get::<Listing>("files", &query).await?.own)
    }

    /// What is at a path that is to be written. One that may not be seen is left to the write to judge.
    pub async fn occupant(&self, path: &VoPath) -> Result<Option<FileInfo>> {
        match self.stat(path).await {
            Err(error) if matches!(error.kind, Kind::NotFound | Kind::Denied) => Ok(None),
            found => found.map(Some),
        }
    }

    pub async fn checksum(&self, path: &VoPath) -> Result<Checksum> {
        self.0.get("checksum", &[("path", path.to_string())]).await
    }

    pub async fn read(&self, path: &VoPath) -> Result<ByteStream> {
        Ok(self.0.open(self.request("GET", path), Body::empty()).await?.into_body())
    }

    pub async fn write(
        &self,
        path: &VoPath,
        size: u64,
        modified: Option<i64>,
        bytes: ByteStream,
    ) -> Result<()> {
        let request = self.request("PUT", path).header(header::CONTENT_LENGTH, size);
        let request =
            modified.into_iter().fold(request, |request, time| request.header("x-oc-mtime", time));
        self.0.call(request, Body::from_stream(bytes)).await.map(drop)
    }

    /// Where the user may add files and not change them, a file keeps what it was given.
    pub async fn mark(&self, path: &VoPath, modified: Option<i64>, executable: bool) -> Result<()> {
        let time = modified.map(|time| format!("<lastmodified>{time}</lastmodified>"));
        let mode =
            executable.then(|| format!(r#"<executable xmlns="{}">T</executable>"#, xml::APACHE));
        let properties: String = time.into_iter().chain(mode).collect();
        if properties.is_empty() {
            return Ok(());
        }
        let patch = format!(
            r#"<propertyupdate xmlns="DAV:"><set><prop>{properties}</prop></set></propertyupdate>"#
        );
        match self.0.call(self.request("PROPPATCH", path), patch.into()).await {
            Err(error) if error.kind != Kind::Denied => Err(error),
            _ => Ok(()),
        }
    }

    pub async fn tag(&self, path: &VoPath, tags: &[Tag], remove: bool) -> Result<()> {
        let element = |Tag { name, value }: &Tag| {
            format!("<t:{name}>{}</t:{name}>", xml::escape(value.as_deref().unwrap_or_default()))
        };
        let (tags, verb) =
            (tags.iter().map(element).collect::<String>(), if remove { "remove" } else { "set" });
        let patch = format!(
            r#"<propertyupdate xmlns="DAV:" xmlns:t="urn:vofs:tag"><{verb}><prop>{tags}</prop></{verb}></propertyupdate>"#
        );
        let answer = self.0.call(self.request("PROPPATCH", path), patch.into()).await?;
        match String::from_utf8_lossy(&answer)
            .split("HTTP/1.1 ")
            .skip(1)
            .find(|status| !status.starts_with("200"))
        {
            Some(status) => Err(Kind::Conflict.because(format_args!(
                "{path} does not take the tags: {}",
                status.split('<').next().unwrap_or_default()
            ))),
            None => Ok(()),
        }
    }

    pub async fn make_folder(&self, path: &VoPath) -> Result<()> {
        self.act(self.request("MKCOL", path)).await
    }

    /// Without `deep`, the peer refuses a folder.
    pub async fn delete(&self, path: &VoPath, deep: bool) -> Result<()> {
        self.act(self.request("DELETE", path).header("depth", if deep { "infinity" } else { "0" }))
            .await
    }

    /// `method` is `MOVE` or `COPY`. It replaces the file `old` and nothing else, so never a folder.
    pub async fn transfer(
        &self,
        method: &str,
        from: &VoPath,
        to: &VoPath,
        old: Option<&str>,
    ) -> Result<()> {
        let request = self.request(method, from).header("destination", target(to));
        let request = match old {
            Some(etag) => request.header("if", format!("<{}> ([\"{etag}\"])", target(to))),
            None => request.header("overwrite", "F"),
        };
        self.act(request).await
    }
}
