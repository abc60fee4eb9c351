//! The messages that replay a write which was queued while its owner was unreachable.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{Right, UserName, VoPath};

use super::{Delta, ETag, Meta, Patch, is_zero, needs};
use crate::{
    error::{Error, Kind},
    pep::Permit,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Replay {
    /// The owner applies each id once, and answers a repeat with the same result.
    pub id: String,
    /// When the write was made, by the writer's clock, which never runs backwards. The owner clamps
    /// a future time to its own clock.
    pub made: Timestamp,
    /// The lock tokens that came with the write.
    pub tokens: Vec<String>,
    pub step: Step,
    /// The write had preconditions, so it must not act on a version that its user had not seen.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_conditional: bool,
    /// As in [`RequestId::settled`](super::RequestId::settled).
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub settled: Vec<String>,
}

/// One of several writes that are replayed in one call. None may depend on another, except on a
/// folder that an earlier one makes.
pub struct BatchedWrite {
    pub permit: Permit,
    pub to: Option<Permit>,
    pub replay: Replay,
    pub body: bytes::Bytes,
}

impl BatchedWrite {
    pub const MAX_WRITES: usize = 256;
    /// The limit on the contents of a whole batch, which both peers hold in memory.
    pub const MAX_BYTES: u64 = 4 << 20;
}

/// What is sent of a file that is still being written.
pub enum UploadPart {
    Data(bytes::Bytes),
    /// The write of the whole file that the data has made up.
    End(Box<Replay>),
}

/// What a write from a mount says about its file, beyond the contents.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct FileDetails {
    /// Without one, the file keeps its mode or gets the owner's default.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mode: Option<u16>,
    /// The sub-second part of the modified time.
    #[serde(skip_serializing_if = "is_zero")]
    pub nanoseconds: u32,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_link: bool,
    /// The base version moves to the replay's target as the new one takes its name. That is an
    /// editor's save, made in one step so that the name is never free.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub moves_base_aside: bool,
}

impl FileDetails {
    /// Linux allows a symbolic link no longer target.
    pub const MAX_LINK_BYTES: u64 = 4095;

    fn is_default(&self) -> bool {
        *self == Self::default()
    }
}

impl Replay {
    /// Approximates a conditional replay for an owner of the first release. Such an owner lets the
    /// later write win, so a write dated at the earliest time replaces nothing.
    pub fn for_first_release(mut self) -> Self {
        match &mut self.step {
            Step::Write { modified, .. } => _ = modified.get_or_insert(self.made.as_second()),
            Step::Move { steps_aside, only_base, .. } => *steps_aside |= *only_base,
            _ => return self,
        }
        Self { made: Timestamp::UNIX_EPOCH, ..self }
    }
}

/// The operation to replay. `base` is the version that the writer had seen at the path, if any.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// The contents follow as the body. `hash` is their BLAKE3 hash, in hexadecimal.
    Write {
        base: Option<ETag>,
        size: u64,
        hash: String,
        modified: Option<i64>,
        #[serde(default, skip_serializing_if = "FileDetails::is_default")]
        details: FileDetails,
        #[serde(default, skip_serializing_if = "Option::is_none")]
        delta: Option<Delta>,
    },
    /// Creates an empty file if nothing exists at the path, as a lock does.
    Touch,
    MakeFolder,
    /// Without a `base`, this deletes a folder, and only if it is empty.
    Delete {
        base: Option<ETag>,
    },
    Move {
        base: Option<ETag>,
        /// The version that the writer had seen at the target.
        replaces: Option<ETag>,
        /// A new file takes the source's name later: the move is part of an editor's save.
        steps_aside: bool,
        /// The user asked to move only the version `base`. Such a replay is conditional.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        only_base: bool,
    },
    /// The modified time is set only if the file is still at the version `base`.
    Patch {
        patch: Patch,
        base: Option<ETag>,
    },
    Unlock {
        token: String,
    },
}

impl Step {
    /// A step that changes nothing, at an owner of any release. Replaying it uses up its id, so
    /// that a change sent under that id can no longer be applied. The answer has `applied` set only
    /// if that change arrived first.
    pub const CANCEL: Self = Self::Unlock { token: String::new() };

    pub fn is_cancel(&self) -> bool {
        matches!(self, Self::Unlock { token } if token.is_empty())
    }

    /// Whether an owner without [`Capability::Mounts`](crate::state::Capability) would misread it.
    /// Such an owner ignores a mode and a sub-second time, which does no harm.
    pub fn needs_mount_support(&self) -> bool {
        matches!(self, Self::Write { details, delta, .. }
            if details.is_link || details.moves_base_aside || delta.is_some())
    }

    /// The versions that the step was based on, that of its own path first.
    pub fn bases(&self) -> impl Iterator<Item = ETag> + use<> {
        let bases = match *self {
            Self::Write { base, .. } | Self::Delete { base } | Self::Patch { base, .. } => {
                [base, None]
            }
            Self::Move { base, replaces, .. } => [base, replaces],
            Self::Touch | Self::MakeFolder | Self::Unlock { .. } => [None; 2],
        };
        bases.into_iter().flatten()
    }

    /// Whether the step acts on a second path.
    pub fn has_target(&self) -> bool {
        match self {
            Self::Write { details, .. } => details.moves_base_aside,
            step => matches!(step, Self::Move { .. }),
        }
    }

    /// The parts of the file that the body holds.
    pub fn body_ranges(&self) -> Vec<std::ops::Range<u64>> {
        match self {
            Self::Write { delta: Some(delta), .. } => delta.extents.clone(),
            Self::Write { size, .. } => std::iter::once(0..*size).collect(),
            _ => Vec::new(),
        }
    }

    pub fn body_length(&self) -> u64 {
        let lengths =
            self.body_ranges().into_iter().map(|range| range.end.saturating_sub(range.start));
        lengths.fold(0, u64::saturating_add)
    }

    /// Whether the writer has only the changed parts of the file.
    pub fn is_partial(&self) -> bool {
        matches!(self, Self::Write { delta: Some(delta), .. } if delta.is_partial)
    }

    pub fn sets_time(&self) -> bool {
        matches!(self, Self::Patch { patch, .. } if patch.modified.is_some())
    }

    /// The error for contents that do not match the hash in their [`Step::Write`].
    pub fn damaged(path: &VoPath) -> Error {
        Kind::Invalid.because(format_args!("the queued contents of {path} are damaged"))
    }

    pub fn needs(&self) -> &'static [Right] {
        match self {
            Self::Delete { .. } | Self::Move { .. } => needs::DELETE,
            _ if self.is_cancel() => needs::CANCEL,
            _ => needs::WRITE,
        }
    }
}

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Replayed {
    /// The path is now as the writer left it.
    pub applied: bool,
    /// The step created a folder, rather than merging with an existing one.
    pub created: bool,
    /// The version that the step was applied to. `after` describes the result.
    pub before: Option<ETag>,
    pub after: Option<Meta>,
    pub conflict: Option<Conflict>,
}

/// Two concurrent changes to one path, and how their conflict was resolved.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    pub path: VoPath,
    /// The user whose change lost.
    pub loser: UserName,
    /// Where the losing version was kept. `None` if the losing change was a deletion or a move.
    pub kept_as: Option<VoPath>,
    pub at: Timestamp,
}
