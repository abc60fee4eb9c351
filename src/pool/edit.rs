//! The changes that carry no file contents: folders, deletion, renames, properties and locks.

use std::sync::Arc;

use voms::Right;

use super::{
    change::{Change, written_now},
    directory::{Body, Node},
    view::{Spot, fingerprint},
};
use crate::{
    backend::{Conditions, Done, Edit, Lock, Meta, Patch, Transfer},
    error::{Kind, Result},
    owner::{
        locks::{self, LockScope},
        reconcile::Authorship,
    },
    pep::Permit,
    shard::{Blob, BlobId},
    store::Batch,
};

fn done(created: bool, meta: Meta) -> Done {
    Done { created, meta: Some(meta), ..Done::default() }
}

/// A time that no clock can show is taken for none.
pub fn sound_time(seconds: Option<i64>) -> Option<i64> {
    seconds.filter(|seconds| jiff::Timestamp::from_second(*seconds).is_ok())
}

impl Change<'_> {
    /// A folder is made by the right `by`.
    pub fn edit(
        &mut self,
        permit: &Permit,
        conditions: &Conditions,
        edit: Edit,
        by: Right,
    ) -> Result<Done> {
        permit.require_any(edit.needs())?;
        let view = self.view();
        let spot =
            if edit.may_create() { view.locate_target(permit) } else { view.locate(permit) }?;
        match edit {
            Edit::MakeFolder => self.make_folder(&spot, conditions, by),
            Edit::Delete { unchanged } => self.delete(&spot, conditions, unchanged),
            Edit::CheckDelete => {
                view.check_removal(&spot, conditions)?;
                view.tree(&spot, &[Right::Delete]).map(|_| Done::default())
            }
            Edit::Patch(patch) => self.patch(&spot, conditions, &patch),
            Edit::Lock { shared, deep, owner, seconds } => {
                let (token, root, holder) =
                    (locks::new_token(), permit.path().clone(), permit.user().clone());
                let seconds = seconds.clamp(1, locks::MAX_SECONDS);
                self.lock(
                    &spot,
                    conditions,
                    Lock { token, root, holder, shared, deep, owner, seconds },
                )
            }
            Edit::Refresh { seconds } => {
                spot.existing()?;
                view.require_or_uploading(&spot, Right::Write)
                    .and_then(|()| view.check_conditions(&spot, conditions))?;
                let (lock, rows) =
                    view.locks().refresh(&spot.key, permit, &conditions.tokens, seconds)?;
                self.then(|_| rows);
                Ok(Done { lock: Some(lock), ..Done::default() })
            }
            Edit::Unlock { token } => self.unlock(&spot, &token).map(|()| Done::default()),
        }
    }

    /// New contents for `spot`, which has been checked. A file that is there keeps its properties.
    pub fn write(
        &mut self,
        spot: &Spot,
        body: Body,
        writer: Authorship,
        modified: Option<i64>,
    ) -> Result<Done> {
        let mut node = Node::new(writer, Some(body));
        node.is_upload = self.view().leaves_upload(spot, node.size());
        node.modified = sound_time(modified).unwrap_or(node.modified);
        if let Some(old) = spot.node() {
            (node.created, node.executable, node.properties) =
                (old.created, old.executable, old.properties.clone());
        }
        self.announce("write", spot, None);
        Ok(done(spot.found.is_none(), self.put(spot, node)?))
    }

    pub fn no_contents(&self, spot: &Spot) -> Body {
        let layout = self
            .view()
            .directory
            .config
            .layout_for(spot.path().name().unwrap_or_default(), 0)
            .clone();
        Body {
            blob: Arc::new(Blob { id: BlobId::random(), size: 0, layout, runs: Vec::new() }),
            blake3: blake3::hash(b"").to_string(),
        }
    }

    pub fn make_folder(&mut self, spot: &Spot, conditions: &Conditions, by: Right) -> Result<Done> {
        spot.permit.require(by)?;
        if spot.found.is_some() {
            return Err(Kind::Unsuitable.because(format_args!("{} exists already", spot.path())));
        }
        self.view().check_conditions(spot, conditions)?;
        self.view().check_locks(spot, LockScope::Name, conditions)?;
        self.announce("make_folder", spot, None);
        Ok(done(true, self.put(spot, Node::new(written_now(&spot.permit), None))?))
    }

    /// Undoes [`Change::make_folder`], unless someone has put something in the folder.
    pub fn unmake_folder(&mut self, permit: &Permit) -> Result<()> {
        let tree = self.view().tree(&self.view().locate(permit)?, &[])?;
        if matches!(&tree[..], [only] if only.is_folder()) {
            self.remove(&tree, true);
        }
        Ok(())
    }

    pub fn delete(
        &mut self,
        spot: &Spot,
        conditions: &Conditions,
        unchanged: Option<u64>,
    ) -> Result<Done> {
        self.view().check_removal(spot, conditions)?;
        let tree = self.view().tree(spot, &[Right::Delete])?;
        if unchanged.is_some_and(|expected| expected != fingerprint(&tree)) {
            return Err(
                Kind::Conflict.because(format_args!("{} was changed meanwhile", spot.path()))
            );
        }
        self.remove(&tree, true);
        self.announce("delete", spot, None);
        Ok(Done::default())
    }

    pub fn patch(&mut self, spot: &Spot, conditions: &Conditions, patch: &Patch) -> Result<Done> {
        let (id, old) = spot.existing()?;
        self.view().check_change(spot, conditions)?;
        let mut node = Node::clone(old);
        patch.apply_to(&mut node.properties);
        node.modified = sound_time(patch.modified).unwrap_or(node.modified);
        node.executable = patch.executable.filter(|_| !node.is_folder()).unwrap_or(node.executable);
        self.announce("set_properties", spot, None);
        Ok(Done { before: Some(old.etag), ..done(false, self.set(id, node)?) })
    }

    fn lock(&mut self, spot: &Spot, conditions: &Conditions, lock: Lock) -> Result<Done> {
        let view = self.view();
        if spot.found.is_some() {
            view.require_or_uploading(spot, Right::Write)
                .and_then(|()| view.check_conditions(spot, conditions))?;
            if lock.deep && spot.is_folder() && !spot.permit.is_uniform() {
                view.tree(spot, &[Right::Write])?;
            }
        } else {
            view.check_change(spot, conditions)?;
        }
        view.locks().admit(&spot.key, &lock)?;
        let made = match spot.meta() {
            Some(meta) => done(false, meta),
            None => self.write(spot, self.no_contents(spot), written_now(&spot.permit), None)?,
        };
        let (key, held) = (spot.key.clone(), lock.clone());
        self.then(move |owner_state| {
            owner_state.watchers.changed(&key);
            owner_state.locks.insert(&key, held).1
        });
        Ok(Done { lock: Some(lock), ..made })
    }

    pub fn unlock(&mut self, spot: &Spot, token: &str) -> Result<()> {
        let (rows, key) =
            (self.view().locks().release(&spot.key, &spot.permit, token)?, spot.key.clone());
        self.then(move |owner_state| {
            owner_state.watchers.changed(&key);
            rows
        });
        Ok(())
    }

    /// Both ends have been checked. No shard is touched.
    pub fn rename(&mut self, source: &Spot, target: &Spot, request: &Transfer) -> Result<Done> {
        if source.key.is_within(&target.key) || target.key.is_within(&source.key) {
            return Err(Kind::Denied.because(format_args!(
                "{} and {} overlap",
                source.path(),
                target.path()
            )));
        }
        let is_uniform = target.permit.is_uniform();
        for inside in self.view().tree(source, request.source_needs())?.iter().skip(1) {
            // It also finds a path that would grow past the limits, and could then not be reached.
            let there = target.permit.at(&inside.path().rebase(source.path(), target.path())?);
            if !is_uniform {
                there.require(Right::Insert)?;
            }
        }
        // A lock on the target stays, for an editor that saves by moving a new file over the old.
        if target.found.is_some() {
            self.remove(&self.view().tree(target, &[])?, false);
        }
        let ((id, node), key) = (source.existing()?, source.key.clone());
        let name = target.path().name().unwrap_or_default().into();
        let meta = self
            .set(id, Node { parent: target.folder, name, is_upload: false, ..Node::clone(node) })?;
        self.announce("move", target, Some(source.path().clone()));
        self.then(move |owner_state| -> Batch {
            owner_state.watchers.changed(&key);
            owner_state.locks.forget(&key, true)
        });
        // Its new name may call for another rule.
        if self.view().directory.config.rules.len() > 1 {
            self.view().pool.maintenance.repairer.request();
        }
        Ok(done(target.found.is_none(), meta))
    }
}
