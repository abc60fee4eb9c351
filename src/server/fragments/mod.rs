//! Detects a `#` in a request's target.
//!
//! hyper drops everything from the `#` on. A client that forgot to encode the name `#notes#` would
//! then delete the folder that it is in. So the bytes are inspected before hyper parses them.

mod http1;
mod http2;

use std::sync::Arc;

use http::{Uri, request::Parts};
use parking_lot::Mutex;

use crate::error::{Kind, Result};

/// A connection with this many such requests waiting has all its further requests refused.
const MAX_WAITING: usize = 256;

/// The requests of one connection that had a `#`, and that hyper has not passed on yet.
#[derive(Clone, Default)]
pub struct Fragments(Arc<Mutex<Vec<blake3::Hash>>>);

/// Follows the bytes that a client sends.
pub enum FragmentScanner {
    Http1(http1::Scanner),
    Http2(Box<http2::Scanner>),
}

impl FragmentScanner {
    pub fn new(is_http2: bool, found: Fragments) -> Self {
        if is_http2 {
            Self::Http2(http2::Scanner::new(found).into())
        } else {
            Self::Http1(http1::Scanner::new(found))
        }
    }

    pub fn scan(&mut self, bytes: &[u8]) {
        match self {
            Self::Http1(scanner) => scanner.scan(bytes),
            Self::Http2(scanner) => scanner.scan(bytes),
        }
    }
}

fn request_key(method: &[u8], target: &Uri) -> blake3::Hash {
    let query = target.query().unwrap_or_default();
    blake3::hash(&[method, target.path().as_bytes(), query.as_bytes()].join(&b' '))
}

impl Fragments {
    /// Takes note of a request, with its target as the client sent it.
    fn inspect(&self, method: &[u8], target: &[u8]) {
        if target.contains(&b'#')
            && let Ok(target) = Uri::try_from(target)
        {
            let mut waiting = self.0.lock();
            if waiting.len() < MAX_WAITING {
                waiting.push(request_key(method, &target));
            }
        }
    }

    pub fn check(&self, head: &Parts) -> Result<()> {
        let mut waiting = self.0.lock();
        if waiting.is_empty() {
            return Ok(());
        }
        if waiting.len() < MAX_WAITING {
            let key = request_key(head.method.as_str().as_bytes(), &head.uri);
            let Some(at) = waiting.iter().position(|other| *other == key) else { return Ok(()) };
            waiting.swap_remove(at);
        }
        Err(Kind::Invalid.because("write # as %23 in a URL's path"))
    }
}
