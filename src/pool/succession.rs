//! Reading the directory back: from the home at a start, and from the branches for a standby, a
//! recovery or a promotion.

use std::{
    collections::{HashMap, HashSet},
    sync::{Arc, atomic::Ordering},
    time::Instant,
};

use bytes::Bytes;
use futures_util::future::join_all;

use super::{
    config::{BranchRecord, BranchState, Config},
    directory::{Directory, Op, Position},
    journal::notes_on,
    keeper::Pool,
    scroll::{Record, Scroll, bid, fence},
};
use crate::{
    error::{Kind, Result, blocking},
    shard::{Branch, BranchNo, Group, Name},
};

/// What the branches that answer have.
#[derive(Default)]
struct Survey {
    holders: HashMap<Name, Vec<Arc<Branch>>>,
    /// Those that have a snapshot. One that has none was wiped, and knows nothing.
    witnesses: HashSet<BranchNo>,
}

/// Of `scrolls`, those that hold the record after `at`, the one that goes furthest first.
fn continuing(scrolls: &[Scroll], at: Position) -> Vec<Scroll> {
    let goes_on = |scroll: &&Scroll| {
        scroll.end.epoch == at.epoch
            && scroll.first.is_some_and(|first| first <= at.seq + 1)
            && at < scroll.end
    };
    scrolls.iter().rev().filter(goes_on).copied().collect()
}

fn restored(snapshot: Scroll, mut records: Vec<Record>) -> Result<Directory> {
    let directory = records.pop().and_then(|ops| Directory::from_snapshot(snapshot.end, ops));
    directory
        .ok_or_else(|| Kind::Internal.because("a snapshot of the pool's directory has no root"))
}

/// Applies those of a scroll's records that come after the directory's position.
fn advance(directory: &mut Directory, scroll: Scroll, records: Vec<Record>) {
    for (record, seq) in records.into_iter().zip(scroll.first.unwrap_or(0)..) {
        if (directory.position.epoch, directory.position.seq + 1) == (scroll.end.epoch, seq) {
            record.into_iter().for_each(|op| drop(directory.apply(op)));
            directory.position.seq = seq;
        }
    }
}

impl Pool {
    /// Only a keeper has one. This blocks.
    pub(super) fn load_own_copy(&self) -> Result<()> {
        let own = &self.journal.own;
        own.take_stock()?;
        let names = own.list(Group::Notes)?.collect::<Result<Vec<_>>>()?.concat();
        let (scrolls, damaged) = (Scroll::whole_among(names.iter()), || {
            Kind::Internal.because("the copy in the home is damaged")
        });
        let read = |scroll: Scroll| {
            let part = |at| {
                self.array
                    .key
                    .open(&scroll.part(at), own.get(&scroll.part(at))?.ok_or_else(damaged)?)
            };
            Scroll::read(&(0..scroll.parts).map(part).collect::<Result<Vec<_>>>()?)
        };
        let snapshot = scrolls.iter().rev().find(|scroll| scroll.first.is_none());
        let snapshot = *snapshot.ok_or_else(|| {
            Kind::NotFound.because("the home has no copy, so it is being fetched from the branches")
        })?;
        let mut directory = restored(snapshot, read(snapshot)?)?;
        let next: HashMap<_, _> = scrolls
            .iter()
            .filter_map(|scroll| Some(((scroll.end.epoch, scroll.first?), *scroll)))
            .collect();
        while let Some(&scroll) = next.get(&(directory.position.epoch, directory.position.seq + 1))
        {
            advance(&mut directory, scroll, read(scroll)?);
        }
        if scrolls.last().is_some_and(|last| last.end > directory.position) {
            return Err(damaged());
        }
        self.keeps.store(directory.config.keeper == self.world.mesh.me, Ordering::SeqCst);
        self.connect(&directory.config.branches);
        *self.directory.write() = Some(directory);
        Ok(())
    }

    async fn survey(&self) -> Survey {
        let branches: Vec<_> =
            self.array.branches().into_iter().filter(|branch| branch.is_up()).collect();
        let mut survey = Survey::default();
        for (branch, names) in
            branches.iter().zip(join_all(branches.iter().map(|branch| notes_on(branch))).await)
        {
            let names = names.unwrap_or_default();
            if Scroll::whole_among(names.iter()).iter().any(|scroll| scroll.first.is_none()) {
                survey.witnesses.insert(branch.number);
            }
            names
                .into_iter()
                .for_each(|name| survey.holders.entry(name).or_default().push(branch.clone()));
        }
        survey
    }

