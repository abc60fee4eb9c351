//! Starts peers, runs their commands, and talks WebDAV to them.
//!
//! Peers run inside the test process, on a clock that the test can move. A story that needs a
//! crash, a signal, a process limit or what `vofs up` prints asks for [`TestBed::spawned`]. Commands
//! other than `up` are always short-lived processes.

mod dav;
mod http2;
mod in_process;
pub mod memory;
pub mod proxy;

use std::{
    fs::{self, File},
    io::{BufRead, BufReader},
    net::{Ipv4Addr, SocketAddr, TcpListener},
    path::{Path, PathBuf},
    process::{Child, Command, Output, Stdio},
    sync::{
        Arc,
        atomic::{AtomicU16, Ordering},
    },
    time::{Duration, Instant},
};

pub use dav::{Dav, LOCK, Reply, tls_config};
use in_process::InProcessPeer;
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use vofs::clock::Clock;

/// Each user's password is their name and this.
pub const PASSWORD: &str = "-secret";

/// `VOFS_UNDER_TEST` names another binary to run the stories against, such as a release that a new
/// test should fail on. All peers are then spawned.
fn other_binary() -> Option<std::ffi::OsString> {
    std::env::var_os("VOFS_UNDER_TEST")
}

/// `VOFS_COMMAND` names a copy of this build's binary, for a user who cannot reach the original.
fn binary() -> std::ffi::OsString {
    let copy = || std::env::var_os("VOFS_COMMAND");
    other_binary().or_else(copy).unwrap_or(env!("CARGO_BIN_EXE_vofs").into())
}

/// `VOFS_TEST_DISK` names a folder on another kind of disk, in which ada's `disk` is to lie.
pub fn test_disk() -> Option<std::ffi::OsString> {
    std::env::var_os("VOFS_TEST_DISK")
}

/// Waits for a condition. The deadline is only there to turn a hang into a failure.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "it never happened that {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// An address that stays free while its peer restarts: the port is below those that the system
/// hands out, and on Linux each test process has a loopback address of its own.
pub fn free_address() -> SocketAddr {
    static NEXT: AtomicU16 = AtomicU16::new(20_000);
    let [_, a, b, c] = std::process::id().to_be_bytes();
    let ip = if cfg!(target_os = "linux") {
        Ipv4Addr::new(127, a + 1, b, c)
    } else {
        Ipv4Addr::LOCALHOST
    };
    let mut addresses =
        std::iter::repeat_with(|| (ip, NEXT.fetch_add(1, Ordering::Relaxed)).into());
    // Probing with a bind would leak the socket to any child that another test is just starting.
    addresses.find(|address| std::net::TcpStream::connect(address).is_err()).unwrap()
}

pub fn occupy() -> (TcpListener, SocketAddr) {
    let address = free_address();
    (TcpListener::bind(address).unwrap(), address)
}

/// The folder in which a story's homes and files lie, and its commands run.
pub struct TestBed {
    folder: Arc<TempDir>,
    /// How far the peers' clock is ahead of the system's.
    clock_offset: Arc<Mutex<SignedDuration>>,
    spawns_peers: bool,
    other_disk: Option<TempDir>,
}

impl Default for TestBed {
    fn default() -> Self {
        Self::new()
    }
}

