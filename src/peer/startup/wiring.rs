//! Builds the parts of a peer, and gives each the others that it needs.

use std::sync::Arc;

use voms::{Authority, PrivateKey, PublicKey, Secret};

use super::preflight::Preflight;
use crate::{
    audit::Audit,
    auth::{Auth, BearerTokens, Revocations, Sessions},
    authority::{AuthorityClient, HostedAuthority},
    backend::Backend,
    cache::{self, Cache},
    error::Result,
    files::Files,
    gossip::{Gossip, Keyring, Links, Outbox},
    jobs::Jobs,
    local::{self, DiskStorage, Roots},
    net::tls::Tls,
    offer::Offers,
    owner::{Owner, OwnerState, Tracker},
    peer::{
        AuditAccess, Backups, Diagnostics, Exposures, Home, Lending, Membership, Network, Peer,
        PolicyFiles, PoolAdmin, Presence, Stores,
        diagnostics::Denials,
        home::{Identity, NeighbourMode},
        sharing::SharedFolders,
    },
    pep::{Pep, Subject},
    pool::{PoolContext, Pools},
    rpc::{Remote, RpcClient},
    state::Replica,
    store::Store,
};

/// The parts that need no certificate. A founder needs them in order to issue its first one.
pub struct Core {
    pub key: PrivateKey,
    pub hosted: Option<Arc<HostedAuthority>>,
    jobs: Jobs,
    database: Arc<Store>,
    audit: Arc<Audit>,
    gossip: Gossip,
    replica: Arc<Replica>,
    outbox: Outbox,
    pep: Arc<Pep>,
}

impl Core {
    /// `authority` is given only at the founder.
    pub fn open(
        home: &Home,
        preflight: &Preflight,
        key: PrivateKey,
        authority_key: PublicKey,
        authority: Option<Authority>,
        is_first_run: bool,
    ) -> Result<Self> {
        let Preflight { settings, clock, .. } = preflight;
        let jobs = Jobs::default();
        let database = Arc::new(Store::open(&home.file(Home::DATABASE), is_first_run)?);
        let keys = Keyring {
            own: key.clone(),
            authority: authority_key,
            authority_private: authority.as_ref().map(|authority| authority.key().clone()),
        };
        let is_automatic = settings.neighbours == NeighbourMode::Automatic;
        let (gossip, replica, outbox) =
            Gossip::start(database.clone(), keys, is_automatic, &jobs, clock.clone())?;
        let pep = Pep::with_clock(replica.snapshots(), replica.tree.clone(), clock.clone());
        let audit = Arc::new(Audit::new(home.path(), clock.clone()));
        let hosted = authority.map(|authority| {
            Arc::new(HostedAuthority {
                authority,
                me: key.public().id(),
                gossip: gossip.clone(),
                replica: replica.clone(),
                pep: pep.clone(),
                audit: audit.clone(),
                change_lock: Default::default(),
                unconfirmed_users: Default::default(),
            })
        });
        Ok(Self { key, hosted, jobs, database, audit, gossip, replica, outbox, pep })
    }
}

