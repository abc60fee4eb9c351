//! The one error type of a peer. It crosses the network as it is, so a client hears the owner's
//! own reason.

use std::fmt;

use serde::{Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What failed, on which path, and what to do next.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    pub message: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Invalid,
    Unauthenticated,
    Denied,
    NotFound,
    /// The operation does not suit what is there: a write to a folder, say.
    Unsuitable,
    Conflict,
    Precondition,
    TooLarge,
    UnsupportedBody,
    Locked,
    Throttled,
    /// The request names a server other than this one.
    OtherServer,
    /// An owner, its disk or the authority is away. Nothing is known to be wrong with the request.
    Unavailable,
    Full,
    #[serde(other)]
    Internal,
}

impl Kind {
    pub fn because(self, message: impl fmt::Display) -> Error {
        Error { kind: self, message: message.to_string() }
    }

    /// The inverse of [`Kind::status`].
    pub fn of_status(status: http::StatusCode) -> Self {
        use Kind::*;
        let all = [
            Invalid,
            Unauthenticated,
            Denied,
            NotFound,
            Unsuitable,
            Conflict,
            Precondition,
            TooLarge,
            UnsupportedBody,
            Locked,
            Throttled,
            OtherServer,
            Unavailable,
            Full,
        ];
        all.into_iter().find(|kind| kind.status() == status).unwrap_or(Internal)
    }

    pub fn status(self) -> http::StatusCode {
        use http::StatusCode as Status;
        match self {
            Self::Invalid => Status::BAD_REQUEST,
            Self::Unauthenticated => Status::UNAUTHORIZED,
            Self::Denied => Status::FORBIDDEN,
            Self::NotFound => Status::NOT_FOUND,
            Self::Unsuitable => Status::METHOD_NOT_ALLOWED,
            Self::Conflict => Status::CONFLICT,
            Self::Precondition => Status::PRECONDITION_FAILED,
            Self::TooLarge => Status::PAYLOAD_TOO_LARGE,
            Self::UnsupportedBody => Status::UNSUPPORTED_MEDIA_TYPE,
            Self::Locked => Status::LOCKED,
            Self::Throttled => Status::TOO_MANY_REQUESTS,
            Self::OtherServer => Status::BAD_GATEWAY,
            Self::Unavailable => Status::SERVICE_UNAVAILABLE,
            Self::Full => Status::INSUFFICIENT_STORAGE,
            Self::Internal => Status::INTERNAL_SERVER_ERROR,
        }
    }
}

impl Error {
    pub fn not_found(path: &voms::VoPath) -> Self {
        Kind::NotFound.because(format_args!("{path} does not exist"))
    }

    /// The same kind of error, with `what` before its message.
    pub fn about(self, what: impl fmt::Display) -> Self {
        self.kind.because(format_args!("{what}: {self}"))
    }
}

impl From<voms::Error> for Error {
    fn from(error: voms::Error) -> Self {
        let kind = match error.kind {
            voms::ErrorKind::Invalid => Kind::Invalid,
            voms::ErrorKind::Unauthenticated => Kind::Unauthenticated,
            voms::ErrorKind::Denied => Kind::Denied,
            voms::ErrorKind::NotFound => Kind::NotFound,
            voms::ErrorKind::Conflict => Kind::Conflict,
            voms::ErrorKind::Full => Kind::Full,
            voms::ErrorKind::Internal => Kind::Internal,
        };
        Self { kind, message: error.message }
    }
}

/// Runs disk or CPU work off the async threads. The work runs to its end even if the caller goes.
pub async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    joined(tokio::task::spawn_blocking(work)).await
}

/// The result of a spawned task.
pub async fn joined<T>(task: tokio::task::JoinHandle<Result<T>>) -> Result<T> {
    task.await.map_err(|cause| Kind::Internal.because(format_args!("a task failed: {cause}")))?
}
