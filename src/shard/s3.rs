//! Stores a branch's objects in an S3-compatible bucket.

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

use super::{Capacity, MAX_OBJECT_BYTES, ObjectGroup, ObjectName, ObjectStorage};
use crate::{
    error::{Error, Kind, Result},
    streams::TryStream,
};

/// The address of a bucket, and the credentials for it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Bucket {
    /// `s3://BUCKET/PREFIX`, and if needed `?endpoint=URL&region=NAME`.
    pub url: String,
    pub key_id: String,
    pub secret: Secret,
}

pub struct S3Storage {
    store: AmazonS3,
    prefix: Path,
}

fn s3_error(cause: object_store::Error) -> Error {
    // The message can contain a whole page from the server, so it is cut to one short line.
    let line = cause.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    Kind::Unavailable.because(line.chars().take(300).collect::<String>())
}

impl Bucket {
    /// Splits the URL into the bucket's name, the prefix and the query.
    fn parts(&self) -> Result<(&str, &str, &str)> {
        let rest = self.url.strip_prefix("s3://").unwrap_or_default();
        let (path, query) = rest.split_once('?').unwrap_or((rest, ""));
        let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
        let is_valid = !bucket.is_empty()
            && bucket.bytes().all(|c| c.is_ascii_alphanumeric() || b".-_".contains(&c));
        if !is_valid {
            return Err(Kind::Invalid.because(
                "write a bucket as s3://BUCKET/PREFIX?endpoint=https://HOST&region=NAME",
            ));
        }
        Ok((bucket, prefix, query))
    }

    /// Two prefixes in one bucket are in the same failure domain.
    pub fn failure_domain(&self) -> String {
        let (bucket, _, query) = self.parts().unwrap_or_default();
        let endpoint =
            form_urlencoded::parse(query.as_bytes()).find(|(name, _)| name == "endpoint");
        format!("{}/{bucket}", endpoint.unwrap_or_default().1.trim_end_matches('/'))
    }

    /// Whether both name the same prefix of the same bucket, as far as their URLs show.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let prefix = |bucket: &Self| Path::from(bucket.parts().unwrap_or_default().1);
        self.failure_domain() == other.failure_domain() && prefix(self) == prefix(other)
    }

    /// `folder` separates one branch's objects from another's, even if two URLs lead to one place.
    pub fn open(&self, folder: &str) -> Result<S3Storage> {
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
        let is_printable = |text: &str| text.bytes().all(|c| c.is_ascii_graphic());
        let is_url = |text: &str| {
            text.parse::<http::Uri>()
                .is_ok_and(|url| matches!(url.scheme_str(), Some("http" | "https")))
        };
        if !is_printable(&self.key_id) {
            return Err(Kind::Invalid.because(
                "the access key's id contains a space or a character that is not printable ASCII",
            ));
        }
        for (name, value) in form_urlencoded::parse(query.as_bytes()) {
            match &*name {
                // Plain HTTP is safe here: the objects are encrypted, and the secret is never sent.
                "endpoint" if is_url(&value) => {
                    builder = builder.with_endpoint(value);
                    options = options.with_allow_http(true);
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
        Ok(S3Storage { store, prefix: Path::from(format!("{prefix}/{folder}")) })
    }
}

impl S3Storage {
    fn folder(&self, group: ObjectGroup) -> Path {
        self.prefix.clone().join(if group == ObjectGroup::Metadata { "notes" } else { "shards" })
    }

    fn path(&self, name: &ObjectName) -> Path {
        self.folder(name.group()).join(name.as_str())
    }
}

#[async_trait]
impl ObjectStorage for S3Storage {
    async fn put(&self, name: &ObjectName, bytes: Bytes) -> Result<()> {
        self.store.put(&self.path(name), bytes.into()).await.map(drop).map_err(s3_error)
    }

    async fn get(&self, name: &ObjectName) -> Result<Option<Bytes>> {
        match self.store.get(&self.path(name)).await {
            Ok(found) if found.meta.size > MAX_OBJECT_BYTES as u64 => Ok(Some(Bytes::new())),
            Ok(found) => found.bytes().await.map(Some).map_err(s3_error),
            Err(object_store::Error::NotFound { source, .. })
                if !source.to_string().contains("NoSuchBucket") =>
            {
                Ok(None)
            }
            Err(cause) => Err(s3_error(cause)),
        }
    }

    async fn delete(&self, names: Vec<ObjectName>) -> Result<()> {
        let paths: Vec<_> = names.iter().map(|name| Ok(self.path(name))).collect();
        self.store
            .delete_stream(stream::iter(paths).boxed())
            .map_ok(drop)
            .try_collect()
            .await
            .map_err(s3_error)
    }

    async fn list(&self, group: ObjectGroup) -> Result<TryStream<Vec<ObjectName>>> {
        let name = |found: object_store::ObjectMeta| {
            ObjectName::try_from(found.location.filename()?.to_owned()).ok()
        };
        let names = self
            .store
            .list(Some(&self.folder(group)))
            .try_chunks(512)
            .map_err(|error| s3_error(error.1));
        Ok(names.map_ok(move |batch| batch.into_iter().filter_map(name).collect()).boxed())
    }

    async fn capacity(&self) -> Result<Capacity> {
        // A bucket has no known limit. Listing an unused prefix only checks that it answers.
        let unused = self.prefix.clone().join("none");
        self.store.list(Some(&unused)).try_next().await.map_err(s3_error)?;
        Ok(Capacity::default())
    }
}
