//! Routes for pools. What takes long goes on if the caller stops waiting.

use std::sync::Arc;

use axum::{
    Json,
    extract::{Query, State},
};
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use voms::VoPath;

use super::{
    Shared,
    branches::{NamedBranch, branch_of, with_sites},
    types::{AtPath, NamedPeer, Notes, life},
    who::{AtMachine, Member, Own},
};
use crate::{
    error::{Kind, Result, joined},
    peer::Peer,
    pool::{Audited, Care, Claim, Config, PoolStatus, Selector, Site},
    shard::{Layout, Level},
    units::Size,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Removal {
    path: VoPath,
    #[serde(default)]
    force: bool,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewLayout {
    pub level: Option<Level>,
    pub stripe_size: Option<Size>,
    pub compress: Option<bool>,
    /// Branches of the pool, by number or as they were named.
    #[serde(default)]
    pub parity_on: Vec<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct NewCare {
    #[serde(deserialize_with = "life")]
    pub grace: Option<SignedDuration>,
    #[serde(deserialize_with = "life")]
    pub audit_every: Option<SignedDuration>,
    pub rate: Option<Size>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewPool {
    pub path: VoPath,
    pub layout: NewLayout,
    /// With none, every offer that is or becomes open to the user.
    #[serde(default)]
    pub branches: Vec<NamedBranch>,
    #[serde(default)]
    pub care: NewCare,
}

#[derive(Serialize, Deserialize)]
#[serde(tag = "order", rename_all = "snake_case")]
pub enum Order {
    /// With no layout, the rule is removed.
    Rule {
        files: Selector,
        layout: Option<NewLayout>,
    },
    Set {
        care: NewCare,
    },
    Add {
        branch: NamedBranch,
    },
    Drain {
        branch: String,
    },
    Audit,
    Repair,
    Standby {
        peer: String,
        #[serde(default)]
        remove: bool,
    },
    /// At a peer that the keeper has named.
    Accept,
    Promote {
        #[serde(default)]
        force: bool,
    },
    Recover {
        #[serde(default)]
        force: bool,
    },
}

#[derive(Serialize, Deserialize)]
pub struct OrderFor {
    pub path: VoPath,
    #[serde(flatten)]
    pub order: Order,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Obeyed {
    pub notes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub audited: Option<Audited>,
}

pub async fn status(
    State(peer): Shared,
    member: Member,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<PoolStatus>> {
    peer.pool_status(&member.subject, &path).await.map(Json)
}

pub async fn remove(
    State(peer): Shared,
    _: Own,
    Query(Removal { path, force }): Query<Removal>,
) -> Result<Json<Notes>> {
    super::offline::done(
        joined(tokio::spawn(async move { peer.remove_pool(&path, force).await })).await,
    )
}

impl NewLayout {
    /// What is not given is as in the rule that it replaces, or else in the pool's last.
    fn for_files(self, peer: &Peer, config: &Config, files: &Selector) -> Result<Layout> {
        let old = config
            .rules
            .iter()
            .find(|rule| rule.selector == *files)
            .or(config.rules.last())
            .map(|rule| rule.layout.clone());
        let old = old
            .or(self.level.map(Layout::of))
            .ok_or_else(|| Kind::Invalid.because("a pool needs a level"))?;
        let parity_on: Vec<_> = self
            .parity_on
            .iter()
            .map(|name| branch_of(peer, config, name))
            .collect::<Result<_>>()?;
        Ok(Layout {
            parity_on: if parity_on.is_empty() && self.level.is_none() {
                old.parity_on
            } else {
                parity_on
            },
            level: self.level.unwrap_or(old.level),
            unit: self.stripe_size.map_or(old.unit, |size| size.0.try_into().unwrap_or(u32::MAX)),
            compress: self.compress.unwrap_or(old.compress),
        })
    }
}

impl NewCare {
    fn over(self, old: Care) -> Result<Care> {
        if [self.grace, self.audit_every].iter().flatten().any(|time| !time.is_positive())
            || self.rate.is_some_and(|rate| rate.0 < 64 << 10)
        {
            return Err(
                Kind::Invalid.because("a period is longer than 0 s, and a rate at least 64K")
            );
        }
        Ok(Care {
            grace: self.grace.unwrap_or(old.grace),
            audit_every: self.audit_every.unwrap_or(old.audit_every),
            rate: self.rate.unwrap_or(old.rate),
        })
    }
}

pub async fn create(
    State(peer): Shared,
    _: AtMachine,
    Json(new): Json<NewPool>,
) -> Result<Json<Notes>> {
    joined(tokio::spawn(async move { make(&peer, new).await }))
        .await
        .map(|notes| Json(Notes { notes }))
}

async fn make(
    peer: &Arc<Peer>,
    NewPool { path, layout, branches, care }: NewPool,
) -> Result<Vec<String>> {
    let mut config = Config::new(peer.rpc.me, branches.is_empty(), care.over(Care::default())?);
    if config.takes_offers {
        for site in peer.pools.context.open_offers(true).await {
            if config.welcomes(&site) {
                config.add_branch(site)?;
            }
        }
    }
    let found = async |sites: Vec<Site>| {
        sites.into_iter().try_for_each(|site| config.add_branch(site))?;
        let layout = layout.for_files(peer, &config, &Selector::default())?;
        config.set_rule(Selector::default(), Some(layout))?;
        peer.create_pool(path.clone(), config).await
    };
    let mut notes = with_sites(peer, branches, found).await?;
    notes.extend(peer.audience(&path));
    notes.push(
        "only this peer has the pool's key, without which its files are lost: \
         run `vofs backup FILE` now, and keep that elsewhere"
            .into(),
    );
    Ok(notes)
}

pub async fn order(
    State(peer): Shared,
    _: AtMachine,
    Json(OrderFor { path, order }): Json<OrderFor>,
) -> Result<Json<Obeyed>> {
    joined(tokio::spawn(async move {
        let obeyed = obey(&peer, &path, order).await;
        peer.pools.save().await.and(obeyed).map(Json)
    }))
    .await
}

async fn obey(peer: &Arc<Peer>, path: &VoPath, order: Order) -> Result<Obeyed> {
    let (mut obeyed, pool) = (Obeyed::default(), peer.pool(path));
    match order {
        Order::Rule { files, layout } => {
            let pool = pool?;
            let layout = layout
                .map(|layout| layout.for_files(peer, &*pool.config()?, &files))
                .transpose()?;
            pool.configure(|config| config.set_rule(files, layout)).await?;
        }
        Order::Set { care } => {
            pool?
                .configure(|config| {
                    care.over(config.maintenance).map(|care| config.maintenance = care)
                })
                .await?
        }
        Order::Add { branch } => {
            let pool = pool?;
            let add = async |sites: Vec<Site>| {
                pool.configure(|config| {
                    sites.into_iter().try_for_each(|site| config.add_branch(site))
                })
                .await
            };
            with_sites(peer, vec![branch], add).await?;
        }
        Order::Drain { branch } => {
            let pool = pool?;
            pool.drain(branch_of(peer, &*pool.config()?, &branch)?).await?;
        }
        Order::Audit => obeyed.audited = Some(pool?.audit().await?),
        Order::Repair => pool?.repair_now().await?,
        Order::Standby { peer: name, remove } => {
            obeyed.notes.push(set_standby(peer, path, &name, remove).await?)
        }
        Order::Accept => peer.stand_by(path).await?,
        Order::Promote { force } => {
            obeyed.notes = peer.take_pool_over(path, Claim::Promotion, force).await?
        }
        Order::Recover { force } => {
            obeyed.notes = peer.take_pool_over(path, Claim::Recovery, force).await?
        }
    }
    Ok(obeyed)
}

async fn set_standby(peer: &Peer, path: &VoPath, name: &str, remove: bool) -> Result<String> {
    let state = peer.replica.snapshot().state.clone();
    let members = state.all_peers().filter(|(_, record)| remove || !record.removed);
    let standby = NamedPeer::find(
        name,
        members.map(|(id, record)| (id, &record.user, peer.replica.addresses(id))),
    )?;
    let name = peer.pools.context.peer_name(standby);
    Ok(if remove {
        peer.dismiss_standby(path, standby).await?;
        format!("{name} no longer serves the pool, but its user may have kept the key")
    } else if peer.invite_standby(path, standby).await? {
        format!("{name} has the pool's key, so whoever runs it can read every file")
    } else {
        format!(
            "{name} gets the pool's key, and so can read every file, once this is run there: vofs pool standby {path} --accept"
        )
    })
}
