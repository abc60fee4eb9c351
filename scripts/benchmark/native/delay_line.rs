//! `delay_line DELAY_MS MEGABITS <TUN >TUN`: one direction of a long Ethernet link.

use std::{
    env,
    fs::File,
    io::{self, Read, Write},
    os::fd::AsFd,
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

/// The virtio, IPv4 and TCP headers of a packet as it is read.
const HEADERS: usize = 10 + 20 + 32;
/// On the wire, a frame has this much payload, and this much of headers, checksum, preamble and gap.
const SEGMENT: usize = 1448;
const FRAMING: usize = 90;

fn main() -> io::Result<()> {
    let number = |at| env::args().nth(at).and_then(|text| text.parse::<u64>().ok());
    let (delay, megabits) = number(1).zip(number(2)).expect("usage: delay_line DELAY_MS MEGABITS");
    let delay = Duration::from_millis(delay);
    let mut source = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let mut sink = File::from(io::stdout().as_fd().try_clone_to_owned()?);

    let (line, arrivals) = mpsc::channel::<(Instant, Vec<u8>)>();
    thread::spawn(move || {
        for (due, packet) in arrivals {
            thread::sleep(due.saturating_duration_since(Instant::now()));
            // A packet that the other end will not take is lost, as on any link.
            let _ = sink.write(&packet);
        }
    });

    let mut buffer = vec![0; 1 << 17];
    let mut busy_until = Instant::now();
    loop {
        let length = source.read(&mut buffer)?;
        let now = Instant::now();
        // The queue holds one round trip's worth, by the usual rule for a router.
        if busy_until > now + 2 * delay {
            continue;
        }
        let payload = length.saturating_sub(HEADERS);
        let bits = 8 * (payload + payload.div_ceil(SEGMENT).max(1) * FRAMING) as u64;
        busy_until = busy_until.max(now) + Duration::from_nanos(bits * 1000 / megabits);
        line.send((busy_until + delay, buffer[..length].to_vec())).map_err(io::Error::other)?;
    }
}
