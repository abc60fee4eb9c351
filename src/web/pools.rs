//! Routes for offers and pools. What takes long goes on if the caller stops waiting.

use std::{collections::BTreeSet, path::PathBuf, sync::Arc};

use axum::{
    Json,
    extract::{Query, State},
};
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use voms::{PeerId, Role, Secret, Serial, VoPath};

use super::{
    Shared,
    types::{AtPath, NamedPeer, Notes, life},
    who::{AtMachine, Member, Own},
};
use crate::{
    auth::Reach,
    error::{Kind, Result, blocking, joined},
    peer::Peer,
    pool::{Audited, BranchState, Care, Config, OfferCard, Pool, PoolStatus, Selector, Site},
    shard::{BranchNo, Bucket, Layout, Level},
    units::Size,
};

/// The size of a folder that a keeper names as a branch: its disk is the limit.
const UNLIMITED: u64 = 1 << 50;

#[derive(Serialize, Deserialize)]
pub struct OfferInfo {
    pub peer: PeerId,
    pub user: String,
    #[serde(flatten)]
    pub card: OfferCard,
    /// This peer's user may store there.
    pub open: bool,
    /// Shown only to its own peer's user.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub local: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NewOffer {
    pub local: PathBuf,
    pub size: Size,
    /// With none, every member.
    #[serde(default)]
    pub to: BTreeSet<Role>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Withdrawal {
    local: PathBuf,
    #[serde(default)]
    now: bool,
}

/// An offer's id or the start of it, a user, a peer, an absolute folder, or an `s3://` URL with its key.
#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NamedBranch {
    pub name: String,
    pub key_id: Option<String>,
    pub secret: Option<Secret>,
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

pub async fn offers(State(peer): Shared, member: Member) -> Json<Vec<OfferInfo>> {
    let world = &peer.pools.world;
    let info = |(at, card): (PeerId, OfferCard)| OfferInfo {
        peer: at,
        user: world.user_of(at),
        open: world.is_open(at, &card),
        local: peer
            .offers
            .folder_of(card.id)
            .filter(|_| at == peer.mesh.me && member.reach >= Reach::Peer),
        card,
    };
    Json(world.catalog(false).await.into_iter().map(info).collect())
}

pub async fn offer(
    State(peer): Shared,
    _: AtMachine,
    Json(NewOffer { local, size, mut to }): Json<NewOffer>,
) -> Result<Json<Notes>> {
    let known = peer.replica.snapshot().state.roles();
    let unknown = to.iter().filter(|role| **role != Role::member() && !known.contains(role));
    let mut notes: Vec<_> = unknown.map(|role| format!("nobody has the role {role} yet")).collect();
    to.extend(to.is_empty().then(Role::member));
    peer.offer(local.clone(), size.0, to).await?;
    let free = blocking(move || Ok(fs4::available_space(local).unwrap_or(u64::MAX))).await?;
    notes.extend(
        (free < size.0)
            .then(|| format!("its disk has only {} free now", crate::units::bytes(free))),
    );
    Ok(Json(Notes { notes }))
}

pub async fn withdraw(
    State(peer): Shared,
    _: Own,
    Query(Withdrawal { local, now }): Query<Withdrawal>,
) -> Result<Json<Notes>> {
    let offers = peer.offers.clone();
    let is_gone = blocking(move || {
        let unknown = || {
            Kind::NotFound
                .because(format_args!("{} is not offered: see `vofs offer list`", local.display()))
        };
        offers.withdraw(offers.at(&local).ok_or_else(unknown)?, now)
    })
    .await?;
    peer.refresh_card().await?;
    let note = "it takes no more, and is freed once the pools' keepers have moved their shards; --now deletes them at once";
    Ok(Json(Notes { notes: (!is_gone).then(|| note.into()).into_iter().collect() }))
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
    Query(AtPath { path }): Query<AtPath>,
) -> Result<Json<Notes>> {
    super::offline::done(joined(tokio::spawn(async move { peer.remove_pool(&path).await })).await)
}

/// Whether `name` stands for the offer `id` at `at`.
fn names_offer(peer: &Peer, name: &str, at: PeerId, id: Serial) -> bool {
    let lower = name.to_lowercase();
    let starts = |id: String| lower.len() >= 4 && id.starts_with(&lower);
    let is_folder = at == peer.mesh.me
        && std::path::Path::new(name).is_absolute()
        && peer.offers.at(name.as_ref()) == Some(id);
    is_folder
        || starts(id.to_string())
        || starts(at.to_string())
        || peer.pools.world.user_of(at) == lower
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
        crate::shard::Shelf::room(&bucket.open("")?)
            .await
            .map_err(|error| error.about(&bucket.url))?;
        return Ok(vec![Site::Bucket(bucket)]);
    }
    if std::path::Path::new(&name).is_absolute() && peer.offers.at(name.as_ref()).is_none() {
        peer.offer(name.clone().into(), UNLIMITED, BTreeSet::new()).await?;
    }
    let mut offers = peer.pools.world.catalog(true).await;
    offers.retain(|(at, card)| {
        names_offer(peer, &name, *at, card.id) && peer.pools.world.is_open(*at, card)
    });
    if offers.is_empty() {
        return Err(Kind::NotFound.because(format_args!(
            "no offer that is open to you is called {name:?}: see `vofs offer list`"
        )));
    }
    Ok(offers.into_iter().map(|(peer, card)| Site::Offer { peer, offer: card.id }).collect())
}

