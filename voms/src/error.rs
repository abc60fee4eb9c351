//! Why the authority, or a parser of its words, said no.

/// The result of everything in this crate that can fail.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A refusal or failure, with one line for a person to act on.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: ErrorKind,
    pub message: String,
}

/// What sort of thing went wrong.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ErrorKind {
    /// The input is malformed or over a limit.
    Invalid,
    /// The credential is wrong, expired or revoked.
    Unauthenticated,
    /// The caller is known but lacks the right.
    Denied,
    NotFound,
    /// The change contradicts the present state.
    Conflict,
    /// The disk has no room.
    Full,
    /// The disk or a library failed.
    Internal,
}

impl ErrorKind {
    /// The kind of an IO error on one of the program's own files.
    pub fn of_io(cause: &std::io::Error) -> Self {
        use std::io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        match cause.kind() {
            StorageFull | QuotaExceeded | FileTooLarge => Self::Full,
            _ => Self::Internal,
        }
    }

    pub fn because(self, message: impl Into<String>) -> Error {
        Error { kind: self, message: message.into() }
    }
}
