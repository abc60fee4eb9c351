//! A stream whose reads and writes pass through hooks, and the two hooks that make bulk reads cheap.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub type ReadPoll = Poll<io::Result<()>>;

pub trait StreamHooks: Unpin {
    fn read(
        &mut self,
        stream: Pin<&mut impl AsyncRead>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> ReadPoll {
        stream.poll_read(cx, into)
    }

    fn on_write(&self) {}
}

pub struct Hooked<S, H>(pub S, pub H);

impl<S: AsyncRead + Unpin, H: StreamHooks> AsyncRead for Hooked<S, H> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut ReadBuf<'_>) -> ReadPoll {
        let Self(stream, hooks) = self.get_mut();
        hooks.read(Pin::new(stream), cx, into)
    }
}

impl<S: AsyncWrite + Unpin, H: StreamHooks> AsyncWrite for Hooked<S, H> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.0).poll_write(cx, bytes));
        Poll::Ready(count.inspect(|_| self.1.on_write()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.0).poll_write_vectored(cx, parts));
        Poll::Ready(count.inspect(|_| self.1.on_write()))
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

/// Buffers reads below TLS, which asks the socket for only 4 KiB at a time. The buffer is freed
/// whenever the socket has no data, so an idle connection costs no memory.
#[derive(Default)]
pub struct ReadAhead {
    buffer: BytesMut,
    is_bulk: bool,
}

impl ReadAhead {
    const BYTES: usize = 128 << 10;
}

impl StreamHooks for ReadAhead {
    fn read(
        &mut self,
        stream: Pin<&mut impl AsyncRead>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> ReadPoll {
        if self.buffer.is_empty() {
            if !self.is_bulk {
                ready!(stream.poll_read(cx, into))?;
                self.is_bulk = into.remaining() == 0;
                return Poll::Ready(Ok(()));
            }
            self.buffer.reserve(Self::BYTES);
            let read = tokio_util::io::poll_read_buf(stream, cx, &mut self.buffer);
            if read.is_pending() {
                *self = Self::default();
            }
            ready!(read)?;
        }
        let count = self.buffer.len().min(into.remaining());
        into.put_slice(&self.buffer[..count]);
        self.buffer.advance(count);
        Poll::Ready(Ok(()))
    }
}

/// Joins reads above TLS, which returns one record at a time. Each chunk of a body costs a round of
/// permission checks, so everything that has arrived is returned as one chunk.
#[derive(Default)]
pub struct CoalesceReads {
    /// An error that followed some bytes. The next read returns it.
    pending_error: Option<io::Error>,
}

impl StreamHooks for CoalesceReads {
    fn read(
        &mut self,
        mut stream: Pin<&mut impl AsyncRead>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> ReadPoll {
        if let Some(error) = self.pending_error.take() {
            return Poll::Ready(Err(error));
        }
        let mut before = into.filled().len();
        ready!(stream.as_mut().poll_read(cx, into))?;
        while into.remaining() > 0 && into.filled().len() > before {
            before = into.filled().len();
            if let Poll::Ready(Err(cause)) = stream.as_mut().poll_read(cx, into) {
                self.pending_error = Some(cause);
            }
        }
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use futures_util::stream;
    use tokio::io::AsyncReadExt;
    use tokio_util::io::StreamReader;

    use super::*;

    #[tokio::test]
    async fn every_byte_comes_through_in_order_and_then_the_error() {
        let mut random = fastrand::Rng::with_seed(7);
        let sent: Vec<u8> = (0..1 << 20).map(|_| random.u8(..)).collect();
        let parts = sent.chunks(50_000).map(Ok).chain([Err(io::Error::other("reset"))]);
        let socket = StreamReader::new(stream::iter(parts));
        let mut hooked = Hooked(Hooked(socket, ReadAhead::default()), CoalesceReads::default());
        let mut got = Vec::<u8>::new();
        let mut buffer = vec![0; 300_000];
        let error = loop {
            let limit = random.usize(1..buffer.len());
            match hooked.read(&mut buffer[..limit]).await {
                Ok(count) => {
                    assert_eq!(count, limit.min(sent.len() - got.len()));
                    got.extend(&buffer[..count]);
                }
                Err(error) => break error,
            }
        };
        assert!(got == sent && error.to_string() == "reset");
    }
}
