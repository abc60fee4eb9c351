//! Starting and stopping. All that can be refused is checked before anything is changed.

use std::{io, path::PathBuf, sync::Arc, time::Duration};

use jiff::Timestamp;
use rustls::sign::CertifiedKey;
use tokio::{net::TcpListener, time::timeout};
use voms::{Authority, Invitation, PrivateKey, PublicKey, Secret, Token, UserName, VoPath, file};

use super::{
    Control, Exposures, Home, Identity, Overrides, Peer, Welcome,
    home::HomeLock,
    membership::{self, Admission},
    policy_files::PolicyFiles,
    presence::{Location, Presence},
    settings::{Neighbours, Settings},
    workers,
};
use crate::{
    audit::Audit,
    auth::{Auth, Bearers, Sessions},
    authority::{AuthorityClient, HostedAuthority},
    backend::Backend,
    cache::{self, Cache},
    clock::Clock,
    error::{Kind, Result, blocking},
    files::Files,
    gossip::{Gossip, Keyring, Links, Outbox},
    jobs::Jobs,
    local::{self, DiskStorage, Root, Roots},
    net::tls,
    offer::Offers,
    owner::{Owner, OwnerState},
    pep::{Pep, Subject},
    pool::{PoolContext, Pools},
    rpc::{Remote, RpcClient},
    state::Replica,
    store::Store,
};

/// How long a new member waits for the VO state.
const FIRST_SYNC: Duration = Duration::from_secs(60);
/// How long a start waits for a certificate that fits, before it goes on with the old one.
const RENEWAL: Duration = Duration::from_secs(3);

pub struct Options {
    pub clock: Clock,
    pub overrides: Overrides,
    pub user: Option<UserName>,
    pub password: Option<Secret>,
    pub invitation: Option<Invitation>,
    pub expose: Vec<(PathBuf, VoPath)>,
}

/// A peer whose parts are wired. It holds the lock on its home until it is closed.
pub struct OpenPeer {
    pub peer: Arc<Peer>,
    /// The sign-in that a first run was given.
    session: Option<(Token, Secret)>,
    expose: Vec<(PathBuf, VoPath)>,
    control: Control,
    _lock: HomeLock,
}

/// What was checked or opened before the home is touched.
struct Ready {
    settings: Settings,
    remembered: Settings,
    listener: TcpListener,
    location: Location,
    operator: Option<Arc<CertifiedKey>>,
    clock: Clock,
}

/// The parts that exist before the peer has a certificate.
struct Core {
    key: PrivateKey,
    store: Arc<Store>,
    audit: Arc<Audit>,
    gossip: Gossip,
    replica: Arc<Replica>,
    outbox: Outbox,
    pep: Arc<Pep>,
    seat: Option<Arc<HostedAuthority>>,
}

/// Opens the peer of `home`, and returns it with the socket to serve it on. `welcome` is set as soon as a first run has made a member of it, since
/// a password has to be shown even if a later step fails.
pub async fn open(
    mut home: Home,
    mut options: Options,
    welcome: &mut Option<Welcome>,
) -> Result<(OpenPeer, TcpListener)> {
    let lock = home.lock()?;
    [home.path(), &home.file(Home::CACHE)].into_iter().for_each(file::sweep);
    let expose = std::mem::take(&mut options.expose);
    let entered = async {
        expose
            .iter()
            .try_for_each(|(local, at)| Root::inspect(local, at, home.path()).map(drop))?;
        let ready = prepare(&home, &options.overrides, options.clock.clone()).await?;
        let entered = enter(&home, &ready, options, welcome).await?;
        Ok((ready, entered))
    };
    let (ready, (core, identity, session)) = match entered.await {
        Ok(entered) => entered,
        Err(error) => {
            if !home.file(Home::KEY).exists() {
                home.abandon(lock);
            }
            return Err(error);
        }
    };
    ready.remembered.save(&home.file(Home::SETTINGS))?;
    home.write_trust(&identity.ca)?;

    let secret = Secret::random();
    let peer = wire(home, &ready, core, identity, &secret)?;
    let control = Control { address: ready.location.local(), peer: peer.rpc.me, secret };
    Ok((OpenPeer { peer, session, expose, control, _lock: lock }, ready.listener))
}

