//! Reads a request's body as a stream that times out, and that drains what a handler leaves unread.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::request::Parts;
use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::idle_timeout::STALL_TIMEOUT;
use crate::{
    error::{Kind, Result},
    streams::{ByteStream, stream_of},
};

const DRAIN_TIMEOUT: Duration = Duration::from_secs(30);

struct BodyReader {
    /// This is `None` once the body has ended.
    body: Option<Incoming>,
    /// This is false while the client waits for `100 Continue`, which the first read sends.
    is_sending: bool,
}

pub fn into_stream(head: &Parts, body: Incoming) -> ByteStream {
    if body.is_end_stream() {
        return stream_of([]);
    }
    let reader = BodyReader {
        body: Some(body),
        is_sending: !head.headers.contains_key(http::header::EXPECT),
    };
    stream::try_unfold(reader, async |mut reader| {
        Ok(reader.next().await?.map(|bytes| (bytes, reader)))
    })
    .boxed()
}

pub fn at_most(body: ByteStream, limit: usize) -> ByteStream {
    let mut left = limit;
    let mut count = move |bytes: Bytes| {
        left = left.checked_sub(bytes.len()).ok_or_else(|| {
            Kind::TooLarge.because(format_args!("the request's body may be at most {limit} bytes"))
        })?;
        Ok(bytes)
    };
    body.map(move |item| item.and_then(&mut count)).boxed()
}

impl BodyReader {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        self.is_sending = true;
        let Some(body) = &mut self.body else { return Ok(None) };
        let next = match timeout(STALL_TIMEOUT, body.frame()).await {
            Ok(Some(Ok(frame))) => return Ok(Some(frame.into_data().unwrap_or_default())),
            Ok(None) => Ok(None),
            Ok(Some(Err(cause))) => {
                Err(Kind::Invalid.because(format_args!("the upload was interrupted: {cause}")))
            }
            Err(_) => Err(Kind::Invalid
                .because(format_args!("the upload stalled for {} s", STALL_TIMEOUT.as_secs()))),
        };
        self.body = None;
        next
    }
}

/// Most clients send their whole body before they read the response. If the connection closed first,
/// they would report a network error, and never show why the request was refused.
impl Drop for BodyReader {
    fn drop(&mut self) {
        if self.is_sending
            && let Some(mut body) = self.body.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(timeout(DRAIN_TIMEOUT, async move {
                while let Some(Ok(_)) = body.frame().await {}
            }));
        }
    }
}
