//! Adds this peer's exposures to the tree, and withdraws them.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use tokio::sync::Mutex;
use voms::{Claim, PeerId, UserName, VoPath};

use super::{SharedFolders, overlap::links_on};
use crate::{
    authority::AuthorityClient,
    error::{Cause, Kind, Result, blocking},
    local::{Root, Roots},
    namespace::{Exposure, ExposureId, NodeKind, PoolMark, Standing, View},
    peer::Network,
    pep::Pep,
    rpc::wire::Request,
    state::Announcement,
    store::{Batch, Table},
};

/// This many withdrawals fit in one gossip update, even with the longest paths.
const MAX_WITHDRAWALS_PER_UPDATE: usize = 64;

pub struct Exposures {
    folders: SharedFolders,
    network: Arc<Network>,
    pub(super) pep: Arc<Pep>,
    pub(super) authority: Arc<AuthorityClient>,
    /// Held while this peer's exposures change, so that its table and its log change together.
    pub(super) change_lock: Mutex<()>,
}

impl Exposures {
    pub(in crate::peer) fn new(
        folders: SharedFolders,
        network: Arc<Network>,
        pep: Arc<Pep>,
        authority: Arc<AuthorityClient>,
    ) -> Self {
        Self { folders, network, pep, authority, change_lock: Mutex::new(()) }
    }

    pub fn roots(&self) -> &Roots {
        &self.folders.roots
    }

    pub fn local_paths(&self) -> Vec<PathBuf> {
        self.folders.exposed().iter().map(|root| root.path.clone()).collect()
    }

    pub(super) fn me(&self) -> PeerId {
        self.network.me
    }

    pub(super) fn own_user(&self) -> &UserName {
        &self.authority.own_subject.user
    }

    /// Returns notes for the user. Exposing the same file or folder at the same path again changes
    /// only `read_only`, and only if that is given.
    pub async fn expose(
        &self,
        local: PathBuf,
        path: VoPath,
        read_only: Option<bool>,
    ) -> Result<Vec<String>> {
        let home = self.folders.home.clone();
        let at = path.clone();
        let inspect = move || Ok((Root::inspect(&local, &at, home.path())?, links_on(&local)));
        let (root, links) = blocking(inspect).await?;
        let is_this =
            |old: &Exposure| self.roots().get(&old.id()).is_some_and(|old| old.path == root.path);
        if !self.pep.view(|view| {
            view.tree.at(&path).iter().any(|old| old.peer == self.me() && is_this(old))
        }) {
            self.folders.check_links(&links, &root.path)?;
        }
        self.folders.check_can_expose(&root.path)?;
        self.publish(root, path, read_only, None).await
    }

    /// `folder` is the pool's folder in the home, which identifies it when it is exposed again.
    pub async fn expose_pool(
        &self,
        folder: PathBuf,
        path: VoPath,
        mark: PoolMark,
    ) -> Result<Vec<String>> {
        let root = Root { path: folder, kind: NodeKind::Folder, mounted: false };
        self.publish(root, path, None, Some(mark.into())).await
    }

    async fn publish(
        &self,
        mut root: Root,
        path: VoPath,
        read_only: Option<bool>,
        pool: Option<Box<PoolMark>>,
    ) -> Result<Vec<String>> {
        let _changing = self.change_lock.lock().await;
        if !self.pep.view(|view| view.tree.has_room(self.me(), &path)) {
            return Err(Cause::OverQuota.because(
                "this peer has reached the limit on exposures: expose one folder that contains \
                 several of them",
            ));
        }
        let now = self.pep.now().as_millisecond().max(0) as u64;
        let latest_stamp = self.latest_stamp(&path, now);
        let mut own = self.pep.view(|view| view.tree.at(&path).to_vec());
        own.retain(|exposure| exposure.peer == self.me());
        let previous = own
            .iter()
            .find(|old| self.roots().get(&old.id()).is_some_and(|old| old.path == root.path));
        // A file that another exposure has overridden gets a new stamp, so that it wins again.
        let kept = previous.filter(|old| {
            old.kind == root.kind && (old.kind == NodeKind::Folder || old.stamp == latest_stamp)
        });
        // If the disk is unplugged now, its empty mount point must not become the exposed folder.
        root.mounted |=
            previous.and_then(|old| self.roots().get(&old.id())).is_some_and(|old| old.mounted);
        let stamp = kept.map_or(now.max(latest_stamp.saturating_add(1)), |old| old.stamp);

        let mut notes = Vec::new();
        let claim = self.claim_for(&path, stamp, &mut notes).await?;
        if let Some(Claim { holder, path: claimed, .. }) = &claim
            && holder != self.own_user()
        {
            notes.push(format!(
                "{path} lies under {holder}'s claim on {claimed}, so {holder} decides who may open \
                 it: see `vofs listacl {path}`"
            ));
        }
        let claim = claim.map(|claim| claim.id);
        let read_only = read_only.or(previous.map(|old| old.read_only)).unwrap_or(false);
        let exposure =
            Exposure { peer: self.me(), path, kind: root.kind, read_only, claim, stamp, pool };
        let is_unchanged = kept.is_some_and(|old| **old == exposure)
            && self.roots().get(&exposure.id()).is_some_and(|old| *old == root);
        if !is_unchanged {
            self.add(exposure.clone(), root, &own).await?;
        }
        let layer = self.pep.view(|view| view.admit(&exposure.into()));
        if layer.is_some_and(|layer| layer.standing == Standing::Beneath) {
            notes.push(
                "you lack the right w there, so if two files have the same name, the other \
                 user's is shown"
                    .into(),
            );
        }
        Ok(notes)
    }

