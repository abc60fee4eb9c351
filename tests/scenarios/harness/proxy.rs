//! A TCP proxy in front of a peer, to see how much passes, to slow it down, or to hold it up.

use std::{
    io::{Read, Write},
    net::{Shutdown, SocketAddr, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use parking_lot::{Mutex, RwLock};

use super::{Peer, free_address};

pub struct Proxy {
    pub address: SocketAddr,
    /// The bytes that have come from the peer.
    pub answered: Arc<AtomicU64>,
    /// The bytes that have gone to the peer.
    pub asked: Arc<AtomicU64>,
    /// Milliseconds to wait after each 16 KiB, in both directions.
    pub delay: Arc<AtomicU64>,
    /// The gate for the requests on each new connection.
    requests: Arc<Mutex<Arc<RwLock<()>>>>,
    replies: Arc<RwLock<()>>,
}

/// One direction of a connection.
struct Direction {
    count: Arc<AtomicU64>,
    delay: Arc<AtomicU64>,
    /// Nothing passes while this is locked for writing.
    gate: Arc<RwLock<()>>,
}

impl Proxy {
    /// It runs until the process ends.
    pub fn to(target: SocketAddr) -> Self {
        let (listener, address) = super::occupy();
        let [answered, asked, delay] = [(); 3].map(|()| Arc::<AtomicU64>::default());
        let requests = Arc::<Mutex<Arc<RwLock<()>>>>::default();
        let replies = Arc::<RwLock<()>>::default();
        let proxy = Self {
            address,
            answered: answered.clone(),
            asked: asked.clone(),
            delay: delay.clone(),
            requests: requests.clone(),
            replies: replies.clone(),
        };
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(target) else { continue };
                Direction {
                    count: asked.clone(),
                    delay: delay.clone(),
                    gate: requests.lock().clone(),
                }
                .forward(client.try_clone().unwrap(), server.try_clone().unwrap());
                Direction { count: answered.clone(), delay: delay.clone(), gate: replies.clone() }
                    .forward(server, client);
            }
        });
        proxy
    }

    /// Restarts both peers, so that bob reaches ada only through the new proxy.
    pub fn between(ada: &mut Peer, bob: &mut Peer) -> Self {
        ada.stop();
        // bob does not know the new port, so no connection can bypass the proxy.
        ada.address = free_address();
        let proxy = Self::to(ada.address);
        ada.up(&format!("--advertise {}", proxy.address));
        // bob's invitation named her old address, so he takes a new one.
        bob.stop();
        bob.up(&format!("--join {}", ada.ok("invite bob")));
        bob.sync_with(ada);
        proxy
    }

    /// While the guard lives, the peer gets the requests on open connections, and nobody hears it.
    pub fn hold_replies(&self) -> impl Sized + '_ {
        self.replies.write()
    }

    /// Nothing reaches the peer during `cut_off`. New connections work during `overtake`, and only
    /// then does the peer get what was sent before.
    pub fn delay_requests(&self, cut_off: impl FnOnce(), overtake: impl FnOnce()) {
        let gate = self.requests.lock().clone();
        let _closed = gate.write();
        cut_off();
        *self.requests.lock() = Arc::default();
        overtake();
    }
}

impl Direction {
    fn forward(self, mut from: TcpStream, mut to: TcpStream) {
        std::thread::spawn(move || {
            let mut buffer = [0; 16 << 10];
            let _ = to.set_nodelay(true);
            while let Ok(length @ 1..) = from.read(&mut buffer) {
                drop(self.gate.read());
                self.count.fetch_add(length as u64, Ordering::Relaxed);
                if to.write_all(&buffer[..length]).is_err() {
                    break;
                }
                std::thread::sleep(Duration::from_millis(
                    self.delay.load(Ordering::Relaxed) * length as u64 / buffer.len() as u64,
                ));
            }
            let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
        });
    }
}