pub fn wire(
    home: &Home,
    preflight: &Preflight,
    core: Core,
    identity: Identity,
    control_secret: &Secret,
) -> Result<Arc<Peer>> {
    let Preflight { settings, location, operator_key, clock, .. } = preflight;
    let Core { key, hosted, jobs, database, audit, gossip, replica, outbox, pep } = core;
    let me = key.public().id();
    let own_subject = Arc::new(Subject::of_peer(identity.user.clone(), me));

    // The network and the authority.
    if identity.founder != me {
        replica.set_address_hints(identity.founder, identity.founder_addresses.clone());
    }
    if let Some(hosted) = &hosted
        && identity.restored.is_some()
    {
        let state = &replica.snapshot().state;
        hosted.unconfirmed_users.lock().extend(state.users().map(|user| user.name.clone()));
    }
    let tls =
        Arc::new(Tls::new(&key, &identity.certificate, &identity.ca, operator_key.clone(), clock)?);
    let rpc = RpcClient::new(me, tls.clone(), replica.clone());
    let authority = Arc::new(AuthorityClient {
        hosted,
        founder: identity.founder,
        rpc: rpc.clone(),
        own_subject: own_subject.clone(),
    });

    // The stores, and the file service over them.
    let roots = Arc::new(Roots::load(&database)?);
    let durability = settings.durability;
    let tracker = Tracker::load(database.clone(), clock.clone())?;
    let owner_state = OwnerState::open(
        database.clone(),
        durability,
        audit.clone(),
        authority.clone(),
        tracker.clone(),
    )?;
    let disk_options = local::Options {
        home: home.path().into(),
        staging: home.file(Home::STAGING),
        user: identity.user.clone(),
        durability,
        clock: clock.clone(),
    };
    let local = DiskStorage::open(
        disk_options,
        roots.clone(),
        database.clone(),
        owner_state.watchers.clone(),
        tracker,
    )?;
    let offers = Offers::load(home.file(Home::OFFERS))?;
    let context = PoolContext {
        clock: clock.clone(),
        jobs: jobs.clone(),
        rpc: rpc.clone(),
        replica: replica.clone(),
        offers: offers.clone(),
    };
    let pools = Pools::open(home.file(Home::POOL_DESCRIPTORS), home.file(Home::POOLS), context)?;
    let remote = Arc::new(Remote { rpc: rpc.clone(), watch: settings.cache });
    let options = cache::Options {
        folder: home.file(Home::CACHE),
        queue_folder: home.file(Home::QUEUE),
        limit: if settings.cache { settings.cache_size.0 } else { 0 },
        clock: clock.clone(),
        jobs: jobs.clone(),
    };
    let cache = Cache::open(options, remote.clone(), pep.clone(), own_subject.clone())?;
    let others: Arc<dyn Backend> = if settings.cache { cache.clone() } else { remote };
    let on_disk = Arc::new(Owner::new(local.clone(), owner_state.clone()));
    let in_pools = Arc::new(Owner::new(pools.clone(), owner_state.clone()));
    let files = Arc::new(Files::new(
        me,
        pep.clone(),
        on_disk.clone(),
        in_pools,
        others,
        cache.clone(),
        authority.clone(),
    ));

    // Sign-in.
    let sessions = Sessions::load(
        database.clone(),
        replica.clone(),
        authority.clone(),
        audit.clone(),
        identity.authority.clone(),
        clock.clone(),
    )?;
    let tokens = Arc::new(BearerTokens::load(database.clone(), replica.clone(), clock.clone())?);
    let revocations =
        Revocations::open(home.file(Home::REVOCATIONS), tokens.clone(), gossip.clone(), me)?;
    let auth = Auth::new(
        sessions,
        tokens,
        own_subject.clone(),
        files.clone(),
        control_secret,
        identity.authority.clone(),
        clock.clone(),
    );

    // The peer's own parts. Gossip is sent from here on, so nothing that can fail comes later.
    let links = Links::start(gossip.clone(), replica.clone(), rpc.clone(), outbox, jobs.clone());
    let network = Arc::new(Network { me, tls, rpc, gossip, links, replica });
    let own_user = identity.user.clone();
    let folders = SharedFolders { home: home.clone(), roots, offers: offers.clone() };
    let presence = Arc::new(Presence {
        location: location.clone(),
        home: home.clone(),
        network: network.clone(),
        offers,
    });
    let membership = Arc::new(Membership {
        key,
        identity: identity.into(),
        location: location.clone(),
        home: home.clone(),
        network: network.clone(),
        authority: authority.clone(),
        clock: clock.clone(),
    });
    let exposures =
        Arc::new(Exposures::new(folders.clone(), network.clone(), pep.clone(), authority.clone()));
    let lending = Arc::new(Lending {
        folders: folders.clone(),
        presence: presence.clone(),
        pep: pep.clone(),
        own_user: own_user.clone(),
    });
    let pool_admin = PoolAdmin {
        pools: pools.clone(),
        exposures: exposures.clone(),
        lending: lending.clone(),
        network: network.clone(),
        files: files.clone(),
        pep: pep.clone(),
        jobs: jobs.clone(),
        own_user,
    };
    let diagnostics = Diagnostics {
        requests: Default::default(),
        denials: Denials {
            pep: pep.clone(),
            files: files.clone(),
            owner_state: owner_state.clone(),
            own_subject: own_subject.clone(),
        },
        clock: clock.clone(),
        jobs: jobs.clone(),
        location: location.clone(),
        network: network.clone(),
        membership: membership.clone(),
        folders,
        cache: cache.clone(),
        pools: pools.clone(),
        database: database.clone(),
    };
    Ok(Arc::new(Peer {
        audit: AuditAccess { log: audit, pep: pep.clone(), files: files.clone() },
        backups: Backups {
            home: home.clone(),
            database: database.clone(),
            gossip: network.gossip.clone(),
        },
        policy_files: Arc::new(PolicyFiles::new(
            home.file(Home::POLICIES),
            network.replica.clone(),
        )),
        stores: Stores { local, pools, cache, owner_state, on_disk, database },
        clock: clock.clone(),
        jobs,
        home: home.clone(),
        network,
        presence,
        membership,
        authority,
        auth,
        revocations,
        pep,
        files,
        exposures,
        lending,
        pool_admin,
        diagnostics,
    }))
}
