//! The messages that replay a write which was queued while its owner was unreachable.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{Right, UserName, VoPath};

use super::{ETag, Meta, Patch, needs};
use crate::error::{Error, Kind};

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

    /// The error for contents that do not match the hash in their [`Step::Write`].
    pub fn damaged(path: &VoPath) -> Error {
        Kind::Invalid.because(format_args!("the queued contents of {path} are damaged"))
    }

    pub fn needs(&self) -> &'static [Right] {
        match self {
            Self::Delete { .. } | Self::Move { .. } => needs::DELETE,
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
