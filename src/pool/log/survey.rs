//! What the branches hold of the directory. A branch can list any name, so only what opens counts.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use bytes::Bytes;
use futures_util::future::join_all;

use crate::pool::{
    directory::Position,
    log::replication::notes_on,
    log::segment::{Record, Scroll, position_of},
};
use crate::{
    error::{Kind, Result, blocking},
    shard::{BlobStore, Branch, BranchNo, ObjectName},
};

/// A branch is no longer asked once so many of the names that it listed have not opened.
const MAX_STRIKES: u32 = 16;

pub struct Survey {
    array: Arc<BlobStore>,
    holders: HashMap<ObjectName, Vec<Arc<Branch>>>,
    /// Those that have a snapshot. One that has none was wiped, and knows nothing.
    with_snapshot: HashSet<BranchNo>,
    strikes: HashMap<BranchNo, u32>,
}

impl Survey {
    /// Of the branches that are up.
    pub async fn take(array: &Arc<BlobStore>) -> Self {
        let branches: Vec<_> =
            array.branches().into_iter().filter(|branch| branch.is_up()).collect();
        let listings = join_all(branches.iter().map(|branch| notes_on(branch))).await;
        let (mut holders, mut with_snapshot) = (HashMap::<_, Vec<_>>::new(), HashSet::new());
        for (branch, names) in branches.iter().zip(listings) {
            let names = names.unwrap_or_default();
            if Scroll::whole_among(names.iter()).iter().any(|scroll| scroll.first.is_none()) {
                with_snapshot.insert(branch.number);
            }
            names
                .into_iter()
                .for_each(|name| holders.entry(name).or_default().push(branch.clone()));
        }
        Self { array: array.clone(), holders, with_snapshot, strikes: HashMap::new() }
    }

    /// The branches whose word can be taken that they have nothing more.
    pub fn witnesses(&self) -> HashSet<BranchNo> {
        self.with_snapshot
            .iter()
            .copied()
            .filter(|number| !self.strikes.contains_key(number))
            .collect()
    }

    /// The oldest first.
    pub fn scrolls(&self) -> Vec<Scroll> {
        Scroll::whole_among(self.holders.keys())
    }

    /// `None` if it is sound on no branch.
    pub async fn open(&mut self, name: &ObjectName) -> Result<Option<Bytes>> {
        for branch in self.holders.get(name).into_iter().flatten() {
            if self.strikes.get(&branch.number) >= Some(&MAX_STRIKES) {
                continue;
            }
            match branch
                .get(name)
                .await
                .ok()
                .flatten()
                .map(|sealed| self.array.key.open(name, sealed))
            {
                Some(Ok(note)) => return Ok(Some(note)),
                Some(Err(newer)) if newer.kind == Kind::Invalid => return Err(newer),
                _ => *self.strikes.entry(branch.number).or_default() += 1,
            }
        }
        Ok(None)
    }

    pub async fn read(&mut self, scroll: Scroll) -> Result<Option<Vec<Record>>> {
        let mut parts = Vec::new();
        for at in 0..scroll.parts {
            let Some(part) = self.open(&scroll.part(at)).await? else { return Ok(None) };
            parts.push(part);
        }
        blocking(move || Scroll::read(&parts)).await.map(Some)
    }

    /// Whether a whole scroll, or a keeper's mark, shows that the directory has been past `position`.
    pub async fn goes_past(&mut self, position: Position) -> Result<bool> {
        let scrolls = self.scrolls().into_iter().map(|scroll| (scroll.end, scroll.part(0)));
        let marks = self.holders.keys().filter_map(|name| Some((position_of(name)?, name.clone())));
        let later: Vec<_> = scrolls.chain(marks).filter(|(at, _)| *at > position).collect();
        for (_, name) in later {
            if self.open(&name).await?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}