async fn prepare(home: &Home, flags: &Overrides, clock: Clock) -> Result<Ready> {
    let (mut remembered, mut settings) = Settings::gather(&home.file(Home::SETTINGS), flags)?;
    let operator = settings.tls_cert.as_ref().zip(settings.tls_key.as_ref());
    let operator =
        operator.map(|(certificate, key)| tls::load_operator_key(certificate, key)).transpose()?;
    let address = settings.listen;
    let refused = |cause: io::Error| {
        Kind::Conflict.because(match cause.kind() {
            io::ErrorKind::AddrInUse => format!(
                "{address} is in use: stop what listens there, or choose another port with --listen"
            ),
            _ => format!(
                "cannot listen on {address} ({cause}): choose another address with --listen"
            ),
        })
    };
    let listener = TcpListener::bind(address).await.map_err(refused)?;
    // Port 0 is remembered as the port that it gave, so that mounts find the peer again.
    settings.listen = listener.local_addr().map_err(refused)?;
    if remembered.listen == address {
        remembered.listen = settings.listen;
    }
    let location = Location { listen: settings.listen, advertise: settings.advertise.clone() };
    Ok(Ready { settings, remembered, listener, location, operator, clock })
}

type Entered = (Core, Identity, Option<(Token, Secret)>);

/// Opens a member's home, or makes it one.
async fn enter(
    home: &Home,
    ready: &Ready,
    options: Options,
    welcome: &mut Option<Welcome>,
) -> Result<Entered> {
    let Ready { settings, location, .. } = ready;
    let hosted = Authority::open(home.file(Home::AUTHORITY), settings.lifetimes)?;
    let missing = |name| {
        Kind::Internal.because(format_args!(
            "{} is missing: run `vofs restore` in a new home",
            home.file(name).display()
        ))
    };
    let key = || home.key()?.ok_or_else(|| missing(Home::KEY));
    if let Some(identity) = home.identity()? {
        let (identity, key) = (recognize(home, identity, options)?, key()?);
        if identity.founder == key.public().id() && hosted.is_none() {
            return Err(missing(Home::AUTHORITY));
        }
        return Ok((
            Core::open(home, ready, key, identity.authority.clone(), hosted, false)?,
            identity,
            None,
        ));
    }
    let (core, admission) = match options.invitation {
        Some(_) if hosted.is_some() => return Err(other_vo(home)),
        Some(invitation) => {
            let admission = membership::join(home, location, invitation, options.password).await?;
            (
                Core::open(home, ready, key()?, admission.identity.authority.clone(), None, true)?,
                admission,
            )
        }
        None => {
            let key = home.key()?.map_or_else(|| home.create_key(), Ok)?;
            let create = || {
                Authority::create(home.file(Home::AUTHORITY), settings.lifetimes, Timestamp::now())
            };
            let authority = hosted.map_or_else(create, Ok)?;
            let core =
                Core::open(home, ready, key, authority.key().public(), Some(authority), true)?;
            let seat = core.seat.as_ref().ok_or_else(|| missing(Home::AUTHORITY))?;
            let admission =
                membership::found(seat, &core.key, location, options.user, options.password)
                    .await?;
            (core, admission)
        }
    };
    let Admission { identity, session, welcome: first } = admission;
    *welcome = Some(first);
    home.save_identity(&identity)?;
    Ok((core, identity, session))
}

fn other_vo(home: &Home) -> crate::error::Error {
    Kind::Conflict.because(format_args!(
        "{} belongs to another VO: join with a new --home",
        home.path().display()
    ))
}

/// The first run's command may be given again, but not one for someone else.
fn recognize(home: &Home, mut identity: Identity, options: Options) -> Result<Identity> {
    if options.user.is_some_and(|user| user != identity.user) {
        let (home, user) = (home.path().display(), &identity.user);
        return Err(Kind::Conflict.because(format_args!(
            "{home} is {user}'s peer: leave out --user, or give a new --home"
        )));
    }
    match options.invitation {
        Some(invitation) if invitation.fingerprint != identity.ca.fingerprint() => {
            return Err(other_vo(home));
        }
        // This is how a peer that lost touch with everyone learns where the authority went.
        Some(invitation) if invitation.addresses != identity.founder_addresses => {
            identity.founder_addresses = invitation.addresses;
            home.save_identity(&identity)?;
        }
        _ => {}
    }
    Ok(identity)
}

