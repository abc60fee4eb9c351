//! Detects a `#` in a request's target.
//!
//! hyper drops everything from the `#` on. A client that forgot to encode the name `#notes#` would
//! then delete the folder that it is in. So the bytes are inspected before hyper parses them.

use std::sync::Arc;

use http::request::Parts;
use parking_lot::Mutex;

use crate::error::{Kind, Result};

/// Each connection has one. It holds the start of the last request line that had a `#`.
#[derive(Clone, Default)]
pub struct FragmentDetector(Arc<Mutex<Vec<u8>>>);

impl FragmentDetector {
    /// A request starts at the start of a read, unless it is pipelined. Part of an upload can look like
    /// a request too, so this only records the line, and [`Self::check`] compares it.
    pub fn inspect(&self, read: &[u8]) {
        let method = read.iter().take(10).take_while(|byte| byte.is_ascii_uppercase()).count();
        if method == 0 {
            return;
        }
        let Some(target) = read[method..].strip_prefix(b" ") else { return };
        if let Some(end) = target.iter().position(|byte| b" \r\n#".contains(byte))
            && target[end] == b'#'
        {
            *self.0.lock() = read[..method + 1 + end].into();
        }
    }

    pub fn check(&self, head: &Parts) -> Result<()> {
        let suspect = std::mem::take(&mut *self.0.lock());
        if !suspect.is_empty() && suspect == format!("{} {}", head.method, head.uri).as_bytes() {
            return Err(Kind::Invalid.because("write # as %23 in a URL's path"));
        }
        Ok(())
    }
}
