//! Notices a `#` in a request's target.
//!
//! hyper drops everything from the `#` on. A client that forgot to encode the name `#notes#` would
//! then delete the folder that it is in. So the bytes are looked at on their way to hyper.

use std::sync::Arc;

use http::request::Parts;
use parking_lot::Mutex;

use crate::error::{Kind, Result};

/// One for each connection.
#[derive(Clone, Default)]
pub struct Fragments(Arc<Mutex<Vec<u8>>>);

impl Fragments {
    /// A request starts a read, unless it is pipelined. Part of an upload can look like one too,
    /// which is why this only takes a note.
    pub fn look_at(&self, read: &[u8]) {
        let method = read.iter().take(10).take_while(|byte| byte.is_ascii_uppercase()).count();
        let Some(target) = read[method..].strip_prefix(b" ").filter(|_| method > 0) else { return };
        if let Some(end) = target.iter().position(|byte| b" \r\n#".contains(byte))
            && target[end] == b'#'
        {
            *self.0.lock() = read[..method + 1 + end].into();
        }
    }

    pub fn check(&self, head: &Parts) -> Result<()> {
        let noted = std::mem::take(&mut *self.0.lock());
        if !noted.is_empty() && noted == format!("{} {}", head.method, head.uri).as_bytes() {
            return Err(Kind::Invalid.because("write # as %23 in a URL's path"));
        }
        Ok(())
    }
}
