//! Why a document was refused.

/// A refused policy or request. It displays on one line.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {message}")]
pub struct Error {
    kind: ErrorKind,
    line: u32,
    message: String,
}

#[derive(Copy, Clone, Debug, PartialEq, Eq)]
pub enum ErrorKind {
    /// Not XML, or not XACML 3.0.
    Malformed,
    /// Names a function, data type, algorithm or element that the engine lacks.
    Unsupported,
    /// An expression has the wrong type for its place.
    Type,
    /// Past one of the [`limits`](crate::limits).
    Limit,
}

const MESSAGE_CHARS: usize = 400;

impl Error {
    pub(crate) fn new(kind: ErrorKind, line: u32, message: &str) -> Error {
        let message = one_line(message);
        Error { kind, line, message }
    }

    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// Counted from 1.
    pub fn line(&self) -> u32 {
        self.line
    }
}

/// Messages quote the document, which must not be able to forge or flood lines of a log.
pub(crate) fn one_line(message: &str) -> String {
    let breaks = |c: char| c.is_control() || c.is_whitespace();
    let mut chars = message.chars().map(|c| if breaks(c) { ' ' } else { c });
    let mut line: String = chars.by_ref().take(MESSAGE_CHARS).collect();
    if chars.next().is_some() {
        line.push_str("...");
    }
    line
}
