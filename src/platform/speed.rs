//! Calls that only save time. Where the system lacks one, the caller takes the slower way.

pub use system::*;

#[cfg(target_os = "linux")]
mod system {
    use std::{
        collections::BTreeSet, fs::File, io::IoSliceMut, ops::Range, path::Path, sync::LazyLock,
    };

    use parking_lot::RwLock;
    use rustix::{
        fs::{
            Advice, AtFlags, CWD, Mode, OFlags, ResolveFlags, StatxFlags, fadvise, fstatfs,
            makedev, openat2, statx,
        },
        io::{ReadWriteFlags, preadv2},
    };
    use tokio::net::TcpStream;

    /// The devices that were last found to be disks of this machine.
    static LOCAL_DEVICES: RwLock<BTreeSet<u64>> = RwLock::new(BTreeSet::new());

    /// Whether `file` is on a disk of this machine, where describing it never waits. If it is not,
    /// finding that out may.
    pub fn is_local(file: &File) -> bool {
        let is_local = fstatfs(file)
            .is_ok_and(|disk| crate::platform::LOCAL_FILE_SYSTEMS.contains(&(disk.f_type as u32)));
        match device(file).filter(|device| LOCAL_DEVICES.read().contains(device) != is_local) {
            Some(device) if is_local => _ = LOCAL_DEVICES.write().insert(device),
            Some(device) => _ = LOCAL_DEVICES.write().remove(&device),
            None => {}
        }
        is_local
    }

    /// Whether the system can walk to `path`, open it and describe it without waiting.
    pub fn is_cached(path: &Path) -> bool {
        let device = open_cached(path).and_then(|found| device(&found));
        device.is_some_and(|device| LOCAL_DEVICES.read().contains(&device))
    }

    fn device(file: &File) -> Option<u64> {
        let flags = AtFlags::EMPTY_PATH | AtFlags::STATX_DONT_SYNC;
        let found = statx(file, "", flags, StatxFlags::empty()).ok()?;
        Some(makedev(found.stx_dev_major, found.stx_dev_minor))
    }

    fn open_cached(path: &Path) -> Option<File> {
        let resolve = ResolveFlags::CACHED | ResolveFlags::NO_SYMLINKS;
        openat2(CWD, path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty(), resolve)
            .ok()
            .map(File::from)
    }

    /// Up to `length` bytes from `at`, if the first of them are in memory.
    pub fn read_nowait(file: &File, at: u64, length: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; length];
        let read = preadv2(file, &mut [IoSliceMut::new(&mut bytes)], at, ReadWriteFlags::NOWAIT);
        bytes.truncate(read.ok().filter(|count| *count > 0)?);
        Some(bytes)
    }

    /// glibc returns memory to the system as soon as twice the largest block that it has mapped is
    /// free. Until that is well over a chunk, every transfer would fault its buffers in anew.
    pub fn keep_buffers_mapped() {
        drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << 20)));
    }

    /// Lets `socket` have more on its way than the system would by itself, where that is allowed.
    /// The usual 4 MiB fill only half of 1 Gbit/s at a round trip of 50 ms.
    pub fn widen(socket: &TcpStream) {
        static ROOM: LazyLock<Option<usize>> = LazyLock::new(|| {
            let setting = |name| {
                let text = std::fs::read_to_string(Path::new("/proc/sys/net").join(name)).ok()?;
                text.split_whitespace().last()?.parse::<usize>().ok()
            };
            // The system doubles what is asked for, and then no longer adjusts it.
            let allowed = setting("core/wmem_max")?;
            let unasked = setting("ipv4/tcp_wmem")?;
            Some(allowed.min(16 << 20)).filter(|allowed| 2 * allowed > unasked)
        });
        let socket = socket2::SockRef::from(socket);
        // On a slow line the room must not fill with what is not even sent: the next write would be
        // so long in coming that the reader would seem to have stalled.
        let is_bounded = socket.set_tcp_notsent_lowat(256 << 10).is_ok();
        if let Some(room) = ROOM.filter(|_| is_bounded) {
            let _ = socket.set_send_buffer_size(room);
        }
    }

    /// Has the disk begin on what was just written in `range`, so that a later sync finds little to
    /// do, and has the system forget what it takes to be on the disk already.
    pub fn push_to_disk(file: &File, range: Range<u64>) {
        let _ =
            fadvise(file, range.start, (range.end - range.start).try_into().ok(), Advice::DontNeed);
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use std::{fs::File, ops::Range, path::Path};

    pub fn is_local(_: &File) -> bool {
        false
    }

    pub fn is_cached(_: &Path) -> bool {
        false
    }

    pub fn read_nowait(_: &File, _: u64, _: usize) -> Option<Vec<u8>> {
        None
    }

    pub fn keep_buffers_mapped() {}

    pub fn widen(_: &tokio::net::TcpStream) {}

    pub fn push_to_disk(_: &File, _: Range<u64>) {}
}
