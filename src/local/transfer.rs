//! The source's side of a move or copy, and the move that is a rename.

use std::{io, sync::Arc};

use cap_fs_ext::MetadataExt;
use futures_util::StreamExt;
use voms::Right;

use super::{
    At, Disk,
    chunks::Chunks,
    spot::Spot,
    walk::{Child, Fingerprint, Step, Walk, holds_home},
};
use crate::{
    backend::{Done, Piece, Transfer},
    error::{Kind, Result},
    owner::locks::LockScope,
    pep::Permit,
    platform,
    streams::{TryStream, from_blocking_iter, stream_of},
};

impl Disk {
    pub(super) fn source(&self, permit: &Permit, request: &Transfer) -> Result<Spot> {
        request.source_needs().iter().try_for_each(|right| permit.require(*right))?;
        let spot = self.locate(permit)?;
        spot.existing()?;
        if !request.moving {
            self.check_conditions(&spot, &request.conditions)?;
        } else if self.home.is_within(&spot.key) {
            return Err(holds_home(&spot));
        } else {
            self.check_removal(&spot, &request.conditions)?;
        }
        Ok(spot)
    }

    /// Everything that must hold for a file or, if `is_folder`, a folder to take the permit's path.
    pub(super) fn target(
        self: &Arc<Self>,
        permit: &Permit,
        request: &Transfer,
        is_folder: bool,
    ) -> Result<Spot> {
        let path = permit.path();
        permit.require(Right::Insert)?;
        let spot = self.locate_target(permit)?;
        self.check_conditions(&spot, &request.target)?;
        if spot.metadata().is_none() {
            self.check_locks(&spot, LockScope::Name, &request.conditions.tokens)?;
            return Ok(spot);
        }
        if !request.overwrite {
            return Err(Kind::Precondition.because(format_args!("{path} exists already")));
        }
        permit.require(Right::Write)?;
        if permit.is_root() && (is_folder || spot.is_folder()) {
            return Err(
                Kind::Denied.because(format_args!("{path} is an exposure, and cannot be replaced"))
            );
        }
        self.check_locks(&spot, LockScope::Tree, &request.conditions.tokens)?;
        if spot.is_folder() {
            // What is in it is deleted, which `w` alone must not be a way to do.
            permit.require(Right::Delete)?;
            self.journal.check_idle(&spot)?;
            self.survey(&spot, &[Right::Write, Right::Delete])?;
        }
        Ok(spot)
    }

    /// `None` if the bytes have to be copied: for a copy, or between file systems.
    pub(super) fn try_rename(
        self: &Arc<Self>,
        from: &Permit,
        to: &Permit,
        request: &Transfer,
    ) -> Result<Option<Done>> {
        let keys = [self.key(from)?, self.key(to)?];
        let overlap = keys[0].is_within(&keys[1]) || (request.deep && keys[1].is_within(&keys[0]));
        let _guard = self.guards.hold(keys);
        let source = self.source(from, request)?;
        // Two exposures of one folder give it two paths, so this cannot be told from the paths.
        if overlap {
            return Err(Kind::Denied.because(format_args!(
                "{} and {} overlap",
                from.path(),
                to.path()
            )));
        }
        if !request.moving {
            return Ok(None);
        }
        let target = self.target(to, request, source.is_folder())?;
        self.rename(&source, &target, request)
    }