impl Core {
    fn open(
        home: &Home,
        ready: &Ready,
        key: PrivateKey,
        authority: PublicKey,
        hosted: Option<Authority>,
        is_new: bool,
    ) -> Result<Self> {
        let store = Arc::new(Store::open(&home.file(Home::DATABASE), is_new)?);
        let keys = Keyring {
            own: key.clone(),
            authority,
            authority_signs: hosted.as_ref().map(|hosted| hosted.key().clone()),
        };
        let (gossip, replica, outbox) =
            Gossip::start(store.clone(), keys, ready.settings.neighbours == Neighbours::Automatic)?;
        let (pep, audit) = (
            Pep::with_clock(replica.snapshots(), replica.tree.clone(), ready.clock.clone()),
            Arc::new(Audit::new(home.path())),
        );
        let seat = hosted.map(|authority| {
            let (gossip, replica, pep, audit) =
                (gossip.clone(), replica.clone(), pep.clone(), audit.clone());
            Arc::new(HostedAuthority {
                authority,
                me: key.public().id(),
                gossip,
                replica,
                pep,
                audit,
                turn: Default::default(),
                doubtful: Default::default(),
            })
        });
        Ok(Self { key, store, audit, gossip, replica, outbox, pep, seat })
    }
}

fn wire(
    home: Home,
    ready: &Ready,
    core: Core,
    identity: Identity,
    control: &Secret,
) -> Result<Arc<Peer>> {
    let Core { key, store, audit, gossip, replica, outbox, pep, seat } = core;
    let me = key.public().id();
    if identity.founder != me {
        replica.hint(identity.founder, identity.founder_addresses.clone());
    }
    if let Some(seat) = seat.as_ref().filter(|_| identity.restored.is_some()) {
        seat.doubtful.lock().extend(replica.snapshot().state.users().map(|user| user.name.clone()));
    }
    let tls =
        Arc::new(tls::Tls::new(&key, &identity.certificate, &identity.ca, ready.operator.clone())?);
    let rpc = RpcClient::new(me, tls.clone(), replica.clone());
    let own = Arc::new(Subject::of_peer(identity.user.clone(), me));
    let authority_client = Arc::new(AuthorityClient {
        seat,
        founder: identity.founder,
        rpc: rpc.clone(),
        own: own.clone(),
    });
    let roots = Arc::new(Roots::load(&store)?);
    let durability = ready.settings.durability;
    let owner_state =
        OwnerState::open(store.clone(), durability, audit.clone(), authority_client.clone())?;
    let disk_options = local::Options {
        home: home.path().into(),
        staging: home.file(Home::STAGING),
        user: identity.user.clone(),
        durability,
        clock: ready.clock.clone(),
    };
    let local = DiskStorage::open(
        disk_options,
        roots.clone(),
        store.clone(),
        owner_state.watchers.clone(),
    )?;
    let offers = Offers::load(home.file(Home::OFFERS))?;
    let jobs = Jobs::default();
    let context = PoolContext {
        clock: ready.clock.clone(),
        jobs: jobs.clone(),
        rpc: rpc.clone(),
        replica: replica.clone(),
        offers: offers.clone(),
    };
    let pools = Pools::open(home.file(Home::DEEDS), home.file(Home::POOLS), context)?;
    let settings = &ready.settings;
    let remote = Arc::new(Remote { rpc: rpc.clone(), watch: settings.cache });
    let options = cache::Options {
        folder: home.file(Home::CACHE),
        queue_folder: home.file(Home::QUEUE),
        limit: if settings.cache { settings.cache_size.0 } else { 0 },
        clock: ready.clock.clone(),
        jobs: jobs.clone(),
    };
    let cache = Cache::open(options, remote.clone(), pep.clone(), own.clone())?;
    let others: Arc<dyn Backend> = if settings.cache { cache.clone() } else { remote };
    let on_disk = Arc::new(Owner::new(local.clone(), owner_state.clone()));
    let in_pools = Arc::new(Owner::new(pools.clone(), owner_state.clone()));
    let files = Arc::new(Files::new(me, pep.clone(), on_disk, in_pools, others));
    let sessions = Sessions::load(
        store.clone(),
        replica.clone(),
        authority_client.clone(),
        audit.clone(),
        identity.authority.clone(),
    )?;
    Ok(Arc::new(Peer {
        auth: Auth::new(
            sessions,
            Bearers::load(store.clone())?,
            own,
            control,
            identity.authority.clone(),
        ),
        exposures: Exposures::new(
            home.path().into(),
            roots,
            gossip.clone(),
            pep.clone(),
            authority_client.clone(),
            offers.clone(),
        ),
        policy_files: Arc::new(PolicyFiles::new(home.file(Home::POLICIES), replica.clone())),
        links: Links::start(gossip.clone(), replica.clone(), rpc.clone(), outbox),
        presence: Presence { location: ready.location.clone(), key, identity: identity.into() },
        metrics: Default::default(),
        workers: workers::Workers::new(jobs.clone()),
        clock: ready.clock.clone(),
        jobs,
        home,
        store,
        audit,
        tls,
        replica,
        gossip,
        rpc,
        authority_client,
        pep,
        cache,
        owner_state,
        local,
        offers,
        pools,
        files,
    }))
}