impl TestBed {
    /// Its peers run inside the test process.
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap().into();
        let other_disk = test_disk().map(|disk| tempfile::tempdir_in(disk).unwrap());
        Self {
            folder,
            other_disk,
            clock_offset: Arc::default(),
            spawns_peers: other_binary().is_some(),
        }
    }

    /// Each of its peers is a `vofs up` process, which can be killed or signalled.
    pub fn spawned() -> Self {
        Self { spawns_peers: true, ..Self::new() }
    }

    pub fn is_spawned(&self) -> bool {
        self.spawns_peers
    }

    /// The time of day at every peer.
    pub fn now(&self) -> Timestamp {
        self.clock().now()
    }

    /// Moves the time of day forward at every peer. Timeouts and the periods of jobs do not move.
    #[track_caller]
    pub fn advance(&self, duration: impl TryInto<SignedDuration, Error: std::fmt::Debug>) {
        assert!(!self.spawns_peers, "spawned peers follow the system's clock: use TestBed::new()");
        *self.clock_offset.lock() += duration.try_into().unwrap();
    }

    fn clock(&self) -> Clock {
        let system = Clock::system();
        let offset = self.clock_offset.clone();
        Clock::new(move || system.now() + *offset.lock())
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Also makes the folders above it.
    pub fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    pub fn mkdir(&self, name: &str) {
        fs::create_dir_all(self.path(name)).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn exists(&self, name: &str) -> bool {
        self.path(name).symlink_metadata().is_ok()
    }

    /// Everything in a folder on disk, hidden files too.
    pub fn names(&self, folder: &str) -> Vec<String> {
        let entries = self.path(folder).read_dir().unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().to_string_lossy().into()).collect();
        names.sort();
        names
    }

    /// The name of a file that holds the user's password.
    pub fn password_file(&self, user: &str) -> String {
        self.write(&format!("{user}.password"), format!("{user}{PASSWORD}\n"));
        format!("{user}.password")
    }

    /// A home in which no peer runs yet.
    pub fn home(&self, name: &str) -> Peer {
        Peer {
            log: self.path(format!("{}.log", name.replace('/', "-"))),
            cwd: self.folder.clone(),
            clock: self.clock(),
            is_spawned: self.spawns_peers,
            home: self.path(name),
            address: free_address(),
            child: None,
            in_process: None,
            printed: Vec::new(),
        }
    }

    /// The peer of ada, the admin of a new VO.
    pub fn found(&self) -> Peer {
        let mut ada = self.home("a");
        ada.up(&format!("--user ada --password-file {}", self.password_file("ada")));
        ada
    }

    /// `roles` are separated by spaces.
    pub fn join(&self, founder: &Peer, user: &str, roles: &str) -> Peer {
        self.join_with(founder, user, roles, user, "")
    }

    pub fn join_with(
        &self,
        founder: &Peer,
        user: &str,
        roles: &str,
        home: &str,
        flags: &str,
    ) -> Peer {
        let code = founder.ok(&format!("invite {user} {}", role_flags(roles)));
        let mut peer = self.home(&format!("home-{home}"));
        peer.up(&format!("--join {code} --password-file {} {flags}", self.password_file(user)));
        peer
    }

    /// Adds a user who has no peer.
    pub fn add_user(&self, founder: &Peer, user: &str, roles: &str) {
        founder.ok(&format!(
            "user add {user} {} --password-file {}",
            role_flags(roles),
            self.password_file(user)
        ));
    }

    /// As [`TestBed::ada_and_bob`], with the cache turned off at bob's peer.
    pub fn without_cache(&self) -> (Peer, Peer) {
        let (ada, mut bob) = self.ada_and_bob();
        bob.stop();
        bob.up("--no-cache");
        (ada, bob)
    }

    /// ada exposes the folder `disk` at `/d` to teachers, of whom bob is one.
    pub fn ada_and_bob(&self) -> (Peer, Peer) {
        match &self.other_disk {
            Some(folder) => std::os::unix::fs::symlink(folder, self.path("disk")).unwrap(),
            None => self.mkdir("disk"),
        }
        self.ada_and_bob_after("expose disk /d")
    }

    /// As [`TestBed::ada_and_bob`], but `/d` is a pool.
    pub fn ada_and_bob_with_a_pool(&self) -> (Peer, Peer) {
        self.ada_and_bob_after("pool create /d --level single --branch ./shards")
    }

    fn ada_and_bob_after(&self, command: &str) -> (Peer, Peer) {
        let ada = self.found();
        ada.ok(command);
        ada.ok("setacl -dir /d -acl teacher rwid");
        let bob = self.join(&ada, "bob", "teacher");
        bob.sync_with(&ada);
        (ada, bob)
    }
}