    /// `None` between file systems. The caller holds both guards, and has checked both ends.
    pub(super) fn rename(
        self: &Arc<Self>,
        source: &Spot,
        target: &Spot,
        request: &Transfer,
    ) -> Result<Option<Done>> {
        let (from, to) = (&source.permit, &target.permit);
        if !(from.is_uniform() && to.is_uniform()) {
            self.check_each_move(source, to, request)?;
        }
        let batch = self.move_properties(&source.key, &target.key)?;
        self.store.check_room(&batch)?;
        match self.journal.rename(&source.folder.dir, &source.name, source.is_folder(), target) {
            Err(cause) if cause.kind() == io::ErrorKind::CrossesDevices => return Ok(None),
            renamed => renamed.at(to.path())?,
        }
        // Renaming one link of a file onto another does nothing. Where case is ignored, the two
        // names may also be one link, and that has to stay.
        let linked = |metadata: &cap_std::fs::Metadata| {
            (metadata.is_file() && metadata.nlink() > 1).then(|| (metadata.dev(), metadata.ino()))
        };
        let [old, new] = [source, target].map(|spot| spot.metadata().and_then(linked));
        if old.is_some()
            && old == new
            && source.key.as_str().to_lowercase() != target.key.as_str().to_lowercase()
        {
            source.folder.dir.remove_file(&source.name).at(from.path())?;
        }
        self.durability.sync_dir(&target.folder.dir).at(to.path())?;
        if source.folder.path != target.folder.path {
            self.durability.sync_dir(&source.folder.dir).at(from.path())?;
        }
        // A lock on the target stays, for an editor that saves by moving a new file over the old.
        let mut unlocked = self.owner_state.locks.forget(&source.key, true);
        unlocked.append(self.owner_state.locks.forget(&target.key, false));
        self.commit(batch).and(self.tidy(unlocked))?;
        self.owner_state.record("move", to, Some(from.path()));
        Ok(Some(Done {
            created: target.metadata().is_none(),
            meta: target.look(),
            lock: None,
            before: None,
        }))
    }

    fn check_each_move(
        self: &Arc<Self>,
        source: &Spot,
        to: &Permit,
        request: &Transfer,
    ) -> Result<()> {
        for step in Walk::below(self, source)? {
            if let Step::Child(Child::Served(child)) = step? {
                request.source_needs().iter().try_for_each(|right| child.permit.require(*right))?;
                let mut names = child.path().segments().skip(source.path().depth());
                names
                    .try_fold(to.clone(), |permit, name| permit.child(name))?
                    .require(Right::Insert)?;
            }
        }
        Ok(())
    }

    pub(super) fn export(
        self: Arc<Self>,
        permit: &Permit,
        request: &Transfer,
    ) -> Result<TryStream<Piece>> {
        let spot = self.source(permit, request)?;
        let walk = request.deep.then(|| Walk::below(&self, &spot)).transpose()?;
        let mut export = Export {
            disk: self,
            request: request.clone(),
            fingerprint: Some(Fingerprint::default()),
            chunks: None,
            leave: spot.is_folder() && walk.is_none(),
            walk,
            first: Some(spot),
        };
        let first = stream_of(export.step()?);
        Ok(first
            .chain(from_blocking_iter(std::iter::from_fn(move || export.step().transpose())))
            .boxed())
    }
}

struct Export {
    disk: Arc<Disk>,
    request: Transfer,
    first: Option<Spot>,
    chunks: Option<Chunks>,
    walk: Option<Walk>,
    /// A shallow copy has no walk to close its folder.
    leave: bool,
    /// Taken by the last piece.
    fingerprint: Option<Fingerprint>,
}

impl Export {
    fn step(&mut self) -> Result<Option<Piece>> {
        if let Some(spot) = self.first.take() {
            return self.enter(&spot).map(Some);
        }
        if let Some(chunk) = self.chunks.as_mut().and_then(Iterator::next) {
            return Ok(Some(Piece::Data(chunk?)));
        }
        while let Some(step) = self.walk.as_mut().and_then(Iterator::next) {
            match step? {
                Step::Child(Child::Served(spot)) => return self.enter(&spot).map(Some),
                Step::Leave => return Ok(Some(Piece::Leave)),
                // A copy holds what its maker can see. A move would destroy the rest.
                Step::Child(Child::Odd(name)) if self.request.moving => {
                    return Err(Kind::Conflict.because(format_args!(
                        "{name:?} is a link or another thing that cannot move to another disk: \
                         its owner has to remove it first"
                    )));
                }
                Step::Child(_) => {}
            }
        }
        if std::mem::take(&mut self.leave) {
            return Ok(Some(Piece::Leave));
        }
        Ok(self.fingerprint.take().map(|sum| Piece::End { fingerprint: sum.0 }))
    }

    fn enter(&mut self, spot: &Spot) -> Result<Piece> {
        self.request.source_needs().iter().try_for_each(|right| spot.permit.require(*right))?;
        let (file, meta) = spot.open()?;
        self.fingerprint.iter_mut().for_each(|sum| sum.add(spot.key.as_str(), Some(&meta)));
        self.chunks = Some(Chunks::new(file, meta, 0..meta.size, spot.path()));
        Ok(Piece::Enter {
            entry: self.disk.entry(spot, meta)?,
            mode: spot.metadata().and_then(platform::mode),
        })
    }
}
