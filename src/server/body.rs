//! A request's body, as a flow that neither waits for ever nor cuts the client off early.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::request::Parts;
use http_body::Body;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use tokio::time::timeout;

use super::idle_timeout::STALL;
use crate::{
    error::{Kind, Result},
    streams::{ByteStream, stream_of},
};

const DRAIN: Duration = Duration::from_secs(30);

struct Reader {
    /// Gone once it has ended.
    body: Option<Incoming>,
    /// False while the client waits for `100 Continue`, which the first read sends.
    is_sending: bool,
}

pub fn flow(head: &Parts, body: Incoming) -> ByteStream {
    if body.is_end_stream() {
        return stream_of([]);
    }
    let reader =
        Reader { body: Some(body), is_sending: !head.headers.contains_key(http::header::EXPECT) };
    stream::try_unfold(reader, async |mut reader| {
        Ok(reader.next().await?.map(|bytes| (bytes, reader)))
    })
    .boxed()
}

pub fn at_most(body: ByteStream, limit: usize) -> ByteStream {
    let mut left = limit;
    let mut count = move |bytes: Bytes| {
        left = left.checked_sub(bytes.len()).ok_or_else(|| {
            Kind::TooLarge.because(format_args!("the request may take {limit} bytes"))
        })?;
        Ok(bytes)
    };
    body.map(move |item| item.and_then(&mut count)).boxed()
}

impl Reader {
    async fn next(&mut self) -> Result<Option<Bytes>> {
        self.is_sending = true;
        let Some(body) = &mut self.body else { return Ok(None) };
        let next =
            match timeout(STALL, body.frame()).await {
                Ok(Some(Ok(frame))) => return Ok(Some(frame.into_data().unwrap_or_default())),
                Ok(None) => Ok(None),
                Ok(Some(Err(cause))) => {
                    Err(Kind::Invalid.because(format_args!("the upload broke off: {cause}")))
                }
                Err(_) => Err(Kind::Invalid
                    .because(format_args!("the upload stalled for {} s", STALL.as_secs()))),
            };
        self.body = None;
        next
    }
}

/// Most clients send their whole body before they read the answer. If the connection closed under
/// them, they would report a network fault and never see why they were refused.
impl Drop for Reader {
    fn drop(&mut self) {
        if let Some(mut body) = self.body.take().filter(|_| self.is_sending)
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(timeout(
                DRAIN,
                async move { while let Some(Ok(_)) = body.frame().await {} },
            ));
        }
    }
}
