//! `expose` and `unexpose`, and settling with the authority what could not be settled at the time.

use std::{
    collections::{BTreeSet, HashSet},
    path::PathBuf,
    sync::Arc,
};

use tokio::sync::Mutex;
use voms::{Change, Claim, PeerId, Right, VoPath};

use crate::{
    authority::AuthorityClient,
    error::{Cause, Kind, Result, blocking},
    gossip::Gossip,
    local::{Root, Roots},
    namespace::{Exposure, ExposureId, NodeKind, PoolMark, Standing, View},
    offer::Offers,
    pep::Pep,
    rpc::wire::Request,
    state::Announcement,
    store::{Batch, Table},
};

/// So many withdrawals of the longest paths fit one update.
const WITHDRAWALS: usize = 64;

pub struct Exposures {
    home: PathBuf,
    pub roots: Arc<Roots>,
    gossip: Gossip,
    pep: Arc<Pep>,
    authority_client: Arc<AuthorityClient>,
    offers: Arc<Offers>,
    changing: Mutex<()>,
}

impl Exposures {
    pub fn new(
        home: PathBuf,
        roots: Arc<Roots>,
        gossip: Gossip,
        pep: Arc<Pep>,
        authority_client: Arc<AuthorityClient>,
        offers: Arc<Offers>,
    ) -> Self {
        Self { home, roots, gossip, pep, authority_client, offers, changing: Mutex::new(()) }
    }

    fn me(&self) -> PeerId {
        self.authority_client.rpc.me
    }

    /// Exposing the same thing at the same path again changes at most `read_only`, if that is given.
    /// Returns what the user should know.
    pub async fn expose(
        &self,
        local: PathBuf,
        path: VoPath,
        read_only: Option<bool>,
    ) -> Result<Vec<String>> {
        let home = self.home.clone();
        let at = path.clone();
        let root = blocking(move || Root::inspect(&local, &at, &home)).await?;
        // The home is never served, even inside an exposed folder.
        let is_served = |shards: &PathBuf| {
            (shards.starts_with(&root.path) && !shards.starts_with(&self.home))
                || root.path.starts_with(shards)
        };
        if let Some(shards) = self.offers.roots().into_iter().find(is_served) {
            return Err(Kind::Invalid.because(format_args!(
                "cannot expose {}: others could then delete the shards in the offer {}",
                root.path.display(),
                shards.display()
            )));
        }
        self.publish(root, path, read_only, None).await
    }

    /// `folder` is the pool's own in the home, by which it is known again.
    pub async fn expose_pool(
        &self,
        folder: PathBuf,
        path: VoPath,
        mark: PoolMark,
    ) -> Result<Vec<String>> {
        let root = Root { path: folder, kind: NodeKind::Folder, mounted: false };
        self.publish(root, path, None, Some(mark.into())).await
    }

    /// Takes one exposure out of the tree, and none below it.
    pub async fn retract(&self, id: ExposureId) -> Result<()> {
        let _changing = self.changing.lock().await;
        self.withdraw(&[id]).await
    }

