//! A branch in an S3-compatible bucket.

use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use object_store::{
    BackoffConfig, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig,
    aws::{AmazonS3, AmazonS3Builder},
    path::Path,
};
use serde::{Deserialize, Serialize};
use voms::Secret;

use super::{Group, MAX_OBJECT_BYTES, Name, Room, Shelf};
use crate::{
    error::{Error, Kind, Result},
    streams::TryStream,
};

/// Where a bucket is, and how to get into it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Bucket {
    /// `s3://BUCKET/PREFIX`, and if needed `?endpoint=URL&region=NAME`.
    pub url: String,
    pub key_id: String,
    pub secret: Secret,
}

pub struct S3 {
    store: AmazonS3,
    prefix: Path,
}

fn failed(cause: object_store::Error) -> Error {
    // Its words can hold a whole page from the server.
    let words: String = cause
        .to_string()
        .split_whitespace()
        .collect::<Vec<_>>()
        .join(" ")
        .chars()
        .take(300)
        .collect();
    Kind::Unavailable.because(words)
}

impl Bucket {
    /// The bucket's name, the prefix, and the rest of the URL.
    fn parts(&self) -> Result<(&str, &str, &str)> {
        let rest = self.url.strip_prefix("s3://").unwrap_or_default();
        let (place, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, prefix) = place.split_once('/').unwrap_or((place, ""));
        let is_fit = !bucket.is_empty()
            && bucket.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c));
        let hint = "write a bucket as s3://BUCKET/PREFIX?endpoint=https://HOST&region=NAME";
        is_fit.then_some((bucket, prefix, query)).ok_or_else(|| Kind::Invalid.because(hint))
    }

    /// Two prefixes in one bucket are one site.
    pub fn site(&self) -> String {
        let (bucket, _, query) = self.parts().unwrap_or_default();
        let endpoint =
            form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "endpoint");
        format!("{}/{bucket}", endpoint.unwrap_or_default().1.trim_end_matches('/'))
    }

    /// Whether both are one prefix of one bucket, as far as their URLs show.
    pub fn is(&self, other: &Self) -> bool {
        let prefix = |bucket: &Self| Path::from(bucket.parts().unwrap_or_default().1);
        self.site() == other.site() && prefix(self) == prefix(other)
    }

    /// `folder` keeps one branch's objects from another's, even if two URLs lead to one place.
    pub fn open(&self, folder: &str) -> Result<S3> {
        let (bucket, prefix, query) = self.parts()?;
        let mut options = ClientOptions::new().with_timeout(Duration::from_secs(100));
        let backoff = BackoffConfig {
            init_backoff: Duration::from_millis(50),
            max_backoff: Duration::from_secs(1),
            base: 2.0,
        };
        let mut builder = AmazonS3Builder::new()
            .with_bucket_name(bucket)
            .with_access_key_id(&self.key_id)
            .with_secret_access_key(self.secret.reveal())
            .with_retry(RetryConfig {
                backoff,
                max_retries: 4,
                retry_timeout: Duration::from_secs(10),
            });
        let is_word = |text: &str| text.bytes().all(|c| c.is_ascii_graphic());
        let is_url = |text: &str| {
            text.parse::<http::Uri>()
                .is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https")))
        };
        if !is_word(&self.key_id) {
            return Err(
                Kind::Invalid.because("the access key's id holds a space or an odd character")
            );
        }
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            match &*name {
                // What travels is sealed, and the secret only signs.
                "endpoint" if is_url(&value) => {
                    (builder, options) =
                        (builder.with_endpoint(value), options.with_allow_http(true))
                }
                "region" if value.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-') => {
                    builder = builder.with_region(value)
                }
                _ => {
                    return Err(Kind::Invalid.because(format_args!(
                        "{name}={value} is neither endpoint=URL nor region=NAME"
                    )));
                }
            }
        }
        let store = builder
            .with_client_options(options)
            .build()
            .map_err(|cause| Kind::Invalid.because(cause))?;
        Ok(S3 { store, prefix: Path::from(format!("{prefix}/{folder}")) })
    }
}

impl S3 {
    fn folder(&self, group: Group) -> Path {
        self.prefix.clone().join(if group == Group::Notes { "notes" } else { "shards" })
    }

    fn path(&self, name: &Name) -> Path {
        self.folder(name.group()).join(name.as_str())
    }
}

#[async_trait]
impl Shelf for S3 {
    async fn put(&self, name: &Name, bytes: Bytes) -> Result<()> {
        self.store.put(&self.path(name), bytes.into()).await.map(drop).map_err(failed)
    }

    async fn get(&self, name: &Name) -> Result<Option<Bytes>> {
        match self.store.get(&self.path(name)).await {
            Ok(found) if found.meta.size > MAX_OBJECT_BYTES as u64 => Ok(Some(Bytes::new())),
            Ok(found) => found.bytes().await.map(Some).map_err(failed),
            Err(object_store::Error::NotFound { source, .. })
                if !source.to_string().contains("NoSuchBucket") =>
            {
                Ok(None)
            }
            Err(cause) => Err(failed(cause)),
        }
    }

    async fn delete(&self, names: Vec<Name>) -> Result<()> {
        let paths: Vec<_> = names.iter().map(|name| Ok(self.path(name))).collect();
        self.store
            .delete_stream(stream::iter(paths).boxed())
            .map_ok(drop)
            .try_collect()
            .await
            .map_err(failed)
    }

    async fn list(&self, group: Group) -> Result<TryStream<Vec<Name>>> {
        let name = |found: object_store::ObjectMeta| {
            Name::try_from(found.location.filename()?.to_owned()).ok()
        };
        let names = self
            .store
            .list(Some(&self.folder(group)))
            .try_chunks(512)
            .map_err(|error| failed(error.1));
        Ok(names.map_ok(move |some| some.into_iter().filter_map(name).collect()).boxed())
    }

    async fn room(&self) -> Result<Room> {
        self.store
            .list(Some(&self.prefix.clone().join("none")))
            .try_next()
            .await
            .map(|_| Room::default())
            .map_err(failed)
    }
}