fn branch_of(peer: &Peer, config: &Config, name: &str) -> Result<BranchNo> {
    let is_named = |site: &Site| match site {
        Site::Bucket(bucket) => bucket.url == name || bucket.url.split('?').next() == Some(name),
        Site::Offer { peer: at, offer } => names_offer(peer, name, *at, *offer),
    };
    let present = config.numbered().filter(|(_, record)| record.state != BranchState::Gone);
    let found: Vec<_> = present
        .filter(|(number, record)| name == number.to_string() || is_named(&record.site))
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
    joined(tokio::spawn(async move {
        let (keeper, takes_offers, care) = (peer.mesh.me, new.branches.is_empty(), new.care.over(Care::default())?);
        let mut config = Config { keeper, standbys: Vec::new(), rules: Vec::new(), branches: Vec::new(), takes_offers, care };
        let mut sites = if takes_offers { peer.pools.world.open_offers(true).await } else { Vec::new() };
        for branch in new.branches {
            sites.extend(sites_of(&peer, branch).await?);
        }
        sites.into_iter().try_for_each(|site| config.add_branch(site).map(drop))?;
        let layout = new.layout.for_files(&peer, &config, &Selector::default())?;
        config.set_rule(Selector::default(), Some(layout))?;
        let mut notes = peer.create_pool(new.path.clone(), config).await?;
        notes.extend(peer.audience(&new.path));
        notes.push("only this peer has the pool's key, without which its files are lost: run `vofs backup FILE` now, and keep that elsewhere".into());
        Ok(Json(Notes { notes }))
    }))
    .await
}

pub async fn order(
    State(peer): Shared,
    _: AtMachine,
    Json(OrderFor { path, order }): Json<OrderFor>,
) -> Result<Json<Obeyed>> {
    let pool = peer.pool(&path)?;
    joined(tokio::spawn(async move {
        let obeyed = obey(&peer, &pool, order).await;
        peer.pools.save().await.and(obeyed).map(Json)
    }))
    .await
}

async fn obey(peer: &Arc<Peer>, pool: &Arc<Pool>, order: Order) -> Result<Obeyed> {
    let mut obeyed = Obeyed::default();
    match order {
        Order::Rule { files, layout } => {
            let layout = layout
                .map(|layout| layout.for_files(peer, &*pool.config()?, &files))
                .transpose()?;
            pool.configure(|config| config.set_rule(files, layout)).await?;
        }
        Order::Set { care } => {
            pool.configure(|config| care.over(config.care).map(|care| config.care = care)).await?
        }
        Order::Add { branch } => {
            let sites = sites_of(peer, branch).await?;
            pool.configure(|config| {
                sites.into_iter().try_for_each(|site| config.add_branch(site).map(drop))
            })
            .await?;
        }
        Order::Drain { branch } => pool.drain(branch_of(peer, &*pool.config()?, &branch)?).await?,
        Order::Audit => obeyed.audited = Some(pool.audit().await?),
        Order::Repair => pool.repair_now().await?,
        Order::Standby { peer: name, remove } => {
            let state = peer.replica.snapshot().state.clone();
            let members = state.all_peers().filter(|(_, record)| remove || !record.removed);
            let standby = NamedPeer::find(
                &name,
                members.map(|(id, record)| (id, &record.user, peer.replica.addresses(id))),
            )?;
            peer.set_standby(&pool.path, standby, !remove).await?;
            let name = peer.pools.world.peer_name(standby);
            obeyed.notes.push(match remove {
                true => format!("{name} no longer serves the pool, but may have kept its key"),
                false => {
                    format!("{name} has the pool's key, so whoever runs it can read every file")
                }
            });
        }
        Order::Promote { force } => {
            obeyed.notes = peer.take_pool_over(&pool.path, true, force).await?
        }
        Order::Recover { force } => {
            obeyed.notes = peer.take_pool_over(&pool.path, false, force).await?
        }
    }
    Ok(obeyed)
}
