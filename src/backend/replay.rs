//! A write that was made while its owner was away, as the owner gets it.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use voms::{Right, UserName, VoPath};

use super::{ETag, Meta, Patch, needs};
use crate::error::{Error, Kind};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Replay {
    /// The owner applies each id once, and then only repeats its answer.
    pub id: String,
    /// By the writer's clock, which never runs backwards. The owner takes no time from the future.
    pub made: Timestamp,
    /// The lock tokens that came with the write.
    pub tokens: Vec<String>,
    pub step: Step,
    /// Its user asked for it only on a condition, so it acts on no version that they had not seen.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_conditional: bool,
}

impl Replay {
    /// The nearest to a conditional replay that an owner of the first release can do. It lets the
    /// later write win, so a write at the earliest time displaces nothing.
    pub fn for_first_release(mut self) -> Self {
        match &mut self.step {
            Step::Write { modified, .. } => _ = modified.get_or_insert(self.made.as_second()),
            Step::Move { steps_aside, only_base, .. } => *steps_aside |= *only_base,
            _ => return self,
        }
        Self { made: Timestamp::UNIX_EPOCH, ..self }
    }
}

/// A `base` is the version that the writer had seen at the path; none if they had seen nothing.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Step {
    /// The contents follow. `hash` is their BLAKE3, in hexadecimal.
    Write {
        base: Option<ETag>,
        size: u64,
        hash: String,
        modified: Option<i64>,
    },
    /// Makes an empty file if the name is free, as a lock does.
    Touch,
    MakeFolder,
    /// With no base, a folder, which goes only if it is empty.
    Delete {
        base: Option<ETag>,
    },
    Move {
        base: Option<ETag>,
        /// The version seen at the target.
        replaces: Option<ETag>,
        /// A new file takes the source's name later: the move is part of an editor's save.
        steps_aside: bool,
        /// Its user asked to move only the version `base`. Such a replay is conditional.
        #[serde(default, skip_serializing_if = "std::ops::Not::not")]
        only_base: bool,
    },
    /// The time is set only on the version `base`.
    Patch {
        patch: Patch,
        base: Option<ETag>,
    },
    Unlock {
        token: String,
    },
}

impl Step {
    /// A step that changes nothing, at an owner of any release. Its replay only uses up its id, so
    /// that a change which was sent under that id can no longer be applied. The answer is `applied`
    /// only if that change came first.
    pub const CANCEL: Self = Self::Unlock { token: String::new() };

    pub fn is_cancel(&self) -> bool {
        matches!(self, Self::Unlock { token } if token.is_empty())
    }

    /// For contents that do not have the hash of their [`Step::Write`].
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
    /// The step made a folder, and did not merge with one.
    pub created: bool,
    /// What the step was applied to, and what it left.
    pub before: Option<ETag>,
    pub after: Option<Meta>,
    pub conflict: Option<Conflict>,
}

/// Two changes that were made without knowledge of each other, and how they were settled.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    pub path: VoPath,
    /// Whose change gave way.
    pub loser: UserName,
    /// Where the losing version is; none if the loser was a deletion or a move.
    pub kept_as: Option<VoPath>,
    pub at: Timestamp,
}
