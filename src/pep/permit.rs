//! [`Permit`], the access handle that every backend call requires.

use std::sync::Arc;

use futures_util::StreamExt;
use jiff::Timestamp;
use voms::{AclEntry, Right, Rights, Scope, UserName, VoPath};

use super::{Pep, Question, READ_ONLY, Ruling, Snapshot, Subject, pdp};
use crate::{
    error::{Cause, Error, Kind, Result},
    namespace::{ExposureId, Layer},
    streams::TryStream,
};

/// One subject's access to one path in one exposure.
///
/// Which right an operation needs can depend on what is on the owner's disk at the last moment, so
/// a permit holds no decision: it asks the PEP each time. That also ends a long transfer when its
/// right is taken away.
#[derive(Clone)]
pub struct Permit {
    pep: Arc<Pep>,
    subject: Arc<Subject>,
    layer: Layer,
    path: VoPath,
}

impl Permit {
    pub(super) fn new(pep: Arc<Pep>, subject: Arc<Subject>, layer: Layer, path: VoPath) -> Self {
        Self { pep, subject, layer, path }
    }

    pub fn subject(&self) -> &Arc<Subject> {
        &self.subject
    }

    /// The current time, as used for decisions.
    pub fn now(&self) -> Timestamp {
        self.pep.now()
    }

    pub fn user(&self) -> &UserName {
        &self.subject.user
    }

    /// See [`Subject::is_mount`].
    pub fn is_mount(&self) -> bool {
        self.subject.is_mount
    }

    pub fn vo_state(&self) -> Arc<voms::VoState> {
        self.pep.snapshot().state.clone()
    }

    pub fn layer(&self) -> &Layer {
        &self.layer
    }

    pub fn path(&self) -> &VoPath {
        &self.path
    }

    /// Whether the path is the exposed file or folder itself.
    pub fn is_root(&self) -> bool {
        self.path == self.layer.exposure.path
    }

    pub fn child(&self, name: &str) -> Result<Self> {
        Ok(Self { path: self.path.join(name)?, ..self.clone() })
    }

    /// A permit for the same subject at the exposure's root.
    pub fn root(&self) -> Self {
        Self { path: self.layer.exposure.path.clone(), ..self.clone() }
    }

    /// A permit for the same subject at `path`, or at the root if `path` is outside the exposure.
    pub fn at(&self, path: &VoPath) -> Self {
        let inside = path.starts_with(&self.layer.exposure.path);
        if inside { Self { path: path.clone(), ..self.clone() } } else { self.root() }
    }

    pub(super) fn in_layer(&self, layer: Layer, path: VoPath) -> Self {
        Self { layer, path, ..self.clone() }
    }

    /// A permit for another subject at the same path.
    pub fn for_subject(&self, subject: &Arc<Subject>) -> Self {
        Self { subject: subject.clone(), ..self.clone() }
    }

