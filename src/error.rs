//! The one error type of a peer. It crosses the network as it is, so a client hears the owner's
//! own reason.
//!
//! Code decides by an error's [`Kind`] and [`Cause`], never by its text. The kind gives the HTTP
//! status. The cause, where there is one, tells apart failures that share a status but not an errno.

use std::{fmt, io};

use serde::{Deserialize, Serialize};
use voms::VoPath;

use crate::platform;

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub kind: Kind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cause: Option<Cause>,
    /// What failed, on which path, and what to do next.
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
    /// Nothing is known to be wrong with the request, and it may work later. See [`Error::is_offline`].
    Unavailable,
    Full,
    #[serde(other)]
    Internal,
}

/// A refinement of a [`Kind`]. Peers of the first release neither send nor read it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    NameTooLong,
    ReadOnly,
    /// A move would leave ACL entries behind.
    EntriesStay,
    /// A folder cannot be made, because the name is in use.
    AlreadyExists,
    IsFolder,
    NotFolder,
    /// The folder that should hold a new name does not exist.
    NoParent,
    /// Something took the name while the operation was under way.
    NameTaken,
    NotEmpty,
    Busy,
    /// A rename would have to copy the bytes to another file system.
    CrossDevice,
    AddressInUse,
    /// The request asked not to replace anything, and the name is in use.
    WouldReplace,
    OverQuota,
    /// A disk reported a failure.
    Io,
    /// The other peer answered, but not in a way that this one understands.
    Protocol,
    /// The peer is short of memory or file descriptors.
    Overloaded,
    ChangedWhileRead,
    /// A server answered with a certificate that the caller does not trust.
    Untrusted,
    /// The request never left this peer, so it has certainly had no effect.
    NotSent,
    /// A write that changes only a part of a file was based on a version that is gone.
    BaseReplaced,
    /// The file's owner cannot store such a thing.
    Unsupported,
    /// A cause that a later release has added.
    #[serde(other)]
    Other,
}

impl Kind {
    const ALL: [Self; 15] = [
        Self::Invalid,
        Self::Unauthenticated,
        Self::Denied,
        Self::NotFound,
        Self::Unsuitable,
        Self::Conflict,
        Self::Precondition,
        Self::TooLarge,
        Self::UnsupportedBody,
        Self::Locked,
        Self::Throttled,
        Self::OtherServer,
        Self::Unavailable,
        Self::Full,
        Self::Internal,
    ];

    pub fn because(self, message: impl fmt::Display) -> Error {
        Error { kind: self, cause: None, message: message.to_string() }
    }