    /// `None` if some part is sound on no branch.
    async fn fetch_scroll(&self, survey: &Survey, scroll: Scroll) -> Result<Option<Vec<Record>>> {
        let mut parts = Vec::new();
        'parts: for name in (0..scroll.parts).map(|at| scroll.part(at)) {
            for branch in survey.holders.get(&name).into_iter().flatten() {
                match branch
                    .get(&name)
                    .await
                    .ok()
                    .flatten()
                    .map(|sealed| self.array.key.open(&name, sealed))
                {
                    Some(Ok(part)) => {
                        parts.push(part);
                        continue 'parts;
                    }
                    Some(Err(newer)) if newer.kind == Kind::Invalid => return Err(newer),
                    _ => {}
                }
            }
            return Ok(None);
        }
        blocking(move || Scroll::read(&parts)).await.map(Some)
    }

    /// Brings the directory as far as the branches that answer have it. Returns what they have.
    async fn follow(self: &Arc<Self>) -> Result<Survey> {
        let position = || self.read().ok().map(|directory| directory.position);
        loop {
            let (survey, before) = (self.survey().await, position());
            let scrolls = Scroll::whole_among(survey.holders.keys());
            let is_new = |scroll: &&Scroll| {
                scroll.first.is_none() && position().is_none_or(|at| at < scroll.end)
            };
            for &snapshot in scrolls.iter().rev().filter(is_new).collect::<Vec<_>>() {
                if let Some(records) = self.fetch_scroll(&survey, snapshot).await? {
                    self.adopt(move |directory| {
                        restored(snapshot, records).map(|new| *directory = Some(new))
                    })
                    .await?;
                    break;
                }
            }
            'log: while let Some(at) = position() {
                for scroll in continuing(&scrolls, at) {
                    if let Some(records) = self.fetch_scroll(&survey, scroll).await? {
                        let apply = move |directory: &mut Option<Directory>| {
                            if let Some(directory) = directory {
                                advance(directory, scroll, records);
                            }
                            Ok(())
                        };
                        self.adopt(apply).await?;
                        continue 'log;
                    }
                }
                break;
            }
            // What was read may name branches that have not been asked.
            if position() == before {
                return Ok(survey);
            }
        }
    }

    /// Takes in what someone else wrote, which shows that this peer is not, or not yet, the keeper.
    async fn adopt(
        self: &Arc<Self>,
        change: impl FnOnce(&mut Option<Directory>) -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let pool = self.clone();
        blocking(move || {
            let _turn = pool.journal.turn.lock();
            pool.keeps.store(false, Ordering::SeqCst);
            change(&mut pool.directory.write())?;
            pool.journal.reset();
            pool.connect(&pool.config()?.branches);
            Ok(())
        })
        .await
    }

    /// For a standby, before it answers. Callers that come together share one look at the branches.
    pub(super) async fn catch_up(self: &Arc<Self>) -> Result<()> {
        let asked = Instant::now();
        let mut began = self.tending.following.lock().await;
        if began.is_some_and(|began| began > asked) {
            return Ok(());
        }
        let now = Instant::now();
        let survey = self.follow().await?;
        if survey.witnesses.is_empty() {
            return Err(
                Kind::Unavailable.because(format_args!("no branch of {} answers", self.path))
            );
        }
        *began = Some(now);
        Ok(())
    }

    /// For a keeper, before its first change: its home may be an old copy, or a standby may have taken over.
    pub(super) async fn make_sure(self: &Arc<Self>) -> Result<()> {
        let mut began = self.tending.following.lock().await;
        if began.is_none() && self.is_kept() {
            self.array.probe().await;
            self.follow().await?;
            *began = Some(Instant::now());
        }
        Ok(())
    }

    /// For a keeper that has heard of a successor. Only the branches can show that it is one.
    pub async fn look_again(self: &Arc<Self>) {
        if self.tending.follow.is_due(std::time::Duration::from_secs(2)) {
            let _following = self.tending.following.lock().await;
            let _ = self.follow().await;
        }
    }

    /// Makes this peer the keeper, of the directory as the branches have it. Unless `force`, so many
    /// have to answer that no acknowledged change can be missed.
    pub async fn take_over(self: &Arc<Self>, force: bool, only_own: bool) -> Result<()> {
        let mut began = self.tending.following.lock().await;
        self.look_for_branches().await;
        let survey = self.follow().await?;
        let config = self.config().map_err(|_| {
            Kind::Unavailable.because(format_args!(
                "no branch that answers has the directory of {}: start their peers",
                self.path
            ))
        })?;
        if only_own && config.keeper != self.world.mesh.me {
            return Ok(());
        }
        self.require_quorum(&config, &survey.witnesses, force)?;

        // A branch can list any name, so an epoch is only ever the next after one that was sealed.
        let epoch = self.read()?.position.epoch + 1;
        let (own_bid, branches) = (bid(epoch, self.world.mesh.me), self.array.branches());
        let config = match self.fence_off(&branches, epoch, force).await {
            Ok(config) => config,
            Err(error) => {
                let up = branches.iter().filter(|branch| branch.is_up());
                join_all(up.map(|branch| branch.watch(branch.shelf.delete(vec![own_bid.clone()]))))
                    .await;
                return Err(error);
            }
        };

        let (pool, me) = (self.clone(), self.world.mesh.me);
        blocking(move || {
            let _turn = pool.journal.turn.lock();
            let mut standbys: Vec<_> =
                [config.keeper].into_iter().chain(config.standbys.iter().copied()).collect();
            standbys.retain(|peer| *peer != me);
            if let Some(directory) = &mut *pool.directory.write() {
                directory.apply(Op::Config(
                    Config { keeper: me, standbys, ..Config::clone(&config) }.into(),
                ));
                directory.position.epoch = epoch;
            }
            pool.journal.reset();
            pool.keeps.store(true, Ordering::SeqCst);
            Ok(())
        })
        .await?;
        *began = Some(Instant::now());
        drop(began);
        self.replicator.urge();
        *self.trouble.lock() = None;
        self.checkpoint().await
    }

    /// Stops the keeper before `epoch`, and then reads all that it can have acknowledged. Of two peers
    /// that do this at once, at least one sees the other's bid.
    async fn fence_off(
        self: &Arc<Self>,
        branches: &[Arc<Branch>],
        epoch: u32,
        force: bool,
    ) -> Result<Arc<Config>> {
        let names = [bid(epoch, self.world.mesh.me), fence(epoch)];
        let put = |branch: &Arc<Branch>| {
            let (branch, names) = (branch.clone(), names.clone());
            async move {
                for name in &names {
                    branch.put(name, Bytes::new()).await.ok()?;
                }
                Some(branch.number)
            }
        };
        let puts: Vec<_> = branches.iter().filter(|branch| branch.is_up()).map(put).collect();
        let fenced: HashSet<_> = join_all(puts).await.into_iter().flatten().collect();
        let survey = self.follow().await?;
        let (config, position) = (self.config()?, self.read()?.position);
        self.require_quorum(&config, &(&survey.witnesses & &fenced), force)?;
        let is_contested = config
            .standbys
            .iter()
            .chain([&config.keeper])
            .map(|peer| bid(epoch, *peer))
            .any(|name| name != names[0] && survey.holders.contains_key(&name));
        if position.epoch + 1 != epoch || (is_contested && !force) {
            return Err(Kind::Conflict.because(format_args!(
                "another peer is taking {} over: if that has stopped for good, give --force",
                self.path
            )));
        }
        if !force
            && Scroll::whole_among(survey.holders.keys())
                .last()
                .is_some_and(|last| last.end > position)
        {
            return Err(Kind::Conflict.because(format_args!(
                "the branches have later changes of {} that cannot be read: start those that are missing, \
                 or give --force to lose the changes",
                self.path
            )));
        }
        Ok(config)
    }

    /// With no directory yet, any offer may be one that joined the pool after its deed was saved.
    pub(super) async fn look_for_branches(&self) {
        if self.read().is_err() {
            let mut records = self.deed().branches;
            for site in self.world.open_offers(true).await {
                if !records.iter().any(|known| known.site.is(&site))
                    && records.len() < 32 * super::config::MAX_BRANCHES
                {
                    records.push(BranchRecord { site, state: BranchState::Active });
                }
            }
            self.connect(&records);
        }
        self.array.probe().await;
    }

    fn require_quorum(
        &self,
        config: &Config,
        heard: &HashSet<BranchNo>,
        force: bool,
    ) -> Result<()> {
        let silent = config
            .in_state(&[BranchState::Active, BranchState::Draining])
            .filter(|number| !heard.contains(number));
        let silent: Vec<_> = silent.filter_map(|number| self.array.branch(number)).collect();
        if force
            || silent.iter().map(|branch| &branch.site).collect::<HashSet<_>>().len()
                < config.log_copies()
        {
            return Ok(());
        }
        let names: Vec<_> = silent.iter().map(|branch| branch.name.as_str()).collect();
        Err(Kind::Unavailable.because(format_args!(
            "the latest changes of {} may be only on branches that do not answer ({}): start them, or give --force to go on without",
            self.path,
            names.join(", ")
        )))
    }
}
