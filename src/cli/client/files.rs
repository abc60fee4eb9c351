//! File operations on the shared tree, over WebDAV and the JSON API.

use axum::body::Body;
use http::{Method, header, request::Builder};
use voms::VoPath;

use super::{
    http::{HttpClient, api_target},
    to_json,
};
use crate::{
    api::types::{FileInfo, FolderSymlinks, Listing, NewAttributes, NewSymlink},
    backend::{Checksum, Inspection, Tag},
    dav::{url, xml},
    error::{Kind, Result},
    streams::ByteStream,
};

pub struct FileClient {
    pub http: HttpClient,
}

fn target(path: &VoPath) -> String {
    if path.is_root() { "/".into() } else { url::encode(path) }
}

impl FileClient {
    fn request(&self, method: &str, path: &VoPath) -> Builder {
        self.http.request(Method::GET, target(path)).method(method)
    }

    async fn send_empty(&self, request: Builder) -> Result<()> {
        self.http.call(request, Body::empty()).await.map(drop)
    }

    pub async fn list(&self, path: &VoPath) -> Result<Listing> {
        self.http.get("files", &[("path", path.to_string())]).await
    }

    pub async fn stat(&self, path: &VoPath) -> Result<FileInfo> {
        let query = [("path", path.to_string()), ("shallow", true.to_string())];
        Ok(self.http.get::<Listing>("files", &query).await?.own)
    }

    /// Returns what exists at a path that is about to be written. A path that the user may not see
    /// counts as free, and the write itself then decides.
    pub async fn existing(&self, path: &VoPath) -> Result<Option<FileInfo>> {
        match self.stat(path).await {
            Err(error) if matches!(error.kind, Kind::NotFound | Kind::Denied) => Ok(None),
            found => found.map(Some),
        }
    }

    pub async fn checksum(&self, path: &VoPath) -> Result<Checksum> {
        self.http.get("checksum", &[("path", path.to_string())]).await
    }

    pub async fn inspect(&self, path: &VoPath) -> Result<Inspection> {
        self.http.get("attributes", &[("path", path.to_string())]).await
    }

    pub async fn symlinks(&self, folder: &VoPath) -> Result<FolderSymlinks> {
        self.http.get("symlinks", &[("path", folder.to_string())]).await
    }

    pub async fn make_symlink(&self, new: &NewSymlink) -> Result<()> {
        self.post("symlinks", new).await
    }

    async fn post(&self, route: &str, body: &impl serde::Serialize) -> Result<()> {
        let request = self.http.request(Method::POST, api_target(route, &[]));
        let request = request.header(header::CONTENT_TYPE, "application/json");
        self.http.call(request, to_json(body)?.into()).await.map(drop)
    }

    pub async fn read(&self, path: &VoPath) -> Result<ByteStream> {
        Ok(self.http.open(self.request("GET", path), Body::empty()).await?.into_body())
    }

    pub async fn write(
        &self,
        path: &VoPath,
        size: u64,
        modified: Option<i64>,
        bytes: ByteStream,
    ) -> Result<()> {
        let mut request = self.request("PUT", path).header(header::CONTENT_LENGTH, size);
        if let Some(time) = modified {
            request = request.header("x-oc-mtime", time);
        }
        self.http.call(request, Body::from_stream(bytes)).await.map(drop)
    }

    /// A refusal is ignored, because the user may have the right to add files but not to change them.
    pub async fn set_attributes(&self, new: &NewAttributes) -> Result<()> {
        let set = match self.post("attributes", new).await {
            // A peer of the first release has no such route.
            Err(error) if error.kind == Kind::NotFound => self.set_by_properties(new).await,
            set => set,
        };
        set.or_else(|error| if error.kind == Kind::Denied { Ok(()) } else { Err(error) })
    }

    async fn set_by_properties(&self, new: &NewAttributes) -> Result<()> {
        let time = new.modified.map(|time| format!("<lastmodified>{time}</lastmodified>"));
        let mode = (new.executable == Some(true))
            .then(|| format!(r#"<executable xmlns="{}">T</executable>"#, xml::APACHE));
        let properties: String = time.into_iter().chain(mode).collect();
        if properties.is_empty() {
            return Ok(());
        }
        let patch = format!(
            r#"<propertyupdate xmlns="DAV:"><set><prop>{properties}</prop></set></propertyupdate>"#
        );
        self.http.call(self.request("PROPPATCH", &new.path), patch.into()).await.map(drop)
    }

    pub async fn tag(&self, path: &VoPath, tags: &[Tag], remove: bool) -> Result<()> {
        let element = |Tag { name, value }: &Tag| {
            format!("<t:{name}>{}</t:{name}>", xml::escape(value.as_deref().unwrap_or_default()))
        };
        let tags: String = tags.iter().map(element).collect();
        let verb = if remove { "remove" } else { "set" };
        let patch = format!(
            r#"<propertyupdate xmlns="DAV:" xmlns:t="urn:vofs:tag"><{verb}><prop>{tags}</prop></{verb}></propertyupdate>"#
        );
        let answer = self.http.call(self.request("PROPPATCH", path), patch.into()).await?;
        match String::from_utf8_lossy(&answer)
            .split("HTTP/1.1 ")
            .skip(1)
            .find(|status| !status.starts_with("200"))
        {
            Some(status) => Err(Kind::Conflict.because(format_args!(
                "{path} cannot be tagged: {}",
                status.split('<').next().unwrap_or_default()
            ))),
            None => Ok(()),
        }
    }

    pub async fn make_folder(&self, path: &VoPath) -> Result<()> {
        self.send_empty(self.request("MKCOL", path)).await
    }

    /// Without `recursive`, the peer refuses a folder.
    pub async fn delete(&self, path: &VoPath, recursive: bool) -> Result<()> {
        self.send_empty(
            self.request("DELETE", path).header("depth", if recursive { "infinity" } else { "0" }),
        )
        .await
    }

    /// `method` is `MOVE` or `COPY`. It replaces only the file whose ETag is `old`, and so never a
    /// folder. Returns a line for each thing that the target does not have.
    pub async fn transfer(
        &self,
        method: &str,
        from: &VoPath,
        to: &VoPath,
        old: Option<&str>,
    ) -> Result<Vec<String>> {
        let request = self.request(method, from).header("destination", target(to));
        let request = match old {
            Some(etag) => request.header("if", format!("<{}> ([\"{etag}\"])", target(to))),
            None => request.header("overwrite", "F"),
        };
        let omissions = self.http.call(request, Body::empty()).await?;
        Ok(String::from_utf8_lossy(&omissions).lines().map(Into::into).collect())
    }
}