    async fn publish(
        &self,
        mut root: Root,
        path: VoPath,
        read_only: Option<bool>,
        pool: Option<Box<PoolMark>>,
    ) -> Result<Vec<String>> {
        let _changing = self.changing.lock().await;
        let now = self.pep.now().as_millisecond().max(0) as u64;
        let (present, latest, has_room) = self.pep.view(|view| {
            // Nobody can push the stamps at a path to where they cannot grow.
            let counts = |other: &&Arc<Exposure>| {
                other.peer == self.me() || (other.stamp < 2 * now && view.admit(other).is_some())
            };
            let latest = view
                .tree
                .at(&path)
                .iter()
                .filter(counts)
                .map(|other| other.stamp)
                .max()
                .unwrap_or(0);
            (view.tree.at(&path).to_vec(), latest, view.tree.has_room(self.me(), &path))
        });
        if !has_room {
            return Err(Cause::OverQuota.because(
                "this peer has reached the limit on exposures: expose a folder that holds them",
            ));
        }
        let own: Vec<_> = present.iter().filter(|other| other.peer == self.me()).collect();
        let same = own
            .iter()
            .find(|old| self.roots.get(&old.id()).is_some_and(|old| old.path == root.path));
        // A file that another has overridden is exposed anew, so that it is the later again.
        let kept = same.filter(|old| {
            old.kind == root.kind && (old.kind == NodeKind::Folder || old.stamp == latest)
        });
        // Exposing it again while its disk is away must not make the bare mount point the folder.
        root.mounted |=
            same.and_then(|old| self.roots.get(&old.id())).is_some_and(|old| old.mounted);
        let stamp = kept.map_or(now.max(latest.saturating_add(1)), |old| old.stamp);

        let mut notes = Vec::new();
        let claim = self.claim_for(&path, stamp, &mut notes).await?;
        if let Some(Claim { holder, path: claimed, .. }) =
            claim.as_ref().filter(|claim| claim.holder != self.authority_client.own_subject.user)
        {
            notes.push(format!("{path} lies under {holder}'s claim on {claimed}, so {holder} decides who may open it: see `vofs listacl {path}`"));
        }
        let claim = claim.map(|claim| claim.id);
        let read_only = read_only.or(same.map(|old| old.read_only)).unwrap_or(false);
        let exposure =
            Exposure { peer: self.me(), path, kind: root.kind, read_only, claim, stamp, pool };
        let id = exposure.id();
        if kept.is_none_or(|old| ***old != exposure)
            || self.roots.get(&id).is_none_or(|old| *old != root)
        {
            let merges =
                |old: &Exposure| old.kind == NodeKind::Folder && root.kind == NodeKind::Folder;
            let replaced: Vec<_> = own
                .iter()
                .filter(|old| old.stamp != stamp && !merges(old))
                .map(|old| old.id())
                .collect();
            let mut rows = Batch::default();
            rows.put(Table::Local, id.key(), &root);
            // Other peers may call the moment that they hear of it.
            self.roots.insert(id, root);
            self.announce(Some(exposure.clone()), &replaced, rows).await?;
        }
        if self
            .pep
            .view(|view| view.admit(&exposure.into()))
            .is_some_and(|layer| layer.standing == Standing::Beneath)
        {
            notes.push(
                "without the right w there, your names give way to others' where they clash".into(),
            );
        }
        Ok(notes)
    }

    /// The claim that an exposure at `path` lives under; none while a free path cannot be claimed.
    async fn claim_for(
        &self,
        path: &VoPath,
        stamp: u64,
        notes: &mut Vec<String>,
    ) -> Result<Option<Claim>> {
        let user = &self.authority_client.own_subject.user;
        let known = self.pep.view(|view| view.state.claim_over(path).cloned());
        if known.as_ref().is_some_and(|claim| claim.holder == *user) {
            return Ok(known);
        }
        let away = match self.place(path, stamp).await {
            Err(error) if error.kind == Kind::Unavailable => error,
            placed => return placed,
        };
        match known {
            Some(claim)
                if self.pep.view(|view| view.judge.rights(user, path)).has(Right::Insert) =>
            {
                Ok(Some(claim))
            }
            Some(claim) => Err(Kind::Denied.because(claim.refusal(user, path))),
            None if path.is_root() => Err(away),
            None => {
                notes.push(format!("the authority is away, so {path} is yours alone until it has recorded your claim"));
                Ok(None)
            }
        }
    }

    async fn place(&self, path: &VoPath, stamp: u64) -> Result<Option<Claim>> {
        Ok(self
            .authority_client
            .change(&self.authority_client.own_subject, Change::Place { path: path.clone(), stamp })
            .await?
            .claim)
    }

    async fn announce(
        &self,
        new: Option<Exposure>,
        withdrawn: &[ExposureId],
        mut rows: Batch,
    ) -> Result<()> {
        withdrawn.iter().for_each(|id| rows.delete(Table::Local, id.key()));
        let announcements = withdrawn
            .iter()
            .cloned()
            .map(Announcement::Unexpose)
            .chain(new.map(Announcement::Expose));
        self.gossip.announce(announcements.collect(), rows).await?;
        withdrawn.iter().for_each(|id| self.roots.remove(id));
        Ok(())
    }

    async fn withdraw(&self, ids: &[ExposureId]) -> Result<()> {
        for some in ids.chunks(WITHDRAWALS) {
            self.announce(None, some, Batch::default()).await?;
        }
        Ok(())
    }

