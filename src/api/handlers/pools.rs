//! Routes for pools. A change can take long, so each one finishes even if the client disconnects.

use axum::{
    Json,
    extract::{Query, State},
};
use serde::Deserialize;
use voms::VoPath;

use super::{done, run_detached};
use crate::{
    api::{
        PeerState,
        callers::{Member, OwnUser, OwnUserAtMachine},
        types::{
            AtPath, NewLayout, NewMaintenance, NewPool, Notes, Order, OrderOutcome, OrderRequest,
        },
    },
    error::{Kind, Result},
    peer::Peer,
    pool::{BranchLocation, Config, MaintenanceConfig, PoolStatus, Selector, Takeover},
    shard::Layout,
};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Removal {
    path: VoPath,
    #[serde(default)]
    force: bool,
}

pub async fn status(
    State(peer): PeerState,
    member: Member,
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<PoolStatus>> {
    peer.pool_admin.status(&member.subject, &path).await.map(Json)
}

pub async fn remove(
    State(peer): PeerState,
    _: OwnUser,
    Query(Removal { path, force }): Query<Removal>,
) -> Result<Json<Notes>> {
    run_detached(async move { peer.pool_admin.remove(&path, force).await }).await?;
    done()
}

impl NewLayout {
    /// A value that is not given comes from the rule that is replaced, or else from the pool's last
    /// rule.
    fn resolve(self, peer: &Peer, config: &Config, files: &Selector) -> Result<Layout> {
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
            .map(|name| peer.pool_admin.find_branch(config, name))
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

impl NewMaintenance {
    fn applied_to(self, old: MaintenanceConfig) -> Result<MaintenanceConfig> {
        if [self.grace, self.audit_every].iter().flatten().any(|time| !time.is_positive())
            || self.rate.is_some_and(|rate| rate.0 < 64 << 10)
        {
            return Err(Kind::Invalid
                .because("a period must be longer than 0 s, and a rate must be at least 64K"));
        }
        Ok(MaintenanceConfig {
            grace: self.grace.unwrap_or(old.grace),
            audit_every: self.audit_every.unwrap_or(old.audit_every),
            rate: self.rate.unwrap_or(old.rate),
        })
    }
}

pub async fn create(
    State(peer): PeerState,
    _: OwnUserAtMachine,
    Json(new): Json<NewPool>,
) -> Result<Json<Notes>> {
    let notes = run_detached(async move { create_pool(&peer, new).await }).await?;
    Ok(Json(Notes { notes }))
}

async fn create_pool(
    peer: &Peer,
    NewPool { path, layout, branches, care }: NewPool,
) -> Result<Vec<String>> {
    let mut config = Config::new(
        peer.network.me,
        branches.is_empty(),
        care.applied_to(MaintenanceConfig::default())?,
    );
    if config.takes_offers {
        for location in peer.stores.pools.context.open_offers(true).await {
            if config.should_add_offer(&location) {
                config.add_branch(location)?;
            }
        }
    }
    let create = async |locations: Vec<BranchLocation>| {
        locations.into_iter().try_for_each(|location| config.add_branch(location))?;
        let layout = layout.resolve(peer, &config, &Selector::default())?;
        config.set_rule(Selector::default(), Some(layout))?;
        peer.pool_admin.create(path.clone(), config).await
    };
    let mut notes = peer.pool_admin.with_sites(branches, create).await?;
    notes.extend(peer.exposures.describe_audience(&path));
    notes.push(
        "only this peer has the pool's key, without which its files are lost: \
         run `vofs backup FILE` now, and keep that elsewhere"
            .into(),
    );
    Ok(notes)
}

pub async fn run_order(
    State(peer): PeerState,
    _: OwnUserAtMachine,
    Json(OrderRequest { path, order }): Json<OrderRequest>,
) -> Result<Json<OrderOutcome>> {
    run_detached(async move {
        let outcome = execute(&peer, &path, order).await;
        peer.stores.pools.save().await.and(outcome).map(Json)
    })
    .await
}

async fn execute(peer: &Peer, path: &VoPath, order: Order) -> Result<OrderOutcome> {
    let mut outcome = OrderOutcome::default();
    let pool = peer.pool_admin.find(path);
    match order {
        Order::Rule { files, layout } => {
            let pool = pool?;
            let layout =
                layout.map(|layout| layout.resolve(peer, &*pool.config()?, &files)).transpose()?;
            pool.configure(|config| config.set_rule(files, layout)).await?;
        }
        Order::Set { care } => {
            pool?
                .configure(|config| {
                    care.applied_to(config.maintenance).map(|care| config.maintenance = care)
                })
                .await?
        }
        Order::Add { branch } => {
            let pool = pool?;
            let add = async |locations: Vec<BranchLocation>| {
                pool.configure(|config| {
                    locations.into_iter().try_for_each(|location| config.add_branch(location))
                })
                .await
            };
            peer.pool_admin.with_sites(vec![branch], add).await?;
        }
        Order::Drain { branch } => {
            let pool = pool?;
            pool.drain(peer.pool_admin.find_branch(&*pool.config()?, &branch)?).await?;
        }
        Order::Audit => outcome.audited = Some(pool?.audit().await?),
        Order::Repair => pool?.repair_now().await?,
        Order::Standby { peer: name, remove } => {
            outcome.notes.push(set_standby(peer, path, &name, remove).await?)
        }
        Order::Accept => peer.pool_admin.accept_invitation(path).await?,
        Order::Promote { force } => {
            outcome.notes = peer.pool_admin.take_over(path, Takeover::Promotion, force).await?
        }
        Order::Recover { force } => {
            outcome.notes = peer.pool_admin.take_over(path, Takeover::Recovery, force).await?
        }
    }
    Ok(outcome)
}

async fn set_standby(peer: &Peer, path: &VoPath, name: &str, remove: bool) -> Result<String> {
    let standby = peer.network.find(name, remove)?;
    let name = peer.stores.pools.context.peer_name(standby);
    Ok(if remove {
        peer.pool_admin.dismiss_standby(path, standby).await?;
        format!("{name} no longer serves the pool, but its user may have kept the key")
    } else if peer.pool_admin.invite_standby(path, standby).await? {
        format!("{name} has the pool's key, so whoever runs it can read every file")
    } else {
        format!(
            "{name} gets the pool's key, and so can read every file, once this is run there: \
             vofs pool standby {path} --accept"
        )
    })
}
