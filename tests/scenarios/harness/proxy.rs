//! A TCP proxy in front of a peer, to see how much it sends, or to slow it down.

use std::{
    io::{Read, Write},
    net::{Shutdown, SocketAddr, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

pub struct Proxy {
    pub address: SocketAddr,
    /// The bytes that have come from the peer.
    pub answered: Arc<AtomicU64>,
    /// Milliseconds to wait after each 16 KiB, in both directions.
    pub delay: Arc<AtomicU64>,
}

impl Proxy {
    /// It runs until the process ends.
    pub fn to(target: SocketAddr) -> Self {
        let (listener, address) = super::occupy();
        let proxy = Self { address, answered: Arc::default(), delay: Arc::default() };
        let answered = proxy.answered.clone();
        let delay = proxy.delay.clone();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Ok(server) = TcpStream::connect(target) else { continue };
                forward(
                    client.try_clone().unwrap(),
                    server.try_clone().unwrap(),
                    Arc::default(),
                    delay.clone(),
                );
                forward(server, client, answered.clone(), delay.clone());
            }
        });
        proxy
    }
}

fn forward(mut from: TcpStream, mut to: TcpStream, count: Arc<AtomicU64>, delay: Arc<AtomicU64>) {
    std::thread::spawn(move || {
        let mut buffer = [0; 16 << 10];
        let _ = to.set_nodelay(true);
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            count.fetch_add(length as u64, Ordering::Relaxed);
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
            std::thread::sleep(Duration::from_millis(
                delay.load(Ordering::Relaxed) * length as u64 / buffer.len() as u64,
            ));
        }
        let _ = (from.shutdown(Shutdown::Both), to.shutdown(Shutdown::Both));
    });
}
