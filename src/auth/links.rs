//! Binds a link to the file or folder that it names, so that it never opens another at that path.
//!
//! A link lists the exposures that made up its path when it was made, and opens no others. In each
//! it names one [`Lineage`], which the owner keeps track of, and confirms before each use. While
//! the owner is unreachable, the link opens only versions that the owner has confirmed.

use std::{collections::HashSet, sync::Arc};

use futures_util::{StreamExt, stream};
use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use voms::VoPath;

use super::{Auth, TokenPurpose};
use crate::{
    backend::{ETag, Lineage, Meta, Track, Tracked},
    error::{Cause, Error, Kind, Result, blocking},
    namespace::ExposureRef,
    pep::{Limit, Permit, Subject},
};

const MAX_CONFIRMED_VERSIONS: usize = 8;
/// A link that nobody uses is checked this often, so that it is up to date when its owner goes away.
const CHECK_PERIOD: SignedDuration = SignedDuration::from_mins(1);
const MAX_PARALLEL_CHECKS: usize = 16;

/// What a link names.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct LinkTarget {
    /// A folder has one part in each layer that has it. A file has one part.
    parts: Vec<Part>,
    below: Vec<ExposureRef>,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
struct Part {
    exposure: ExposureRef,
    /// This is `None` until an owner that keeps track of files has answered.
    lineage: Option<Lineage>,
    /// The latest versions that are known to belong to the lineage, oldest first.
    versions: Vec<ETag>,
}

impl Part {
    fn confirm(&mut self, meta: Meta) {
        if let Some(etag) = meta.etag.filter(|etag| !self.versions.contains(etag)) {
            self.versions.push(etag);
            self.versions.drain(..self.versions.len().saturating_sub(MAX_CONFIRMED_VERSIONS));
        }
    }
}

impl LinkTarget {
    /// Whether each owner keeps track of its part.
    pub fn is_tracked(&self) -> bool {
        self.parts.iter().all(|part| part.lineage.is_some())
    }

    fn is_gone(&self) -> bool {
        self.parts.is_empty() && self.below.is_empty()
    }
}

fn gone(path: &VoPath) -> Error {
    Kind::Unauthenticated.because(format_args!(
        "what this link named at {path} was deleted, renamed or replaced: ask for a new link"
    ))
}

impl Auth {
    /// Finds what a new link to `path` names. An unreachable owner is asked later.
    pub async fn link_target(
        &self,
        creator: &Arc<Subject>,
        path: &VoPath,
        until: Timestamp,
    ) -> Result<LinkTarget> {
        let mut target = self.unconfirmed_target(creator, path)?;
        match self.confirm(creator, path, until, &mut target).await {
            _ if target.is_gone() => Err(Error::not_found(path)),
            Err(error) if error.kind != Kind::Unavailable => Err(error),
            _ => Ok(target),
        }
    }

    fn unconfirmed_target(&self, subject: &Arc<Subject>, path: &VoPath) -> Result<LinkTarget> {
        let part = |layer: &Permit| Part {
            exposure: layer.layer().exposure.reference(),
            lineage: None,
            versions: Vec::new(),
        };
        let parts = self.files.layers(subject, path)?.iter().map(part).collect();
        Ok(LinkTarget { parts, below: self.files.exposures_below(path) })
    }

    /// Returns the link's subject, which can use only the exposures that still hold what it names.
    pub(super) async fn open_link(&self, fingerprint: &str) -> Result<Arc<Subject>> {
        let subject = self.by_token(fingerprint, TokenPurpose::Link).await?;
        let Some(limit) = subject.limit.clone() else { return Ok(subject) };
        let stored = self.tokens.begin_check(fingerprint);
        // A link of the first release names what is at its path when this one first looks.
        let mut target =
            stored.clone().map_or_else(|| self.unconfirmed_target(&subject, &limit.path), Ok)?;
        let confirmed = self.confirm(&subject, &limit.path, limit.expires, &mut target).await;
        if stored.as_ref() != Some(&target) {
            let tokens = self.tokens.clone();
            let fingerprint = fingerprint.to_owned();
            let target = (!target.is_gone()).then_some(target);
            match blocking(move || tokens.set_target(&fingerprint, target)).await {
                Err(error) if error.kind != Kind::Full => return Err(error),
                _ => {}
            }
        }
        let limit = Limit { exposures: Some(confirmed?.into()), ..limit };
        Ok(Subject { limit: Some(limit), ..Subject::clone(&subject) }.into())
    }