    /// The inverse of [`Kind::status`].
    pub fn of_status(status: http::StatusCode) -> Self {
        Self::ALL.into_iter().find(|kind| kind.status() == status).unwrap_or(Self::Internal)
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

impl Cause {
    pub fn because(self, message: impl fmt::Display) -> Error {
        Error { cause: Some(self), ..self.kind().because(message) }
    }

    fn kind(self) -> Kind {
        match self {
            Self::NameTooLong => Kind::Invalid,
            Self::ReadOnly | Self::EntriesStay | Self::Unsupported => Kind::Denied,
            Self::AlreadyExists | Self::IsFolder | Self::NotFolder => Kind::Unsuitable,
            Self::NoParent
            | Self::NameTaken
            | Self::NotEmpty
            | Self::Busy
            | Self::CrossDevice
            | Self::AddressInUse => Kind::Conflict,
            Self::WouldReplace | Self::BaseReplaced => Kind::Precondition,
            Self::OverQuota => Kind::Full,
            Self::Protocol
            | Self::Overloaded
            | Self::ChangedWhileRead
            | Self::Untrusted
            | Self::NotSent => Kind::Unavailable,
            Self::Io | Self::Other => Kind::Internal,
        }
    }
}

impl Error {
    pub fn not_found(path: &VoPath) -> Self {
        Kind::NotFound.because(format_args!("{path} does not exist"))
    }

    /// For a request to a peer that may have been replaced as the keeper of `pool`. Such a peer
    /// cannot tell what the answer is.
    pub fn keeper_changed(pool: &VoPath) -> Self {
        Kind::Unavailable
            .because(format_args!("the keeper of {pool} may have changed: try again shortly"))
    }

    /// The same error, with `what` before its message.
    pub fn about(self, what: impl fmt::Display) -> Self {
        Self { message: format!("{what}: {self}"), ..self }
    }

    /// The same error with a cause, for a failure whose status is not the usual one of that cause.
    pub fn with_cause(self, cause: Cause) -> Self {
        Self { cause: Some(cause), ..self }
    }

    pub fn is(&self, cause: Cause) -> bool {
        self.cause == Some(cause)
    }

    /// Whether an owner, its disk or the authority is out of reach. Only then does a peer answer
    /// from its cache and queue writes: an owner that reports a fault is not offline.
    pub fn is_offline(&self) -> bool {
        self.kind == Kind::Unavailable
            && matches!(self.cause, None | Some(Cause::Untrusted | Cause::NotSent))
    }

    /// For an IO error on a file that the request names, so that a missing file or a refusal by
    /// the system is the request's answer. `what` goes before the system's words.
    pub fn of_io(cause: &io::Error, what: impl fmt::Display) -> Self {
        use io::ErrorKind as Io;
        let message = format!("{what}: {cause}");
        match cause.kind() {
            Io::NotFound | Io::NotADirectory => Kind::NotFound.because(message),
            Io::PermissionDenied => Kind::Denied.because(message),
            Io::ReadOnlyFilesystem => Cause::ReadOnly.because(message),
            Io::InvalidFilename => Cause::NameTooLong.because(message),
            Io::InvalidInput => Kind::Invalid.because(message),
            Io::AlreadyExists | Io::IsADirectory => Cause::NameTaken.because(message),
            Io::DirectoryNotEmpty => Cause::NotEmpty.because(message),
            Io::ResourceBusy => Cause::Busy.because(message),
            Io::CrossesDevices => Cause::CrossDevice.because(message),
            Io::AddrInUse => Cause::AddressInUse.because(message),
            _ if platform::is_disk_gone(cause) => Kind::Unavailable.because(message),
            _ => Self::of_own_io(cause, what),
        }
    }

    /// For an IO error on one of the peer's own files, which says nothing about the request.
    pub fn of_own_io(cause: &io::Error, what: impl fmt::Display) -> Self {
        let message = format!("{what}: {cause}");
        if voms::ErrorKind::of_io(cause) == voms::ErrorKind::Full {
            Kind::Full.because(message)
        } else if platform::is_out_of_resources(cause) {
            Cause::Overloaded.because(message)
        } else {
            Cause::Io.because(message)
        }
    }

    /// The errno that a program gets from a local disk for the same failure.
    #[cfg(unix)]
    pub fn errno(&self) -> rustix::io::Errno {
        use rustix::io::Errno;
        match (self.cause, self.kind) {
            (Some(Cause::NameTooLong), _) => Errno::NAMETOOLONG,
            (Some(Cause::ReadOnly), _) => Errno::ROFS,
            (Some(Cause::AlreadyExists | Cause::NameTaken | Cause::WouldReplace), _) => {
                Errno::EXIST
            }
            (Some(Cause::Unsupported), _) => Errno::PERM,
            (Some(Cause::IsFolder), _) => Errno::ISDIR,
            (Some(Cause::NotFolder), _) => Errno::NOTDIR,
            (Some(Cause::NoParent), _) | (_, Kind::NotFound) => Errno::NOENT,
            (Some(Cause::NotEmpty), _) => Errno::NOTEMPTY,
            (Some(Cause::CrossDevice), _) | (_, Kind::OtherServer) => Errno::XDEV,
            (Some(Cause::AddressInUse), _) => Errno::ADDRINUSE,
            (Some(Cause::OverQuota), _) => Errno::DQUOT,
            (Some(Cause::Protocol), _) => Errno::PROTO,
            (Some(Cause::ChangedWhileRead), _) | (_, Kind::Precondition) => Errno::STALE,
            (Some(Cause::Overloaded), _) | (_, Kind::Locked | Kind::Throttled) => Errno::AGAIN,
            (_, Kind::Invalid | Kind::UnsupportedBody) => Errno::INVAL,
            (_, Kind::Unauthenticated | Kind::Denied) => Errno::ACCESS,
            (_, Kind::Unsuitable) => Errno::NOTSUP,
            (_, Kind::Conflict) => Errno::BUSY,
            (_, Kind::TooLarge) => Errno::TOOBIG,
            (_, Kind::Unavailable) => Errno::HOSTDOWN,
            (_, Kind::Full) => Errno::NOSPC,
            (_, Kind::Internal) => Errno::IO,
        }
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
        kind.because(error.message)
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

#[cfg(all(test, unix))]
mod tests {
    use rustix::io::Errno;

    use super::*;

    #[test]
    fn an_io_error_gives_a_status_and_its_own_errno_and_only_a_missing_disk_is_offline() {
        let cases = [
            (Errno::NOENT, 404),
            (Errno::ACCESS, 403),
            (Errno::ROFS, 403),
            (Errno::NAMETOOLONG, 400),
            (Errno::EXIST, 409),
            (Errno::NOTEMPTY, 409),
            (Errno::BUSY, 409),
            (Errno::XDEV, 409),
            (Errno::NOSPC, 507),
            (Errno::IO, 500),
        ];
        for (errno, status) in cases {
            let error = Error::of_io(&errno.into(), "/d/f").about("a copy");
            assert_eq!((error.kind.status().as_u16(), error.errno()), (status, errno));
            assert!(!error.is_offline(), "{error}");
        }
        assert!(Error::of_io(&Errno::NOTCONN.into(), "/d/f").is_offline());
        let overloaded = Error::of_io(&Errno::MFILE.into(), "/d/f");
        assert!(overloaded.kind == Kind::Unavailable && !overloaded.is_offline());
        assert_eq!(Error::of_own_io(&Errno::NOENT.into(), "the cache").kind, Kind::Internal);
    }

    #[test]
    fn errors_of_earlier_and_later_releases_are_read() {
        let read = |text| serde_json::from_str::<Error>(text).unwrap();
        assert!(read(r#"{"kind":"unavailable","message":""}"#).is_offline());
        let later = read(r#"{"kind":"locked","cause":"new_in_a_later_release","message":""}"#);
        assert_eq!((later.kind, later.errno()), (Kind::Locked, Errno::AGAIN));
    }
}