fn role_flags(roles: &str) -> String {
    roles.split_whitespace().map(|role| format!(" --role {role}")).collect()
}

pub struct Peer {
    cwd: Arc<TempDir>,
    clock: Clock,
    is_spawned: bool,
    pub home: PathBuf,
    /// The standard error of a spawned peer.
    pub log: PathBuf,
    pub address: SocketAddr,
    child: Option<Child>,
    in_process: Option<InProcessPeer>,
    /// The lines that a spawned peer's `up` printed.
    pub printed: Vec<String>,
}

impl Peer {
    /// `line` is split at spaces.
    pub fn command(&self, line: &str) -> Command {
        let mut command = Command::new(binary());
        command
            .current_dir(self.cwd.path())
            .env("TZ", "UTC")
            .env_remove("VOFS_LOG")
            .stdin(Stdio::null());
        command.arg("--home").arg(&self.home).args(line.split_whitespace());
        command
    }

    pub fn run(&self, line: &str) -> Output {
        self.command(line).output().unwrap()
    }

    /// Runs a command that must succeed, and returns its standard output.
    #[track_caller]
    pub fn ok(&self, line: &str) -> String {
        let output = self.run(line);
        assert!(output.status.success(), "`{line}`: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim_end().into()
    }

    /// Runs a command that must succeed, and returns its standard error.
    #[track_caller]
    pub fn says(&self, line: &str) -> String {
        let output = self.run(line);
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success(), "`{line}`: {stderr}");
        stderr
    }

    #[track_caller]
    pub fn json(&self, line: &str) -> Value {
        serde_json::from_str(&self.ok(&format!("{line} --json"))).unwrap()
    }

    /// One field of each row of a listing.
    pub fn column(&self, line: &str, field: &str) -> Vec<String> {
        let text =
            |row: &Value| row[field].as_str().map_or_else(|| row[field].to_string(), Into::into);
        self.json(line).as_array().unwrap().iter().map(text).collect()
    }

    /// Checks that a command exits with `status`, and says only one line, which has `cause` in it.
    #[track_caller]
    pub fn fails(&self, line: &str, status: i32, cause: &str) {
        let output = self.run(line);
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert_eq!(
            (output.status.code(), stderr.lines().count(), output.stdout.len()),
            (Some(status), 1, 0),
            "`{line}`: {stderr}"
        );
        assert!(stderr.contains(cause), "`{line}`: {stderr}");
    }

    #[track_caller]
    pub fn refuses(&self, line: &str, cause: &str) {
        self.fails(line, 1, cause);
    }