/// What must have happened before the peer says that it is ready.
async fn settle_in(peer: &Peer, session: Option<(Token, Secret)>) -> Result<()> {
    if peer.presence.is_certificate_unfit()
        && !matches!(timeout(RENEWAL, peer.renew_certificate()).await, Ok(Ok(())))
    {
        tracing::warn!(
            "this peer's certificate has expired or lacks its new address; it is renewed once the authority answers"
        );
    }
    peer.refresh_card().await?;
    let _ = timeout(RENEWAL, peer.catch_up_after_restore()).await;
    // A new member knows the authority's peer alone, and learns of everything else from it.
    let (me, mut snapshots) = (peer.rpc.me, peer.replica.snapshots());
    let is_known =
        |snapshot: &Arc<crate::pep::Snapshot>| snapshot.state.all_peers().any(|(id, _)| id == me);
    let first_sync = async {
        while !is_known(&peer.replica.snapshot()) {
            peer.links.dial(peer.authority_client.founder);
            let _ = timeout(Duration::from_millis(500), snapshots.changed()).await;
        }
    };
    timeout(FIRST_SYNC, first_sync).await.map_err(|_| {
        Kind::Unavailable.because("this peer has joined, but the authority has not sent the VO state: run `vofs up` again when it is back")
    })?;
    if let Some((token, password)) = session {
        peer.auth.sessions.keep(token, password).await?;
    }
    Ok(())
}

impl OpenPeer {
    /// Catches up with the VO and starts the background jobs. The peer must be serving its port.
    pub async fn start(&mut self) -> Result<()> {
        let peer = &self.peer;
        settle_in(peer, self.session.take()).await?;
        for (local, path) in self.expose.drain(..) {
            for note in peer.exposures.expose(local, path, None).await? {
                tracing::warn!("{note}");
            }
        }
        workers::start(peer);
        Ok(file::save(&peer.home.file(Home::CONTROL), &self.control)?)
    }

    /// Stops taking commands, and ends the calls that would otherwise stay open for ever.
    pub fn begin_to_close(&self) {
        let _ = std::fs::remove_file(self.peer.home.file(Home::CONTROL));
        self.peer.owner_state.watchers.close();
    }

    /// Syncs the cache and the database, and ends the gossip thread.
    pub async fn close(self) -> Result<()> {
        let synced = self.sync().await;
        synced.and(self.peer.gossip.stop().await)
    }

    async fn sync(&self) -> Result<()> {
        self.peer.cache.flush().await?;
        let store = self.peer.store.clone();
        blocking(move || {
            store.sync()?;
            // The copy that there is will do, if the disk has no room for another.
            let _ = store.keep_spare().inspect_err(|error| tracing::warn!("{error}"));
            Ok(())
        })
        .await
    }
}