    /// The path's components below the exposure's root.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.path.segments().skip(self.layer.exposure.path.depth())
    }

    /// A permit for the parent folder, or `None` at the exposure's root.
    pub fn parent(&self) -> Option<Self> {
        let path = self.path.parent().filter(|_| !self.is_root())?;
        Some(Self { path, ..self.clone() })
    }

    /// Whether the layer's peer has an exposure with `stamp` at the layer's path.
    pub fn is_exposed_as(&self, stamp: u64) -> bool {
        let exposure = &self.layer.exposure;
        self.pep.tree.read().get(exposure.peer, &ExposureId { stamp, ..exposure.id() }).is_some()
    }

    pub(super) fn pep(&self) -> &Pep {
        &self.pep
    }

    pub(super) fn question(&self) -> Question<'_> {
        let user = self.user();
        let path = &self.path;
        let owner = Some(&self.layer.owner);
        Question { user, path, owner, claim: self.layer.claim }
    }

    /// The subject's rights at this moment. Fails if the credential is no longer valid.
    pub fn rights(&self) -> Result<Rights> {
        let snapshot = self.pep.snapshot();
        let now = self.now();
        self.subject.check(&snapshot.state, now)?;
        let cap = if self.is_read_only(&snapshot, now)? { READ_ONLY } else { Rights::ALL };
        let rights = self.pep.rights(&snapshot, self.question(), now);
        Ok(rights.within(cap).within(self.subject.cap(&self.layer.exposure, &self.path)))
    }

    /// Whether the exposure is now read-only. Fails if it no longer serves the path.
    fn is_read_only(&self, snapshot: &Snapshot, now: Timestamp) -> Result<bool> {
        let (state, Layer { exposure, owner, .. }) = (&snapshot.state, &self.layer);
        let read_only = self
            .pep
            .tree
            .read()
            .get(exposure.peer, &exposure.id())
            .map(|current| current.read_only);
        if read_only.is_none() && exposure.pool.is_some() {
            return Err(Error::keeper_changed(&exposure.path));
        }
        let is_guest = state
            .claim_over(&self.path)
            .is_some_and(|claim| Some(claim.id) == self.layer.claim && claim.holder != *owner);
        let admitted = state.peer(exposure.peer).is_some()
            && (!is_guest
                || self
                    .pep
                    .rights(snapshot, Question::about_path(state, owner, &self.path), now)
                    .has(Right::Insert));
        read_only.filter(|_| admitted).ok_or_else(|| {
            Kind::Denied.because(format_args!("{owner} no longer exposes {}", self.path))
        })
    }

    pub fn has(&self, right: Right) -> bool {
        self.rights().is_ok_and(|rights| rights.has(right))
    }

    pub fn require(&self, right: Right) -> Result<()> {
        self.require_any(&[right])
    }

    pub fn require_all(&self, rights: &[Right]) -> Result<()> {
        let held = self.rights()?;
        match rights.iter().find(|right| !held.has(**right)) {
            Some(missing) => Err(self.refusal(*missing)),
            None => Ok(()),
        }
    }

    /// Fails unless the subject has one of `rights`. The error explains the first of them.
    pub fn require_any(&self, rights: &[Right]) -> Result<()> {
        let held = self.rights()?;
        if rights.iter().any(|right| held.has(*right)) {
            Ok(())
        } else {
            Err(self.refusal(rights[0]))
        }
    }

    /// The policy's decision on one right at the time `at`, with its reason.
    pub fn ruling(&self, right: Right, at: Timestamp) -> Ruling {
        let snapshot = self.pep.snapshot();
        let read_only =
            (self.is_read_only(&snapshot, at) == Ok(true)).then_some(&self.layer.exposure.path);
        Pep::explain(&snapshot.state, self.question(), read_only, right, at)
    }

    pub fn refusal(&self, right: Right) -> Error {
        let is_read_only = self.is_read_only(&self.pep.snapshot(), self.now()) == Ok(true);
        let reason = match self.subject.cap(&self.layer.exposure, &self.path).has(right) {
            true => self.ruling(right, self.now()).reason,
            false => "the token does not cover it".into(),
        };
        let message = format!("{} lacks the right {right} on {}: {reason}", self.user(), self.path);
        if is_read_only && !READ_ONLY.has(right) {
            Cause::ReadOnly.because(message)
        } else {
            Kind::Denied.because(message)
        }
    }

    /// Whether every path below this one gets the same decision as it does, so that a listing or a
    /// recursive operation need not check each entry.
    pub fn is_uniform(&self) -> bool {
        let state = &self.pep.snapshot().state;
        let repository = state.repository();
        repository.custom().next().is_none()
            && repository.below(&self.path).next().is_none()
            && !state.has_claim_below(&self.path)
    }

    /// Whether an ACL entry may hide a name in this folder from the user's listing.
    pub fn may_hide_entries(&self) -> bool {
        let state = &self.pep.snapshot().state;
        let mut entries = state.repository().below(&self.path);
        entries.any(|entry| {
            entry.folder.depth() == self.path.depth() + 1
                && !self.at(&entry.folder).has(Right::List)
        })
    }

    /// Returns a filter for the names in this folder that the user may list. Fails unless they may
    /// list the folder. Only a name that may have its own policy needs a separate decision.
    pub fn lister(&self) -> Result<impl Fn(&str) -> bool> {
        let state = self.pep.snapshot().state.clone();
        let uniform = self.is_uniform();
        self.require(Right::List)?;
        let may_list = move |path: VoPath| {
            !state.may_have_own_policy(&path) || Self { path, ..self.clone() }.has(Right::List)
        };
        Ok(move |name: &str| uniform || self.path.join(name).is_ok_and(&may_list))
    }

    /// Whether the user's rights here depend on a time window.
    pub fn depends_on_time(&self) -> bool {
        let holds = pdp::decide(&self.pep.snapshot().state, self.question(), self.now()).holds;
        holds.end.duration_since(holds.start).as_secs() == 1
    }

    /// Whether an ACL entry names this exact path, so that a copy beside it would get other rights.
    pub fn has_own_acl(&self) -> bool {
        self.pep.snapshot().state.repository().on(self.path.key()).next().is_some()
    }

    /// Whether `entry` applies to the files of this exposure.
    pub(super) fn is_governed_by(&self, entry: &AclEntry) -> bool {
        let Layer { claim, owner, .. } = &self.layer;
        claim.is_some_and(|claim| [Scope::Admin, Scope::Claim(claim)].contains(&entry.scope))
            && entry.only_on.as_ref().is_none_or(|user| user == owner)
    }

    /// The ACL entries at and below the path that apply to this exposure, parents before children.
    pub fn entries_within(&self) -> Vec<AclEntry> {
        let snapshot = self.pep.snapshot();
        let repository = snapshot.state.repository();
        let entries = repository.on(self.path.key()).chain(repository.below(&self.path));
        entries.filter(|entry| self.is_governed_by(entry)).cloned().collect()
    }

    /// Whether the folder at this path, or one below it, was created with the reserve right.
    pub fn holds_reservations(&self) -> bool {
        let state = &self.pep.snapshot().state;
        let mut entries =
            state.repository().on(self.path.key()).chain(state.repository().below(&self.path));
        entries.any(|entry| entry.reserved_at.as_ref() == Some(&self.layer.owner))
    }

    /// Whether making a folder here would reserve it for the user.
    pub fn reserves(&self) -> bool {
        let reserved =
            || pdp::reserved_rights(&self.pep.snapshot().state, self.question(), self.now());
        *self.user() != self.layer.owner
            && self.has(Right::Reserve)
            && !reserved().rights.is_empty()
    }
}

/// Fails the stream `flow` as soon as `permit` has none of `rights`.
pub fn while_permitted<T: 'static>(
    flow: TryStream<T>,
    permit: &Permit,
    rights: &'static [Right],
) -> TryStream<T> {
    let permit = permit.clone();
    flow.map(move |item| permit.require_any(rights).and(item)).boxed()
}
