//! Finds the targets of an HTTP/2 connection's requests.
//!
//! Headers are compressed against those of earlier requests, so all of them go through a second
//! decoder. It is the one that hyper uses, with the same limits, so the two cannot disagree.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, Waker},
};

use bytes::{Bytes, BytesMut};
use futures_util::StreamExt;
use h2::{Codec, frame::Frame};
use tokio::io::{AsyncRead, Join, ReadBuf, Sink};

use super::Fragments;
use crate::server::connection::MAX_HEADER_BYTES;

const PREFACE_BYTES: usize = 24;
const FRAME_HEAD_BYTES: usize = 9;
const HEADERS: u8 = 1;
const CONTINUATION: u8 = 9;

pub struct Scanner {
    found: Fragments,
    /// The start of a frame's head whose end has not arrived.
    head: Vec<u8>,
    /// The bytes that come before the next frame.
    left: usize,
    is_in_headers: bool,
    /// This is `None` after an error on which hyper closes the connection.
    decoder: Option<Codec<Join<Arrived, Sink>, Bytes>>,
}

/// The bytes that the decoder has not read yet. It is polled whenever more are added.
#[derive(Default)]
struct Arrived(BytesMut);

impl AsyncRead for Arrived {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.0.is_empty() {
            return Poll::Pending;
        }
        let count = self.0.len().min(into.remaining());
        into.put_slice(&self.0.split_to(count));
        Poll::Ready(Ok(()))
    }
}

impl Scanner {
    pub fn new(found: Fragments) -> Self {
        let mut decoder = Codec::new(tokio::io::join(Arrived::default(), tokio::io::sink()));
        decoder.set_max_recv_header_list_size(MAX_HEADER_BYTES);
        Self {
            found,
            head: Vec::new(),
            left: PREFACE_BYTES,
            is_in_headers: false,
            decoder: Some(decoder),
        }
    }

    pub fn scan(&mut self, mut bytes: &[u8]) {
        while !bytes.is_empty() {
            let wanted = if self.left > 0 { self.left } else { FRAME_HEAD_BYTES - self.head.len() };
            let (part, rest) = bytes.split_at(wanted.min(bytes.len()));
            bytes = rest;
            if self.left > 0 {
                self.left -= part.len();
                self.decode(part);
                continue;
            }
            self.head.extend(part);
            if let Ok(head @ [a, b, c, kind, ..]) = <[u8; FRAME_HEAD_BYTES]>::try_from(&*self.head)
            {
                self.head.clear();
                self.left = u32::from_be_bytes([0, a, b, c]) as usize;
                self.is_in_headers = matches!(kind, HEADERS | CONTINUATION);
                self.decode(&head);
            }
        }
    }

    fn decode(&mut self, bytes: &[u8]) {
        let Some(decoder) = self.decoder.as_mut().filter(|_| self.is_in_headers) else { return };
        decoder.get_mut().reader_mut().0.extend_from_slice(bytes);
        let mut context = Context::from_waker(Waker::noop());
        while let Poll::Ready(frame) = decoder.poll_next_unpin(&mut context) {
            match frame {
                Some(Ok(Frame::Headers(headers))) => {
                    let (request, _) = headers.into_parts();
                    if let Some((method, path)) = request.method.zip(request.path) {
                        self.found.inspect(method.as_str().as_bytes(), path.as_bytes());
                    }
                }
                Some(Ok(_) | Err(h2::proto::Error::Reset(..))) => {}
                Some(Err(_)) | None => {
                    self.decoder = None;
                    return;
                }
            }
        }
    }
}
