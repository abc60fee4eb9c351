//! A stream whose reads and writes pass through hooks, and the two hooks that make bulk reads cheap.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

pub type Read = Poll<io::Result<()>>;

pub trait Hooks: Unpin {
    fn read(
        &mut self,
        stream: Pin<&mut impl AsyncRead>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Read {
        stream.poll_read(cx, into)
    }

    fn wrote(&self) {}
}

pub struct Tap<S, H>(pub S, pub H);

impl<S: AsyncRead + Unpin, H: Hooks> AsyncRead for Tap<S, H> {
    fn poll_read(self: Pin<&mut Self>, cx: &mut Context<'_>, into: &mut ReadBuf<'_>) -> Read {
        let Self(stream, hooks) = self.get_mut();
        hooks.read(Pin::new(stream), cx, into)
    }
}

impl<S: AsyncWrite + Unpin, H: Hooks> AsyncWrite for Tap<S, H> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.0).poll_write(cx, bytes));
        Poll::Ready(count.inspect(|_| self.1.wrote()))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.0).poll_write_vectored(cx, parts));
        Poll::Ready(count.inspect(|_| self.1.wrote()))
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

/// Goes under TLS, which asks the socket for 4 KiB at a time. It holds memory only while data flows.
#[derive(Default)]
pub struct ReadAhead {
    ahead: BytesMut,
    is_flowing: bool,
}

impl ReadAhead {
    const BYTES: usize = 128 << 10;
}

impl Hooks for ReadAhead {
    fn read(
        &mut self,
        stream: Pin<&mut impl AsyncRead>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Read {
        if self.ahead.is_empty() {
            if !self.is_flowing {
                ready!(stream.poll_read(cx, into))?;
                self.is_flowing = into.remaining() == 0;
                return Poll::Ready(Ok(()));
            }
            self.ahead.reserve(Self::BYTES);
            let read = tokio_util::io::poll_read_buf(stream, cx, &mut self.ahead);
            if read.is_pending() {
                *self = Self::default();
            }
            ready!(read)?;
        }
        let count = self.ahead.len().min(into.remaining());
        into.put_slice(&self.ahead[..count]);
        self.ahead.advance(count);
        Poll::Ready(Ok(()))
    }
}

/// Goes over TLS, which gives one record at a time. Each piece of a body costs a round of checks,
/// so all that has arrived is given at once.
#[derive(Default)]
pub struct Gather {
    /// An error that came after some bytes, and is given next.
    failure: Option<io::Error>,
}

impl Hooks for Gather {
    fn read(
        &mut self,
        mut stream: Pin<&mut impl AsyncRead>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Read {
        self.failure.take().map_or(Ok(()), Err)?;
        let mut before = into.filled().len();
        ready!(stream.as_mut().poll_read(cx, into))?;
        while into.remaining() > 0 && into.filled().len() > before {
            before = into.filled().len();
            if let Poll::Ready(Err(cause)) = stream.as_mut().poll_read(cx, into) {
                self.failure = Some(cause);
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
        let mut line = Tap(Tap(socket, ReadAhead::default()), Gather::default());
        let (mut got, mut buffer) = (Vec::<u8>::new(), vec![0; 300_000]);
        let error = loop {
            let room = random.usize(1..buffer.len());
            match line.read(&mut buffer[..room]).await {
                Ok(count) => {
                    assert_eq!(count, room.min(sent.len() - got.len()));
                    got.extend(&buffer[..count]);
                }
                Err(error) => break error,
            }
        };
        assert!(got == sent && error.to_string() == "reset");
    }
}
