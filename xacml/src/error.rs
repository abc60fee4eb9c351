//! The error for a policy or request that cannot be loaded.

/// Why a policy or request was refused, and on which line. It displays as a single line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct Error {
    kind: ErrorKind,
    line: u32,
    message: String,
}

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// The document is not XML, or not XACML 3.0.
    Malformed,
    /// The document uses a function, data type, algorithm or element that the engine lacks.
    Unsupported,
    /// An expression has the wrong type for where it is used.
    Type,
    /// The document exceeds one of the [`limits`](crate::limits).
    Limit,
}

const MAX_MESSAGE_CHARS: usize = 400;

impl Error {
    pub(crate) fn new(kind: ErrorKind, line: u32, message: &str) -> Error {
        let message = one_line(message);
        Error { kind, line, message }
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The line of the document that the error is on, counted from 1.
    pub fn line(&self) -> u32 {
        self.line
    }
}

/// Flattens `message` to one line and truncates it. Messages quote the document, which must not be
/// able to forge log lines or flood the log.
pub(crate) fn one_line(message: &str) -> String {
    let is_separator = |c: char| c.is_control() || c.is_whitespace();
    let mut chars = message.chars().map(|c| if is_separator(c) { ' ' } else { c });
    let mut line: String = chars.by_ref().take(MAX_MESSAGE_CHARS).collect();
    if chars.next().is_some() {
        line.push_str("...");
    }
    line
}
