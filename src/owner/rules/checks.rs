//! The checks that the plans are made of.

use jiff::SignedDuration;
use voms::{Right, VoPath};

use super::{ResolvedPath, Rules};
use crate::{
    backend::{Attributes, Conditions, Entry, Property, needs},
    error::{Cause, Kind, Result},
    owner::{Fingerprint, Found, Location, LockScope, Node, Upload, no_folder, subtree, unknown},
    pep::Permit,
};

/// A longer name could not be copied to most members' disks.
const MAX_NAME_BYTES: usize = 255;
/// The most that the dead properties of one file or folder may take.
const MAX_PROPERTY_BYTES: usize = 64 << 10;
/// How long an empty file stays open to the user who began it, unless they lock it.
const UPLOAD_WINDOW: SignedDuration = SignedDuration::from_hours(1);

/// Whether the user lacks a right that a client needs between making a file and filling it.
pub fn may_begin_upload(permit: &Permit) -> bool {
    !permit.rights().is_ok_and(|rights| rights.has(Right::Write) && rights.has(Right::List))
}

/// Checks one file or folder of a copy that is arriving at the permit's path.
pub fn check_imported_entry(permit: &Permit, entry: &Entry) -> Result<()> {
    permit.require(Right::Insert)?;
    check_new_name(permit.path())?;
    check_property_size(permit.path(), &entry.properties)
}

pub(super) fn check_new_name(path: &VoPath) -> Result<()> {
    if path.name().is_some_and(|name| name.len() > MAX_NAME_BYTES) {
        return Err(Cause::NameTooLong
            .because(format_args!("{path}: a name may take {MAX_NAME_BYTES} bytes")));
    }
    Ok(())
}

pub(super) fn check_property_size(path: &VoPath, properties: &[Property]) -> Result<()> {
    if Property::total_size(properties) > MAX_PROPERTY_BYTES {
        return Err(Kind::Full.because(format_args!(
            "the properties of {path} may take {} KiB",
            MAX_PROPERTY_BYTES >> 10
        )));
    }
    Ok(())
}

pub(super) fn check_attributes(permit: &Permit, attributes: &Attributes) -> Result<()> {
    // The values are in Base64, which makes them longer.
    if serde_json::to_vec(&attributes.xattrs)
        .is_ok_and(|text| text.len() > 2 * Attributes::MAX_XATTR_BYTES)
    {
        return Err(Kind::TooLarge.because(format_args!(
            "the extended attributes of {} may take {} KiB",
            permit.path(),
            Attributes::MAX_XATTR_BYTES >> 10
        )));
    }
    Ok(())
}

impl<H: Clone + 'static> Rules<'_, H> {
    /// What is at the permit's path, if the user may see it.
    pub fn visible(&self, permit: &Permit) -> Result<(Node<H>, Entry)> {
        permit.require_any(needs::STAT)?;
        let at = self.resolve(permit)?;
        let meta = at.node.existing()?;
        self.require_or_uploading(&at, Right::List)?;
        let entry = Entry {
            name: permit.path().name().unwrap_or_default().into(),
            meta,
            properties: self.tree.properties(&at.node)?,
            locks: self.locks.covering(&at.node.key, self.now),
        };
        Ok((at.node, entry))
    }

    pub(super) fn resolve(&self, permit: &Permit) -> Result<ResolvedPath<H>> {
        let mut node = self.tree.resolve(&Location::of(permit))?;
        if node.meta().is_some_and(|meta| !meta.is_visible_to(permit)) {
            node.found = Found::Unservable;
        }
        Ok(ResolvedPath { permit: permit.clone(), node })
    }

    pub(super) fn resolve_existing(&self, permit: &Permit) -> Result<ResolvedPath<H>> {
        let at = self.resolve(permit)?;
        at.node.existing()?;
        Ok(at)
    }

    /// Resolves a path at which something is to be made or replaced.
    ///
    /// Offline, a name that nothing is known of counts as free. If it turns out to be taken, the
    /// owner keeps both versions.
    pub(super) fn resolve_target(&self, permit: &Permit) -> Result<ResolvedPath<H>> {
        let at = self.resolve(permit)?;
        Self::check_target(&at.node)?;
        Ok(at)
    }

    pub(super) fn check_target(node: &Node<H>) -> Result<()> {
        let path = &node.path;
        match node.found {
            Found::Present(_) => Ok(()),
            Found::Free | Found::Unknown => check_new_name(path),
            Found::NoParent => Err(no_folder(path)),
            Found::OtherSpelling => Err(Cause::NameTaken.because(format_args!(
                "the disk of {path} ignores case, and has that name in another spelling: use that, or choose another name"
            ))),
            Found::Unservable => Err(Kind::Denied.because(format_args!(
                "{path} is a link or another thing that VOFS does not serve: choose another name"
            ))),
        }
    }

    /// Refuses a user who has neither `right` nor an open upload at the path.
    ///
    /// Mount clients first make an empty file, and then lock and fill it. So that this works in a
    /// drop box, a user with `i` may finish the file that they began: while it is empty and
    /// recent, or while they hold a lock on it.
    pub(super) fn require_or_uploading(&self, at: &ResolvedPath<H>, right: Right) -> Result<()> {
        let rights = at.permit.rights()?;
        if rights.has(right) || (rights.has(Right::Insert) && self.is_open_upload(at)?) {
            return Ok(());
        }
        Err(at.permit.refusal(right))
    }

