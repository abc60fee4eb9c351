//! From a permit to a node, and the checks that are the same as for a file on a disk.

use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};
use voms::{Right, VoPath};

use super::{
    Pool,
    directory::{Directory, Node, NodeId, ROOT},
};
use crate::{
    backend::{Conditions, Entry, Meta, Transfer, needs},
    error::{Error, Kind, Result},
    owner::{
        Key,
        locks::{self, LockScope, Locks},
        no_folder,
    },
    pep::Permit,
};

const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Copy)]
pub struct View<'a> {
    pub pool: &'a Pool,
    pub directory: &'a Directory,
}

/// A name in a folder that exists.
#[derive(Clone)]
pub struct Spot {
    pub permit: Permit,
    pub key: Key,
    pub folder: NodeId,
    pub found: Option<(NodeId, Arc<Node>)>,
}

impl Spot {
    pub fn path(&self) -> &VoPath {
        self.permit.path()
    }

    pub fn node(&self) -> Option<&Arc<Node>> {
        self.found.as_ref().map(|(_, node)| node)
    }

    pub fn meta(&self) -> Option<Meta> {
        self.node().map(|node| node.meta())
    }

    pub fn existing(&self) -> Result<(NodeId, &Arc<Node>)> {
        self.found
            .as_ref()
            .map(|(id, node)| (*id, node))
            .ok_or_else(|| Error::not_found(self.path()))
    }

    pub fn is_folder(&self) -> bool {
        self.node().is_some_and(|node| node.is_folder())
    }

    pub fn is_file(&self) -> bool {
        self.node().is_some_and(|node| !node.is_folder())
    }
}

