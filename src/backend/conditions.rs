//! The preconditions of a request (RFC 9110 section 13, RFC 4918 section 10.4).

use serde::{Deserialize, Serialize};
use voms::VoPath;

use super::{ETag, Lock, Meta};
use crate::error::{Cause, Kind, Result};

/// ETags are stored without quotes. Times are seconds since 1970.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Conditions {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub matches: Option<Tags>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub none_match: Option<Tags>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modified_since: Option<i64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unmodified_since: Option<i64>,
    /// The lists of the WebDAV `If` header. If there are any, all tests in at least one must pass.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub lists: Vec<Vec<IfTest>>,
    /// The lock tokens that the client submits.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tokens: Vec<String>,
    /// If set, the change must not have been applied before under this id. An owner of the first
    /// release ignores it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<RequestId>,
}

/// Identifies a change that an entry peer sends while connected. The owner stores a receipt under
/// the id, so that the peer can replay the change under the same id if the reply is lost.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct RequestId {
    /// The same kind of id as in a [`Replay`](super::Replay).
    pub id: String,
    /// Earlier ids whose replies have arrived, so that the owner can delete their receipts.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub settled: Vec<String>,
    /// The change is the copy in a move to another disk. It gets no receipt, because the move is
    /// not made until its source is deleted.
    #[serde(skip)]
    pub is_first_half: bool,
}

impl RequestId {
    /// The owner ignores the ids in [`RequestId::settled`] beyond this many.
    pub const MAX_SETTLED: usize = 64;

    pub fn new(id: String, settled: Vec<String>) -> Self {
        Self { id, settled, is_first_half: false }
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Tags {
    Any,
    These(Vec<String>),
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct IfTest {
    pub not: bool,
    pub item: IfItem,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum IfItem {
    Token(String),
    Tag(String),
}

/// The ETag or modified time by which a client identifies a version.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Validator {
    Tag(String),
    Modified(i64),
}

fn has_tag(meta: &Meta, tag: &str) -> bool {
    meta.etag.is_some() && meta.etag == ETag::parse(tag)
}

impl Validator {
    pub fn is_current(&self, meta: &Meta) -> bool {
        match self {
            Self::Tag(tag) => has_tag(meta, tag),
            Self::Modified(time) => *time == meta.modified,
        }
    }
}

impl Tags {
    fn hold(&self, meta: Option<&Meta>) -> bool {
        meta.is_some_and(|meta| match self {
            Self::Any => true,
            Self::These(tags) => tags.iter().any(|tag| has_tag(meta, tag)),
        })
    }
}

impl IfTest {
    /// Whether all `tests` pass for a target with the metadata `meta` and the active `locks`.
    pub fn all_hold(tests: &[Self], meta: Option<&Meta>, locks: &[Lock]) -> bool {
        tests.iter().all(|test| {
            test.not
                != match &test.item {
                    IfItem::Token(token) => locks.iter().any(|lock| lock.token == *token),
                    IfItem::Tag(tag) => meta.is_some_and(|meta| has_tag(meta, tag)),
                }
        })
    }
}

impl Conditions {
    /// Keeps only the lock tokens, for a step whose preconditions were already checked.
    pub fn tokens_only(&self) -> Self {
        Self { tokens: self.tokens.clone(), ..Self::default() }
    }

    /// Whether evaluating these conditions needs the target's version, and not just whether it
    /// exists.
    pub fn expects_a_version(&self) -> bool {
        let names_a_tag = |test: &IfTest| matches!(test.item, IfItem::Tag(_));
        self.matches.is_some()
            || self.unmodified_since.is_some()
            || matches!(self.none_match, Some(Tags::These(_)))
            || self.lists.iter().flatten().any(names_a_tag)
    }

    /// Whether a queued write with these conditions must, on replay, lose to any version that its
    /// user had not seen.
    ///
    /// An editor on a mount sends conditions with every save under its lock. Those saves are
    /// ordinary edits, of which the last wins.
    pub fn bind_at_replay(&self) -> bool {
        self.tokens.is_empty() && (self.none_match.is_some() || self.expects_a_version())
    }

    /// Checks the conditions for a change. `meta` is `None` if nothing exists at `path`.
    pub fn check(&self, path: &VoPath, meta: Option<&Meta>, locks: &[Lock]) -> Result<()> {
        self.check_expected(path, meta, locks)?;
        if self.none_match.as_ref().is_some_and(|tags| tags.hold(meta)) {
            return Err(Cause::WouldReplace.because(format_args!("{path} exists already")));
        }
        Ok(())
    }

    /// Checks the conditions for a read. Returns `false` if the client already has this version.
    pub fn check_read(&self, path: &VoPath, meta: &Meta, locks: &[Lock]) -> Result<bool> {
        self.check_expected(path, Some(meta), locks)?;
        Ok(match &self.none_match {
            Some(tags) => !tags.hold(Some(meta)),
            None => self.modified_since.is_none_or(|since| meta.modified > since),
        })
    }

    fn check_expected(&self, path: &VoPath, meta: Option<&Meta>, locks: &[Lock]) -> Result<()> {
        let unchanged = match (&self.matches, self.unmodified_since, meta) {
            (Some(tags), ..) => tags.hold(meta),
            (None, Some(since), Some(meta)) => meta.modified <= since,
            _ => true,
        };
        if !unchanged {
            return Err(
                Kind::Precondition.because(format_args!("{path} has changed since it was read"))
            );
        }
        if !self.lists.is_empty()
            && !self.lists.iter().any(|list| IfTest::all_hold(list, meta, locks))
        {
            return Err(Kind::Precondition.because(format_args!(
                "{path} does not have the lock or version that the request names"
            )));
        }
        Ok(())
    }
}