    /// Withdraws the user's exposure at `path` and theirs below it, at this peer and at their others.
    pub async fn unexpose(&self, path: &VoPath) -> Result<()> {
        let user = &self.authority_client.own_subject.user;
        let (is_exposed, peers) = self.pep.view(|view| {
            let is_theirs = |exposure: &&Arc<Exposure>| {
                view.state.peer(exposure.peer).is_some_and(|peer| peer.user == *user)
            };
            let peers: BTreeSet<_> =
                view.tree.under(path).filter(is_theirs).map(|exposure| exposure.peer).collect();
            (view.tree.at(path).iter().any(|exposure| is_theirs(&exposure)), peers)
        });
        if !is_exposed {
            return Err(Kind::NotFound
                .because(format_args!("{user} exposes nothing at {path}: see `vofs tree`")));
        }
        self.unexpose_here(path).await?;
        for peer in peers.into_iter().filter(|peer| *peer != self.me()) {
            let asked = self
                .authority_client
                .rpc
                .ask::<()>(peer, None, Request::Unexpose(path.clone()))
                .await;
            asked.map_err(|error| {
                error.about(format_args!("what another of your peers exposes under {path} remains"))
            })?;
        }
        Ok(())
    }

    pub async fn unexpose_here(&self, path: &VoPath) -> Result<()> {
        let _changing = self.changing.lock().await;
        let mut ids: Vec<_> =
            self.pep.view(|view| self.own(view, path).map(|exposure| exposure.id()).collect());
        // The top goes last, so that the command can be given again if it is cut short.
        ids.sort_by(|a, b| b.path.cmp(&a.path));
        self.withdraw(&ids).await
    }

    fn own<'a>(
        &self,
        view: &View<'a>,
        path: &VoPath,
    ) -> impl Iterator<Item = &'a Arc<Exposure>> + use<'a> {
        let me = self.me();
        view.tree.under(path).filter(move |exposure| exposure.peer == me)
    }

    /// Brings the `local` table, this peer's log and the authority's records into agreement.
    pub async fn settle(&self) -> Result<()> {
        let changing = self.changing.lock().await;
        let own: Vec<_> = self.pep.view(|view| self.own(view, &VoPath::root()).cloned().collect());
        // A home restored from an old copy learns its later log from others, but not its table.
        let (announced, stored): (HashSet<_>, HashSet<_>) =
            (own.iter().map(|e| e.id()).collect(), self.roots.ids().into_iter().collect());
        self.withdraw(&announced.symmetric_difference(&stored).cloned().collect::<Vec<_>>())
            .await?;
        let stale: Vec<_> = self.pep.view(|view| {
            let placed = view
                .state
                .placements_of(self.me())
                .map(|found| ExposureId { path: found.path.clone(), stamp: found.stamp });
            placed.filter(|id| !announced.contains(id)).collect()
        });
        drop(changing);

        for ExposureId { path, stamp } in stale {
            self.authority_client
                .change(&self.authority_client.own_subject, Change::Unplace { path, stamp })
                .await?;
        }
        // Parents first, so that what lies below them needs no claim of its own.
        let mut unsettled: Vec<_> =
            self.pep.view(|view| own.iter().filter(|e| self.is_unsettled(view, e)).collect());
        unsettled.sort_by_key(|exposure| &exposure.path);
        for exposure in unsettled {
            let claim = self.place(&exposure.path, exposure.stamp).await?;
            let _changing = self.changing.lock().await;
            // Files never come under someone else's ACL without their owner's word.
            if let Some(claim) = claim.filter(|claim| {
                exposure.claim.is_none() && claim.holder == self.authority_client.own_subject.user
            }) && self.pep.view(|view| view.tree.at(&exposure.path).contains(exposure))
            {
                self.announce(
                    Some(Exposure { claim: Some(claim.id), ..Exposure::clone(exposure) }),
                    &[],
                    Batch::default(),
                )
                .await?;
            }
        }
        Ok(())
    }

    /// Whether the authority has yet to record the exposure's claim, or its place under another's.
    fn is_unsettled(&self, view: &View<'_>, exposure: &Arc<Exposure>) -> bool {
        match view
            .state
            .claim_over(&exposure.path)
            .filter(|claim| claim.holder != self.authority_client.own_subject.user)
        {
            None => exposure.claim.is_none(),
            Some(_) => {
                view.state.placement(exposure.peer, &exposure.path, exposure.stamp).is_none()
                    && view.admit(exposure).is_some()
            }
        }
    }
}