    pub(super) fn is_open_upload(&self, at: &ResolvedPath<H>) -> Result<bool> {
        let Some(meta) = at.node.meta().filter(|meta| !meta.is_folder()) else { return Ok(false) };
        let is_locked = self.is_locked_by_user(at);
        if meta.size > 0 && !is_locked && !self.is_locked_offline {
            return Ok(false);
        }
        Ok(self.tree.upload(&at.node)?.is_some_and(|upload| {
            let is_fresh =
                meta.size == 0 && self.made.duration_since(upload.author.made) < UPLOAD_WINDOW;
            let is_locked_offline = self.is_locked_offline
                && upload.locked_offline_until.is_some_and(|until| self.now < until);
            upload.author.user == *at.permit.user() && (is_fresh || is_locked || is_locked_offline)
        }))
    }

    /// The upload that a write of `size` bytes leaves for its user to finish, if it leaves one.
    pub(super) fn upload_left(&self, at: &ResolvedPath<H>, size: u64) -> Option<Upload> {
        let is_unfinished = size == 0 || self.is_locked_offline || self.is_locked_by_user(at);
        // A user with `w` alone who empties another's file has not begun an upload.
        let is_theirs = || !at.node.exists() || self.require_or_uploading(at, Right::List).is_ok();
        // Further writes do not prolong the time, or a modified peer could keep the file open.
        let until = || {
            let earlier =
                at.node.exists().then(|| self.tree.upload(&at.node).ok().flatten()).flatten();
            earlier
                .and_then(|upload| upload.locked_offline_until)
                .unwrap_or(self.now + UPLOAD_WINDOW)
        };
        (is_unfinished && may_begin_upload(&at.permit) && is_theirs()).then(|| Upload {
            author: self.author(&at.permit),
            locked_offline_until: self.is_locked_offline.then(until),
        })
    }

    fn is_locked_by_user(&self, at: &ResolvedPath<H>) -> bool {
        let locks = self.locks.covering(&at.node.key, self.now);
        locks.iter().any(|lock| lock.holder == *at.permit.user())
    }

    pub(super) fn check_conditions(&self, node: &Node<H>, conditions: &Conditions) -> Result<()> {
        let meta = node.meta();
        let is_version_unknown =
            node.found == Found::Unknown || meta.is_some_and(|meta| meta.etag.is_none());
        if is_version_unknown && conditions.expects_a_version() {
            return Err(unknown(&node.path));
        }
        conditions.check(&node.path, meta.as_ref(), &self.locks.covering(&node.key, self.now))
    }

    pub(super) fn check_locks(
        &self,
        at: &ResolvedPath<H>,
        scope: LockScope,
        conditions: &Conditions,
    ) -> Result<()> {
        // Between mounts, the locks of programs are advisory, as they are on a local disk.
        if !at.permit.is_mount() {
            let is_deep = scope != LockScope::Itself;
            let unlocked = self.locks.ranges.check_unlocked(&at.node.key, is_deep, self.now);
            unlocked.map_err(|error| error.about(&at.node.path))?;
        }
        self.locks.check(&at.node.key, scope, at.permit.user(), &conditions.tokens, self.now)
    }

    /// Everything that must hold for the user to change what is at the path, or to make it.
    pub(super) fn check_change(&self, at: &ResolvedPath<H>, conditions: &Conditions) -> Result<()> {
        match at.node.found {
            Found::Present(_) => self.require_or_uploading(at, Right::Write)?,
            Found::Unknown if !at.permit.has(Right::Insert) => return Err(unknown(&at.node.path)),
            _ => at.permit.require(Right::Insert)?,
        }
        self.check_conditions(&at.node, conditions)?;
        self.check_locks(at, LockScope::of_change(at.node.exists()), conditions)
    }

    pub(super) fn check_overwritable(&self, node: &Node<H>, sets_mode: bool) -> Result<()> {
        if !node.is_file() || node.is_link() {
            return Ok(());
        }
        self.tree.check_overwritable(node, sets_mode)
    }

    /// Everything that must hold for a name to leave its folder, except the rights below it.
    pub(super) fn check_removal(
        &self,
        at: &ResolvedPath<H>,
        conditions: &Conditions,
    ) -> Result<()> {
        let ResolvedPath { permit, node } = at;
        permit.require(Right::Delete)?;
        if permit.is_root() {
            let advice = match permit.layer().exposure.pool {
                Some(_) => "a pool: its keeper removes it with `vofs pool remove`",
                None => "an exposure: its owner removes it with `vofs unexpose`",
            };
            return Err(Kind::Denied.because(format_args!("{} is {advice}", node.path)));
        }
        self.check_conditions(node, conditions)?;
        self.check_locks(at, LockScope::Name, conditions)?;
        self.tree.check_movable(node)
    }

    /// Checks that the user has `rights` on everything below `top`. If those include `d`, it also
    /// checks that the storage can delete all of it. Returns the tree's fingerprint.
    pub(super) fn check_subtree(&self, top: &ResolvedPath<H>, rights: &[Right]) -> Result<u64> {
        let is_uniform = top.permit.is_uniform();
        let mut fingerprint = Fingerprint::default();
        for node in subtree(self.tree, &top.node) {
            let node = node?;
            if !is_uniform && node.exists() {
                top.permit.at(&node.path).require_all(rights)?;
            }
            if rights.contains(&Right::Delete) {
                self.tree.check_deletable(&node)?;
            }
            fingerprint.add(&node.key, node.meta());
        }
        Ok(fingerprint.0)
    }

    /// Refuses to let the user's properties grow by `bytes` past their quota.
    pub(super) fn check_property_quota(&self, permit: &Permit, bytes: usize) -> Result<()> {
        if bytes > 0 && bytes > self.tree.property_quota_left(permit.user())? {
            return Err(Cause::OverQuota.because(format_args!(
                "{}'s properties have reached their limit at the owner of {}: remove some",
                permit.user(),
                permit.path()
            )));
        }
        Ok(())
    }
}