    /// The highest stamp at `path`. Another peer's stamp from the far future is ignored, so that
    /// nobody can push the stamps to a value that cannot be exceeded.
    fn latest_stamp(&self, path: &VoPath, now: u64) -> u64 {
        self.pep.view(|view| {
            let counts = |other: &&Arc<Exposure>| {
                other.peer == self.me() || (other.stamp < 2 * now && view.admit(other).is_some())
            };
            view.tree.at(path).iter().filter(counts).map(|other| other.stamp).max().unwrap_or(0)
        })
    }

    /// Announces `exposure`, and withdraws each of this peer's `existing` exposures at its path that
    /// cannot merge with it.
    async fn add(&self, exposure: Exposure, root: Root, existing: &[Arc<Exposure>]) -> Result<()> {
        let merges = |old: &Exposure| old.kind == NodeKind::Folder && root.kind == NodeKind::Folder;
        let replaced: Vec<_> = existing
            .iter()
            .filter(|old| old.stamp != exposure.stamp && !merges(old))
            .map(|old| old.id())
            .collect();
        let mut rows = Batch::default();
        rows.put(Table::Local, exposure.id().key(), &root);
        // The root is inserted first, because other peers may call as soon as they hear of it.
        self.roots().insert(exposure.id(), root);
        self.announce(Some(exposure), &replaced, rows).await
    }

    pub(super) async fn announce(
        &self,
        new: Option<Exposure>,
        withdrawn: &[ExposureId],
        mut rows: Batch,
    ) -> Result<()> {
        for id in withdrawn {
            rows.delete(Table::Local, id.key());
        }
        let announcements = withdrawn
            .iter()
            .cloned()
            .map(Announcement::Unexpose)
            .chain(new.map(Announcement::Expose));
        self.network.gossip.announce(announcements.collect(), rows).await?;
        for id in withdrawn {
            self.roots().remove(id);
        }
        Ok(())
    }

    /// The caller holds the change lock.
    pub(super) async fn withdraw(&self, ids: &[ExposureId]) -> Result<()> {
        for batch in ids.chunks(MAX_WITHDRAWALS_PER_UPDATE) {
            self.announce(None, batch, Batch::default()).await?;
        }
        Ok(())
    }

    /// Withdraws one exposure, and leaves those below it in the tree.
    pub async fn unexpose_one(&self, id: ExposureId) -> Result<()> {
        let _changing = self.change_lock.lock().await;
        self.withdraw(&[id]).await
    }

    /// Withdraws the user's exposures at and below `path`, at all of the user's peers.
    pub async fn unexpose(&self, path: &VoPath) -> Result<()> {
        let user = self.own_user();
        let (is_exposed, peers) = self.pep.view(|view| {
            let is_users = |exposure: &&Arc<Exposure>| {
                view.state.peer(exposure.peer).is_some_and(|peer| peer.user == *user)
            };
            let peers: BTreeSet<_> =
                view.tree.under(path).filter(is_users).map(|exposure| exposure.peer).collect();
            (view.tree.at(path).iter().any(|exposure| is_users(&exposure)), peers)
        });
        if !is_exposed {
            return Err(Kind::NotFound
                .because(format_args!("{user} exposes nothing at {path}: see `vofs tree`")));
        }
        self.unexpose_here(path).await?;
        for peer in peers.into_iter().filter(|peer| *peer != self.me()) {
            let answer =
                self.network.rpc.ask::<()>(peer, None, Request::Unexpose(path.clone())).await;
            answer.map_err(|error| {
                error.about(format_args!(
                    "cannot withdraw another of your peers' exposures under {path}"
                ))
            })?;
        }
        Ok(())
    }

    /// Withdraws this peer's exposures at and below `path`.
    pub async fn unexpose_here(&self, path: &VoPath) -> Result<()> {
        let _changing = self.change_lock.lock().await;
        let mut ids: Vec<_> = self
            .pep
            .view(|view| self.own_under(view, path).map(|exposure| exposure.id()).collect());
        // The topmost exposure goes last, so that an interrupted command can be repeated.
        ids.sort_by(|a, b| b.path.cmp(&a.path));
        self.withdraw(&ids).await
    }

    pub(super) fn own_under<'a>(
        &self,
        view: &View<'a>,
        path: &VoPath,
    ) -> impl Iterator<Item = &'a Arc<Exposure>> + use<'a> {
        let me = self.me();
        view.tree.under(path).filter(move |exposure| exposure.peer == me)
    }
}
