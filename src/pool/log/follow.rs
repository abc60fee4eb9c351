//! Reading the directory back: from the home at a start, and from the branches for a standby, a
//! recovery or a promotion.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::Ordering},
    time::{Duration, Instant},
};

use crate::pool::{
    directory::config::{BranchRecord, MAX_RECORDS},
    directory::{Directory, MAX_WEIGHT, Position},
    keeper::Pool,
    log::segment::{Record, Scroll},
    log::survey::Survey,
};
use crate::{
    error::{Kind, Result, blocking},
    shard::ObjectGroup,
};

/// In between, what gossip has of them will do.
const ASK_FOR_OFFERS: Duration = Duration::from_secs(60);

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
    pub(in crate::pool) fn load_own_copy(&self) -> Result<()> {
        let own = &self.journal.own;
        own.clean_and_measure()?;
        let names = own.list(ObjectGroup::Metadata)?.collect::<Result<Vec<_>>>()?.concat();
        let (scrolls, damaged) = (Scroll::whole_among(names.iter()), || {
            Kind::Internal.because("the copy in the home is damaged")
        });
        let read = |scroll: Scroll| {
            let part = |at| {
                self.array
                    .key
                    .open(&scroll.part(at), own.get(&scroll.part(at)).ok_or_else(damaged)?)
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
        self.keeps.store(directory.config.keeper == self.context.rpc.me, Ordering::SeqCst);
        self.connect(&directory.config.branches);
        *self.directory.write() = Some(directory);
        Ok(())
    }

    /// Brings the directory as far as the branches that answer have it. Returns what they have.
    pub(in crate::pool) async fn follow(self: &Arc<Self>) -> Result<Survey> {
        let position = || self.read().ok().map(|directory| directory.position);
        loop {
            let (mut survey, before) = (Survey::take(&self.array).await, position());
            let scrolls = survey.scrolls();
            let is_new = |scroll: &&Scroll| {
                scroll.first.is_none() && position().is_none_or(|at| at < scroll.end)
            };
            for &snapshot in scrolls.iter().rev().filter(is_new).collect::<Vec<_>>() {
                if let Some(records) = survey.read(snapshot).await? {
                    self.adopt(move |directory| {
                        restored(snapshot, records).map(|new| *directory = Some(new))
                    })
                    .await?;
                    break;
                }
            }
            'log: while let Some(at) = position() {
                for scroll in continuing(&scrolls, at) {
                    if let Some(records) = survey.read(scroll).await? {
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
            if pool.read().is_ok_and(|directory| directory.weight > 2 * MAX_WEIGHT) {
                return Err(Kind::Full.because("the pool's directory is larger than any may be"));
            }
            change(&mut pool.directory.write())?;
            pool.journal.reset();
            let config = pool.config()?;
            pool.is_own.fetch_and(config.keeper == pool.context.rpc.me, Ordering::SeqCst);
            pool.connect(&config.branches);
            Ok(())
        })
        .await
    }

    /// For a standby, before it answers. Callers that come together share one look at the branches.
    pub(in crate::pool) async fn catch_up(self: &Arc<Self>) -> Result<()> {
        let asked = Instant::now();
        let mut began = self.tending.following.lock().await;
        if began.is_some_and(|began| began > asked) {
            return Ok(());
        }
        let now = Instant::now();
        let survey = self.follow().await?;
        if survey.witnesses().is_empty() {
            return Err(
                Kind::Unavailable.because(format_args!("no branch of {} answers", self.path))
            );
        }
        *began = Some(now);
        Ok(())
    }

    /// With no directory yet, any offer may be one that joined the pool after its deed was saved.
    pub(in crate::pool) async fn look_for_branches(self: &Arc<Self>) -> Result<()> {
        if self.read().is_err() {
            let offers = self.context.open_offers(self.tending.offers.is_due(ASK_FOR_OFFERS)).await;
            let pool = self.clone();
            blocking(move || {
                // These get made-up numbers, which must not outlast the reading of the true ones.
                let (_turn, mut records) = (pool.journal.turn.lock(), pool.deed().branches);
                if pool.read().is_err() {
                    for site in offers {
                        if !records.iter().any(|known| known.site.is(&site))
                            && records.len() < 2 * MAX_RECORDS
                        {
                            records.push(BranchRecord::active(site));
                        }
                    }
                    pool.connect(&records);
                }
                Ok(())
            })
            .await?;
        }
        self.array.probe().await;
        Ok(())
    }
}