/// Sums up the names and versions in a tree.
pub fn fingerprint(tree: &[Spot]) -> u64 {
    let mut hasher = blake3::Hasher::new();
    for spot in tree {
        hasher
            .update(spot.key.as_str().as_bytes())
            .update(&spot.node().map_or(0, |node| node.etag.0).to_le_bytes());
    }
    hasher.finalize().as_bytes().first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

impl<'a> View<'a> {
    pub fn locks(self) -> &'a Locks {
        &self.pool.context.owner_state.locks
    }

    /// Fails with `NotFound` only if a folder on the way is missing.
    pub fn locate(self, permit: &Permit) -> Result<Spot> {
        let (mut folder, mut found) = (ROOT, self.directory.node(ROOT).map(|root| (ROOT, root)));
        for name in permit.names() {
            (folder, _) = found
                .filter(|(_, node)| node.is_folder())
                .ok_or_else(|| Error::not_found(permit.path()))?;
            found = self.directory.child(folder, name);
        }
        let found = found.map(|(id, node)| (id, node.clone()));
        Ok(Spot { permit: permit.clone(), key: self.pool.key(permit.names()), folder, found })
    }

    /// As [`View::locate`], for something that is to be made or replaced.
    pub fn locate_target(self, permit: &Permit) -> Result<Spot> {
        check_name(permit)?;
        self.locate(permit).map_err(|_| no_folder(permit.path()))
    }

    pub fn entry(self, name: &str, node: &Node, key: &Key) -> Entry {
        Entry {
            name: name.into(),
            meta: node.meta(),
            properties: node.properties.clone(),
            locks: self.locks().covering(key),
        }
    }

    pub fn visible(self, permit: &Permit) -> Result<(Spot, Entry)> {
        permit.require_any(needs::STAT)?;
        let spot = self.locate(permit)?;
        let entry =
            self.entry(permit.path().name().unwrap_or_default(), spot.existing()?.1, &spot.key);
        self.require_or_uploading(&spot, Right::List).map(|()| (spot, entry))
    }

    /// `spot` and everything below it, each folder before what is in it. The user needs `rights` on all.
    pub fn tree(self, spot: &Spot, rights: &[Right]) -> Result<Vec<Spot>> {
        let (is_uniform, mut tree, mut waiting) =
            (spot.permit.is_uniform(), Vec::new(), vec![spot.clone()]);
        while let Some(spot) = waiting.pop() {
            rights
                .iter()
                .filter(|_| !is_uniform || tree.is_empty())
                .try_for_each(|right| spot.permit.require(*right))?;
            let (folder, _) = spot.existing()?;
            for (id, node) in self.directory.children(folder) {
                let (permit, key) = (spot.permit.child(&node.name)?, spot.key.join(&node.name));
                waiting.push(Spot { permit, key, folder, found: Some((id, node.clone())) });
            }
            tree.push(spot);
        }
        Ok(tree)
    }

    fn is_locked_by_user(self, spot: &Spot) -> bool {
        self.locks().covering(&spot.key).iter().any(|lock| lock.holder == *spot.permit.user())
    }

    /// Whether the user's write of `size` bytes at `spot` leaves an upload that they may finish.
    pub fn leaves_upload(self, spot: &Spot, size: u64) -> bool {
        let sees_and_writes = spot.permit.has(Right::Write) && spot.permit.has(Right::List);
        // Someone with `w` who touches another's file has begun nothing.
        let is_theirs =
            || spot.found.is_none() || self.require_or_uploading(spot, Right::List).is_ok();
        !sees_and_writes && (size == 0 || self.is_locked_by_user(spot)) && is_theirs()
    }

    /// With `i` alone, users may finish the file that they began: while it is empty, or locked by them.
    pub fn require_or_uploading(self, spot: &Spot, right: Right) -> Result<()> {
        let (rights, user) = (spot.permit.rights()?, spot.permit.user());
        let is_unfinished = |node: &Arc<Node>| {
            let is_recent = Timestamp::now().duration_since(node.writer.made)
                < SignedDuration::from_secs(locks::MAX_SECONDS.into());
            node.is_upload
                && node.writer.user == *user
                && ((node.size() == 0 && is_recent) || self.is_locked_by_user(spot))
        };
        match rights.has(right)
            || (rights.has(Right::Insert) && spot.node().is_some_and(is_unfinished))
        {
            true => Ok(()),
            false => Err(spot.permit.refusal(right)),
        }
    }

    pub fn check_conditions(self, spot: &Spot, conditions: &Conditions) -> Result<()> {
        conditions.check(spot.path(), spot.meta().as_ref(), &self.locks().covering(&spot.key))
    }

    pub fn check_locks(self, spot: &Spot, scope: LockScope, conditions: &Conditions) -> Result<()> {
        self.locks().check(&spot.key, &spot.permit, scope, &conditions.tokens)
    }

    /// Everything that must hold for the user to change what is at `spot`, or to make it.
    pub fn check_change(self, spot: &Spot, conditions: &Conditions) -> Result<()> {
        let scope = match spot.found {
            Some(_) => self.require_or_uploading(spot, Right::Write).map(|()| LockScope::Itself),
            None => spot.permit.require(Right::Insert).map(|()| LockScope::Name),
        }?;
        self.check_conditions(spot, conditions)
            .and_then(|()| self.check_locks(spot, scope, conditions))
    }

    pub fn writable(self, permit: &Permit, conditions: &Conditions) -> Result<Spot> {
        permit.require_any(needs::WRITE)?;
        let spot = self.locate_target(permit)?;
        if spot.is_folder() {
            return Err(Kind::Unsuitable.because(format_args!("{} is a folder", spot.path())));
        }
        self.check_change(&spot, conditions).map(|()| spot)
    }

    /// Everything that must hold for `spot` to leave its folder, except the rights below it.
    pub fn check_removal(self, spot: &Spot, conditions: &Conditions) -> Result<()> {
        spot.permit.require(Right::Delete)?;
        if spot.existing()?.0 == ROOT {
            return Err(Kind::Denied.because(format_args!(
                "{} is a pool: its keeper removes it with `vofs pool remove`",
                spot.path()
            )));
        }
        self.check_conditions(spot, conditions)
            .and_then(|()| self.check_locks(spot, LockScope::Name, conditions))
    }

    pub fn source(self, permit: &Permit, request: &Transfer) -> Result<Spot> {
        request.source_needs().iter().try_for_each(|right| permit.require(*right))?;
        let spot = self.locate(permit)?;
        spot.existing()?;
        if request.moving {
            self.check_removal(&spot, &request.conditions)
        } else {
            self.check_conditions(&spot, &request.conditions)
        }?;
        Ok(spot)
    }

    /// Everything that must hold for a move or a copy to take the permit's path.
    pub fn target(self, permit: &Permit, request: &Transfer) -> Result<Spot> {
        permit.require(Right::Insert)?;
        let (spot, path) = (self.locate_target(permit)?, permit.path());
        self.check_conditions(&spot, &request.target)?;
        if spot.found.is_none() {
            return self.check_locks(&spot, LockScope::Name, &request.conditions).map(|()| spot);
        }
        if !request.overwrite {
            return Err(Kind::Precondition.because(format_args!("{path} exists already")));
        }
        if permit.is_root() {
            return Err(
                Kind::Denied.because(format_args!("{path} is a pool, and cannot be replaced"))
            );
        }
        // What is in a folder is deleted, which `w` alone must not be a way to do.
        self.tree(
            &spot,
            if spot.is_folder() { &[Right::Write, Right::Delete] } else { &[Right::Write] },
        )?;
        self.check_locks(&spot, LockScope::Tree, &request.conditions).map(|()| spot)
    }
}

/// A longer name could be copied to no member's disk.
pub fn check_name(permit: &Permit) -> Result<()> {
    match permit.path().name().is_some_and(|name| name.len() > MAX_NAME_BYTES) {
        true => Err(Kind::Invalid
            .because(format_args!("{}: a name may take {MAX_NAME_BYTES} bytes", permit.path()))),
        false => Ok(()),
    }
}
