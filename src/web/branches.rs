//! The names by which users point at a pool's branches.

use std::{collections::BTreeSet, path::Path, sync::Arc};

use serde::{Deserialize, Serialize};
use voms::{PeerId, Secret, Serial};

use crate::{
    error::{Kind, Result, blocking},
    peer::Peer,
    pool::{BranchState, Config, Site},
    shard::{BranchNo, Bucket, ObjectStorage},
};

/// The size of a folder that a keeper names as a branch: its disk is the limit.
const UNLIMITED: u64 = 1 << 50;

/// An offer's id or the start of it, a user, a peer, an absolute folder, or an `s3://` URL with its key.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NamedBranch {
    pub name: String,
    pub key_id: Option<String>,
    pub secret: Option<Secret>,
}

/// Whether `name` stands for the offer `id` at `at`.
fn names_offer(peer: &Peer, name: &str, at: PeerId, id: Serial) -> bool {
    let lower = name.to_lowercase();
    let starts = |id: String| lower.len() >= 4 && id.starts_with(&lower);
    let is_folder = at == peer.rpc.me
        && Path::new(name).is_absolute()
        && peer.offers.at(name.as_ref()) == Some(id);
    is_folder
        || starts(id.to_string())
        || starts(at.to_string())
        || peer.pools.context.user_of(at) == lower
}

/// A user or a peer stands for all its offers.
async fn sites_of(
    peer: &Arc<Peer>,
    NamedBranch { name, key_id, secret }: NamedBranch,
) -> Result<Vec<Site>> {
    if name.starts_with("s3://") {
        let missing = || {
            Kind::Invalid
                .because("a bucket needs its key, in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        };
        let (key_id, secret) = key_id.zip(secret).ok_or_else(missing)?;
        let bucket = Bucket { url: name, key_id, secret };
        bucket.open("")?.capacity().await.map_err(|error| error.about(&bucket.url))?;
        return Ok(vec![Site::Bucket(bucket)]);
    }
    if Path::new(&name).is_absolute() && peer.offers.at(name.as_ref()).is_none() {
        peer.offer(name.clone().into(), UNLIMITED, BTreeSet::new()).await?;
    }
    let mut offers = peer.pools.context.catalog(true).await;
    offers.retain(|(at, card)| {
        names_offer(peer, &name, *at, card.id) && peer.pools.context.is_open(*at, card)
    });
    if offers.is_empty() {
        return Err(Kind::NotFound.because(format_args!(
            "no offer that is open to you is called {name:?}: see `vofs offer list`"
        )));
    }
    // A peer chooses its offers' ids, and so can copy another's.
    let users: BTreeSet<_> = offers.iter().map(|(at, _)| peer.pools.context.user_of(*at)).collect();
    if users.len() > 1 {
        return Err(Kind::Conflict.because(format_args!(
            "{name:?} fits offers of several users: name the peer, from `vofs peer list`"
        )));
    }
    Ok(offers.into_iter().map(|(peer, card)| Site::Offer { peer, offer: card.id }).collect())
}

/// Runs `work` with the sites of `branches`. If it fails, the folders that were offered for it and are unused no longer are.
pub async fn with_sites<T>(
    peer: &Arc<Peer>,
    branches: Vec<NamedBranch>,
    work: impl AsyncFnOnce(Vec<Site>) -> Result<T>,
) -> Result<T> {
    let is_new = |folder: &&Path| folder.is_absolute() && peer.offers.at(folder).is_none();
    let new: Vec<_> = branches
        .iter()
        .map(|branch| Path::new(&branch.name))
        .filter(is_new)
        .map(Path::to_owned)
        .collect();
    let done = async {
        let mut sites = Vec::new();
        for branch in branches {
            sites.extend(sites_of(peer, branch).await?);
        }
        work(sites).await
    };
    let done = done.await;
    if done.is_err() {
        let (offers, pools) = (peer.offers.clone(), peer.pools.all());
        let records: Vec<_> = pools.iter().flat_map(|pool| pool.descriptor().branches).collect();
        let is_unused = move |id: &Serial| {
            !records
                .iter()
                .any(|known| matches!(known.location, Site::Offer { offer, .. } if offer == *id))
        };
        let undo = move || {
            new.iter()
                .filter_map(|folder| offers.at(folder))
                .filter(is_unused)
                .try_for_each(|id| offers.withdraw(id, true).map(drop))
        };
        blocking(undo).await?;
    }
    done
}

pub fn branch_of(peer: &Peer, config: &Config, name: &str) -> Result<BranchNo> {
    let is_named = |site: &Site| match site {
        Site::Bucket(bucket) => {
            bucket.url == name
                || bucket.url.split('?').next().map(|url| url.trim_end_matches('/'))
                    == Some(name.trim_end_matches('/'))
        }
        Site::Offer { peer: at, offer } => names_offer(peer, name, *at, *offer),
    };
    let present = config.numbered().filter(|(_, record)| record.state != BranchState::Gone);
    let found: Vec<_> = present
        .filter(|(number, record)| name == number.to_string() || is_named(&record.location))
        .collect();
    match found[..] {
        [(number, _)] => Ok(number),
        [] => Err(Kind::NotFound
            .because(format_args!("the pool has no branch {name:?}: see `vofs pool status`"))),
        _ => Err(Kind::Conflict.because(format_args!(
            "{name:?} fits several branches: give a number from `vofs pool status`"
        ))),
    }
}
