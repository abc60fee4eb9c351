//! Runs a peer on a runtime of its own inside the test process.

use std::{
    ffi::OsString,
    fs::File,
    net::{SocketAddr, TcpStream},
    path::{Path, PathBuf},
    process::Command,
    sync::{
        Once,
        atomic::{AtomicUsize, Ordering},
    },
};

use parking_lot::Mutex;
use tokio::runtime::Runtime;
use vofs::{cli::EmbeddedPeer, clock::Clock, error::Result};

use super::eventually;

/// The threads of each peer's runtime are named with this and a number.
const THREAD_PREFIX: &str = "peer-";
/// The threads that a peer starts outside its runtime. Their names do not tell whose they are, so a
/// panic on one fails every test that has a peer running.
const OTHER_THREADS: [&str; 2] = ["gossip", "notify-rs"];
/// The flags of `up` whose value starts with a local path.
const PATH_FLAGS: [&str; 4] = ["--expose", "--password-file", "--tls-cert", "--tls-key"];

/// The thread name and the message of every panic in this process so far.
static PANICS: Mutex<Vec<(String, String)>> = Mutex::new(Vec::new());

pub struct InProcessPeer {
    peer: EmbeddedPeer,
    runtime: Runtime,
    thread_name: String,
    /// How many panics the process had had when the peer started.
    earlier_panics: usize,
    home: PathBuf,
    address: SocketAddr,
}

impl InProcessPeer {
    /// Starts the peer that `up` would start as a process.
    #[track_caller]
    pub fn start(up: &Command, home: &Path, address: SocketAddr, clock: &Clock) -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        capture_panics_and_warnings();
        let earlier_panics = PANICS.lock().len();
        let number = NEXT.fetch_add(1, Ordering::Relaxed);
        let thread_name =
            format!("{THREAD_PREFIX}{number}-{}", home.file_name().unwrap().display());
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .thread_name(&thread_name)
            .enable_all()
            .build()
            .unwrap();
        let peer = runtime.block_on(EmbeddedPeer::start(command_line(up), clock.clone())).unwrap();
        Self { peer, runtime, thread_name, earlier_panics, home: home.into(), address }
    }

    pub fn runtime(&self) -> &Runtime {
        &self.runtime
    }

    /// Returns once the home and the port are free. Fails the test if the peer has ever panicked.
    #[track_caller]
    pub fn stop(self) -> Result<()> {
        let Self { peer, runtime, thread_name, earlier_panics, home, address } = self;
        let stopped = runtime.block_on(peer.stop());
        // This waits for every thread of the runtime to end.
        drop(runtime);
        if std::thread::panicking() {
            return stopped;
        }
        let is_ours = |thread: &str| {
            thread == thread_name || OTHER_THREADS.iter().any(|name| thread.starts_with(name))
        };
        let panics = PANICS.lock()[earlier_panics..].to_vec();
        if let Some((thread, message)) = panics.iter().find(|(thread, _)| is_ours(thread)) {
            panic!("a peer's thread {thread} {message}");
        }
        // A command that another test is just starting shares our descriptors until its exec.
        eventually("the peer frees its home and its port", || {
            is_unlocked(&home) && TcpStream::connect(address).is_err()
        });
        stopped
    }
}

fn is_unlocked(home: &Path) -> bool {
    let Ok(lock) = File::open(home.join("lock")) else { return true };
    lock.try_lock().is_ok() && lock.unlock().is_ok()
}

/// The arguments of `up` with its paths made absolute, since all tests share one working folder.
fn command_line(up: &Command) -> Vec<OsString> {
    let folder = up.get_current_dir().unwrap();
    let mut words = vec![up.get_program().to_owned()];
    let mut is_path = false;
    for word in up.get_args() {
        words.push(if is_path { folder.join(word).into() } else { word.to_owned() });
        is_path = PATH_FLAGS.iter().any(|flag| word == *flag);
    }
    words
}

/// A runtime survives a panic in a task, so only a hook sees them all. Warnings go to the output
/// of the test that started the peer, which is shown if it fails.
fn capture_panics_and_warnings() {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        let print = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            let thread = std::thread::current().name().unwrap_or_default().to_owned();
            PANICS.lock().push((thread, panic.to_string()));
            print(panic);
        }));
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::WARN)
            .with_thread_names(true)
            .with_ansi(false)
            .with_test_writer()
            .init();
    });
}