    /// Checks each link that has not been checked lately.
    pub async fn check_links(&self) {
        let due = self.tokens.links_unchecked_for(CHECK_PERIOD);
        let check = |link: String| async move { _ = self.open_link(&link).await };
        stream::iter(due).for_each_concurrent(MAX_PARALLEL_CHECKS, check).await;
    }

    /// Brings `target` up to date, and returns the exposures that the link may use now.
    async fn confirm(
        &self,
        subject: &Arc<Subject>,
        path: &VoPath,
        until: Timestamp,
        target: &mut LinkTarget,
    ) -> Result<HashSet<ExposureRef>> {
        let layers = self.files.layers(subject, path)?;
        let mut usable = HashSet::new();
        let mut failure = None;
        let mut has_lost_a_part = false;
        for mut part in std::mem::take(&mut target.parts) {
            let had_answer = !part.versions.is_empty();
            let layer =
                layers.iter().find(|layer| layer.layer().exposure.reference() == part.exposure);
            let found = match layer {
                Some(layer) => self.find_part(layer, until, &mut part).await,
                None if self.is_withdrawn(&part.exposure) => Ok(None),
                None => Err(gone(path)),
            };
            match found {
                Ok(Some(meta)) => {
                    usable.insert(part.exposure.clone());
                    target.parts.push(part);
                    // The files that this one hides in later layers are not what the link names.
                    if !meta.is_folder() {
                        break;
                    }
                }
                Ok(None) => has_lost_a_part |= had_answer,
                Err(error) => {
                    failure.get_or_insert(error);
                    target.parts.push(part);
                }
            }
        }
        // A folder that only leads to exposures has never had a part, and lives on in them.
        if has_lost_a_part && target.parts.is_empty() {
            target.below.clear();
        }
        if usable.is_empty() && (target.is_gone() || !target.parts.is_empty()) {
            return Err(failure.unwrap_or_else(|| gone(path)));
        }
        usable.extend(target.below.iter().cloned());
        Ok(usable)
    }

    /// Returns `None` if the part is gone for good.
    async fn find_part(
        &self,
        layer: &Permit,
        until: Timestamp,
        part: &mut Part,
    ) -> Result<Option<Meta>> {
        let meta = match self.files.track(layer, Track { known: part.lineage, until }).await {
            Ok(Tracked::Present(lineage, meta)) => {
                part.lineage = Some(lineage);
                meta
            }
            Ok(Tracked::Absent) => return Err(Error::not_found(layer.path())),
            Ok(Tracked::Gone) => return Ok(None),
            // An owner of the first release can only say whether the name is in use.
            Err(error) if error.is(Cause::Protocol) && part.lineage.is_none() => {
                match self.files.stat_layer(layer).await {
                    Err(error) if error.kind == Kind::NotFound => return Ok(None),
                    found => found?,
                }
            }
            Err(error) if error.kind == Kind::Unavailable => {
                let is_confirmed = |meta: &Meta| {
                    part.versions.is_empty()
                        || meta.etag.is_some_and(|etag| part.versions.contains(&etag))
                };
                self.files.stat_layer(layer).await.ok().filter(is_confirmed).ok_or(error)?
            }
            Err(error) => return Err(error),
        };
        part.confirm(meta);
        Ok(Some(meta))
    }

    /// A pool never counts as withdrawn, since it can be out of the tree between two keepers.
    fn is_withdrawn(&self, exposure: &ExposureRef) -> bool {
        let ExposureRef::Disk(peer, id) = exposure else { return false };
        let replica = &self.tokens.replica;
        // Without its card, the owner's log may be missing here only for the moment.
        let knows_log = replica.card(*peer).is_some() || replica.snapshot().state.is_removed(*peer);
        knows_log && replica.tree.read().get(*peer, id).is_none()
    }
}