    /// As [`Peer::refuses`], for a command that prints more than one line.
    #[track_caller]
    pub fn refuses_lines(&self, line: &str, cause: &str) {
        let output = self.run(line);
        let stderr = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.code() == Some(1) && stderr.contains(cause), "`{line}`: {stderr}");
    }

    /// Starts the peer at its address, and returns once it is ready.
    #[track_caller]
    pub fn up(&mut self, flags: &str) {
        let command = self.command(&format!("up --listen {} {flags}", self.address));
        if self.is_spawned {
            self.spawn(command);
        } else {
            let started = InProcessPeer::start(&command, &self.home, self.address, &self.clock);
            self.in_process = Some(started);
        }
    }

    /// Runs `command`, a `vofs up`, as a process, and returns once the peer is ready.
    #[track_caller]
    pub fn spawn(&mut self, mut command: Command) {
        let log = File::options().append(true).create(true).open(&self.log).unwrap();
        let child = self.child.insert(command.stdout(Stdio::piped()).stderr(log).spawn().unwrap());
        let mut out = BufReader::new(child.stdout.as_mut().unwrap());
        // `up` prints all that it has to say in one write.
        self.printed = out.fill_buf().unwrap().lines().map(Result::unwrap).collect();
        assert_eq!(
            self.printed.first(),
            Some(&format!("ready: https://{}/", self.address)),
            "{}",
            fs::read_to_string(&self.log).unwrap()
        );
    }

    /// The runtime of a peer that runs inside the test process.
    pub fn runtime(&self) -> &tokio::runtime::Runtime {
        self.in_process.as_ref().unwrap().runtime()
    }

    #[track_caller]
    fn assert_not_in_process(&self) {
        assert!(
            self.in_process.is_none(),
            "this peer runs inside the test process, so it has no pid and cannot be killed or \
             signalled: use TestBed::spawned()"
        );
    }

    #[track_caller]
    pub fn pid(&self) -> Pid {
        self.assert_not_in_process();
        Pid::from_child(self.child.as_ref().unwrap())
    }

    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        kill_process(self.pid(), signal).unwrap();
    }

    /// Stops the peer as SIGTERM does, and checks that it ends cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        if let Some(peer) = self.in_process.take() {
            return peer.stop().unwrap();
        }
        self.signal(Signal::TERM);
        assert!(self.child.take().unwrap().wait().unwrap().success());
    }

    #[track_caller]
    pub fn kill(&mut self) {
        self.assert_not_in_process();
        if let Some(mut child) = self.child.take() {
            let _ = child.kill().and_then(|()| child.wait());
        }
    }

    #[track_caller]
    pub fn crash_and_restart(&mut self) {
        self.kill();
        self.up("");
    }

    pub fn id(&self) -> String {
        self.json("status")["peer"].as_str().unwrap().into()
    }

    /// Waits until this peer and `other` have the same view of the VO.
    #[track_caller]
    pub fn sync_with(&self, other: &Peer) {
        let known = |peer: &Peer| {
            let api = peer.operator();
            let get = |route: &str| api.get(&format!("/.vofs/api/v1/{route}")).json();
            let mut tree = get("tree");
            for exposure in tree.as_array_mut().unwrap() {
                exposure
                    .as_object_mut()
                    .unwrap()
                    .retain(|field, _| !["local", "online"].contains(&field.as_str()));
            }
            let cards: Vec<_> = get("peers")
                .as_array()
                .unwrap()
                .iter()
                .map(|peer| peer["addresses"].clone())
                .collect();
            (tree, cards, ["users", "claims", "policies"].map(get))
        };
        eventually("two peers agree", || known(self) == known(other));
    }

    /// A client that signs in at this peer with the user's password.
    pub fn dav(&self, user: &str) -> Dav {
        self.dav_with(user, &format!("{user}{PASSWORD}"))
    }

    pub fn dav_with(&self, user: &str, password: &str) -> Dav {
        self.client(Some(format!(
            "Basic {}",
            data_encoding::BASE64.encode(format!("{user}:{password}").as_bytes())
        )))
    }

    pub fn bearer(&self, token: &str) -> Dav {
        self.client(Some(format!("Bearer {token}")))
    }

    /// A client with the command line's own secret.
    pub fn operator(&self) -> Dav {
        self.bearer(self.file("control.json")["secret"].as_str().unwrap())
    }

    pub fn client(&self, authorization: Option<String>) -> Dav {
        Dav::with_clock(self.address, &self.home.join("ca.pem"), authorization, self.clock.clone())
    }

    pub fn file(&self, name: &str) -> Value {
        serde_json::from_slice(&fs::read(self.home.join(name)).unwrap()).unwrap()
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        if let Some(peer) = self.in_process.take() {
            // The story may have deleted or damaged the home, so that the last sync fails.
            let _ = peer.stop();
        }
        self.kill();
        let log = fs::read_to_string(&self.log).unwrap_or_default();
        if std::thread::panicking() {
            let is_relevant = |line: &&str| {
                ["WARN", "ERROR", "panicked", "vofs:"].iter().any(|word| line.contains(word))
            };
            for line in log.lines().filter(is_relevant) {
                eprintln!("{}: {line}", self.home.display());
            }
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
