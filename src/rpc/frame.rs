//! The bodies of calls and replies are frames. A frame has one byte for its kind, four for its
//! length, and then the payload.
//!
//! An error is a frame too, so that a transfer that fails halfway still says why.

use std::convert::Infallible;

use axum::body::Body;
use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    backend::{Piece, UploadPart},
    error::{Cause, Error, Kind, Result},
    streams::{ByteStream, TryStream},
};

const JSON: u8 = b'J';
const DATA: u8 = b'D';
const ERROR: u8 = b'E';
const HEADER_BYTES: usize = 5;
/// Data is passed on as it comes, so only the other kinds need a limit.
const MAX_JSON_BYTES: usize = 4 << 20;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Frame {
    Json(Bytes),
    /// One data frame may be decoded as several.
    Data(Bytes),
}

pub fn unexpected() -> Error {
    Cause::Protocol.because("the other peer sent something unexpected: it may run a newer VOFS")
}

impl Frame {
    pub fn json(value: &impl Serialize) -> Self {
        Self::Json(serde_json::to_vec(value).expect("messages have text keys").into())
    }

    pub(super) fn len(&self) -> usize {
        let (Self::Json(payload) | Self::Data(payload)) = self;
        payload.len()
    }

    pub fn parse<T: DeserializeOwned>(self) -> Result<T> {
        let Self::Json(payload) = self else { return Err(unexpected()) };
        serde_json::from_slice(&payload).map_err(|cause| {
            Kind::Invalid.because(format_args!(
                "a message between peers is not understood ({cause}): one may need upgrading"
            ))
        })
    }

    pub fn into_data(self) -> Result<Bytes> {
        let Self::Data(payload) = self else { return Err(unexpected()) };
        Ok(payload)
    }

    pub fn into_piece(self) -> Result<Piece> {
        match self {
            Self::Data(payload) => Ok(Piece::Data(payload)),
            json => json.parse(),
        }
    }

    pub fn into_upload_part(self) -> Result<UploadPart> {
        match self {
            Self::Data(payload) => Ok(UploadPart::Data(payload)),
            json => json.parse().map(UploadPart::End),
        }
    }
}

impl From<UploadPart> for Frame {
    fn from(part: UploadPart) -> Self {
        match part {
            UploadPart::Data(payload) => Self::Data(payload),
            UploadPart::End(replay) => Self::json(&replay),
        }
    }
}

impl From<Piece> for Frame {
    fn from(piece: Piece) -> Self {
        match piece {
            Piece::Data(payload) => Self::Data(payload),
            other => Self::json(&other),
        }
    }
}

/// The body ends after the first error.
pub fn encode(frames: TryStream<Frame>) -> Body {
    let payloads = stream::unfold(Some(frames), async |frames| {
        let mut frames = frames?;
        Some(match frames.next().await? {
            Ok(Frame::Json(payload)) => ((JSON, payload), Some(frames)),
            Ok(Frame::Data(payload)) => ((DATA, payload), Some(frames)),
            Err(error) => ((ERROR, serde_json::to_vec(&error).unwrap_or_default().into()), None),
        })
    });
    Body::from_stream(payloads.flat_map(|(kind, payload): (u8, Bytes)| {
        let mut header = BytesMut::with_capacity(HEADER_BYTES);
        header.put_u8(kind);
        header.put_u32(payload.len() as u32);
        stream::iter([header.freeze(), payload].map(Ok::<_, Infallible>))
    }))
}

pub fn decode(bytes: ByteStream) -> TryStream<Frame> {
    let decoder = FrameDecoder { bytes: bytes.fuse().boxed(), chunk: Bytes::new(), data_left: 0 };
    stream::try_unfold(decoder, async |mut decoder| {
        Ok(decoder.next_frame().await?.map(|frame| (frame, decoder)))
    })
    .boxed()
}

struct FrameDecoder {
    bytes: ByteStream,
    chunk: Bytes,
    data_left: usize,
}

impl FrameDecoder {
    async fn next_frame(&mut self) -> Result<Option<Frame>> {
        while self.data_left == 0 {
            if !self.refill().await? {
                return Ok(None);
            }
            let mut header = self.take_exactly(HEADER_BYTES).await?;
            match (header.get_u8(), header.get_u32() as usize) {
                (DATA, length) => self.data_left = length,
                (JSON, length @ ..=MAX_JSON_BYTES) => {
                    return Ok(Some(Frame::Json(self.take_exactly(length).await?)));
                }
                (ERROR, length @ ..=MAX_JSON_BYTES) => {
                    return Err(Frame::Json(self.take_exactly(length).await?).parse()?);
                }
                _ => return Err(unexpected()),
            }
        }
        let data = self.take_up_to(self.data_left).await?;
        self.data_left -= data.len();
        Ok(Some(Frame::Data(data)))
    }

    /// Makes sure that `chunk` is not empty. Returns `false` at the end of the body.
    async fn refill(&mut self) -> Result<bool> {
        while self.chunk.is_empty() {
            match self.bytes.try_next().await? {
                Some(chunk) => self.chunk = chunk,
                None => return Ok(false),
            }
        }
        Ok(true)
    }

    async fn take_up_to(&mut self, length: usize) -> Result<Bytes> {
        if !self.refill().await? {
            return Err(
                Kind::Unavailable.because("the transfer between peers broke off: try again")
            );
        }
        Ok(self.chunk.split_to(length.min(self.chunk.len())))
    }

    async fn take_exactly(&mut self, length: usize) -> Result<Bytes> {
        let mut buffer = BytesMut::new();
        while buffer.len() < length {
            buffer.extend_from_slice(&self.take_up_to(length - buffer.len()).await?);
        }
        Ok(buffer.freeze())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::streams::stream_of;

    async fn encoded(frames: Vec<Result<Frame>>) -> Bytes {
        axum::body::to_bytes(encode(stream::iter(frames).boxed()), usize::MAX).await.unwrap()
    }

    #[tokio::test]
    async fn frames_and_errors_survive_any_cutting() {
        let full = Kind::Full.because("no room");
        let bytes =
            encoded(vec![Ok(Frame::json(&7)), Ok(Frame::Data("ab".into())), Err(full.clone())])
                .await;
        let one_by_one: Vec<_> = (0..bytes.len()).map(|at| bytes.slice(at..=at)).collect();
        let frames: Vec<_> = decode(stream_of(one_by_one)).collect().await;
        assert_eq!(
            frames,
            [
                Ok(Frame::json(&7)),
                Ok(Frame::Data("a".into())),
                Ok(Frame::Data("b".into())),
                Err(full)
            ]
        );
    }

    #[tokio::test]
    async fn a_frame_cut_short_or_too_long_is_an_error() {
        let bytes = encoded(vec![Ok(Frame::Data("abc".into()))]).await;
        for bad in (1..bytes.len())
            .map(|end| bytes.slice(..end))
            .chain([Bytes::from_static(b"J\xff\xff\xff\xff")])
        {
            assert!(decode(stream_of([bad])).try_collect::<Vec<_>>().await.is_err());
        }
    }
}
