//! Resolves the names by which users refer to a pool's branches.

use std::{collections::BTreeSet, path::Path};

use serde::{Deserialize, Serialize};
use voms::{PeerId, Secret, Serial};

use super::PoolAdmin;
use crate::{
    error::{Kind, Result, blocking},
    pool::{BranchLocation, BranchState, Config},
    shard::{BranchNo, Bucket, ObjectStorage},
};

/// The size of the offer that is created for a local folder, so that only its disk limits it.
const UNLIMITED: u64 = 1 << 50;

/// A branch as a user names it: an offer's id or a prefix of it, a user, a peer, the absolute path of
/// a folder, or an `s3://` URL with its access key.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BranchSpec {
    pub name: String,
    pub key_id: Option<String>,
    pub secret: Option<Secret>,
}

impl PoolAdmin {
    /// Whether `name` refers to the offer `id` of the peer `at`.
    fn refers_to_offer(&self, name: &str, at: PeerId, id: Serial) -> bool {
        let lower = name.to_lowercase();
        let has_prefix = |id: String| lower.len() >= 4 && id.starts_with(&lower);
        let is_folder = at == self.network.me
            && Path::new(name).is_absolute()
            && self.lending.offers().id_of(name.as_ref()) == Some(id);
        is_folder
            || has_prefix(id.to_string())
            || has_prefix(at.to_string())
            || self.pools.context.user_of(at) == lower
    }

    /// A user or a peer resolves to all of its offers. A local folder is offered if it is not yet.
    async fn resolve_sites(
        &self,
        BranchSpec { name, key_id, secret }: BranchSpec,
    ) -> Result<Vec<BranchLocation>> {
        if name.starts_with("s3://") {
            let missing = || {
                Kind::Invalid.because(
                    "a bucket needs an access key: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY",
                )
            };
            let (key_id, secret) = key_id.zip(secret).ok_or_else(missing)?;
            let bucket = Bucket { url: name, key_id, secret };
            bucket.open("")?.capacity().await.map_err(|error| error.about(&bucket.url))?;
            return Ok(vec![BranchLocation::Bucket(bucket)]);
        }
        if Path::new(&name).is_absolute() && self.lending.offers().id_of(name.as_ref()).is_none() {
            self.lending.offer(name.clone().into(), UNLIMITED, BTreeSet::new()).await?;
        }
        let mut offers = self.pools.context.catalog(true).await;
        offers.retain(|(at, card)| {
            self.refers_to_offer(&name, *at, card.id) && self.pools.context.is_open(*at, card)
        });
        if offers.is_empty() {
            return Err(Kind::NotFound.because(format_args!(
                "no offer that is open to you is called {name:?}: see `vofs offer list`"
            )));
        }
        // A peer chooses the ids of its offers, so it could copy the id of another user's offer.
        let users: BTreeSet<_> =
            offers.iter().map(|(at, _)| self.pools.context.user_of(*at)).collect();
        if users.len() > 1 {
            return Err(Kind::Conflict.because(format_args!(
                "{name:?} matches offers of several users: name the peer, from `vofs peer list`"
            )));
        }
        Ok(offers
            .into_iter()
            .map(|(peer, card)| BranchLocation::Offer { peer, offer: card.id })
            .collect())
    }

    /// Runs `work` with the locations of `branches`. If it fails, the offers that were created for it are
    /// withdrawn again, unless a pool uses them.
    pub async fn with_sites<T>(
        &self,
        branches: Vec<BranchSpec>,
        work: impl AsyncFnOnce(Vec<BranchLocation>) -> Result<T>,
    ) -> Result<T> {
        let is_new =
            |folder: &&Path| folder.is_absolute() && self.lending.offers().id_of(folder).is_none();
        let new: Vec<_> = branches
            .iter()
            .map(|branch| Path::new(&branch.name))
            .filter(is_new)
            .map(Path::to_owned)
            .collect();
        let done = async {
            let mut locations = Vec::new();
            for branch in branches {
                locations.extend(self.resolve_sites(branch).await?);
            }
            work(locations).await
        };
        let done = done.await;
        if done.is_err() {
            let offers = self.lending.offers().clone();
            let pools = self.pools.all();
            let records: Vec<_> =
                pools.iter().flat_map(|pool| pool.descriptor().branches).collect();
            let is_unused = move |id: &Serial| {
                !records.iter().any(
                    |known| matches!(known.location, BranchLocation::Offer { offer, .. } if offer == *id),
                )
            };
            let withdraw_unused = move || {
                for id in new.iter().filter_map(|folder| offers.id_of(folder)).filter(is_unused) {
                    // The offer may have taken over the shards of a removed lender by now.
                    if !offers.has_inherited(id) {
                        offers.withdraw(id, true)?;
                    }
                }
                Ok(())
            };
            blocking(withdraw_unused).await?;
        }
        done
    }

    /// Finds the one branch of a pool that `name` refers to. It may also be the branch's number.
    pub fn find_branch(&self, config: &Config, name: &str) -> Result<BranchNo> {
        let is_named = |location: &BranchLocation| match location {
            BranchLocation::Bucket(bucket) => {
                bucket.url == name
                    || bucket.url.split('?').next().map(|url| url.trim_end_matches('/'))
                        == Some(name.trim_end_matches('/'))
            }
            BranchLocation::Offer { peer: at, offer } => self.refers_to_offer(name, *at, *offer),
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
                "{name:?} matches several branches: give a number from `vofs pool status`"
            ))),
        }
    }
}
