//! Syscalls that are only optimizations. Where the system lacks one, the caller takes a slower
//! path.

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

    /// The devices that [`is_local`] last found to be local disks.
    static LOCAL_DEVICES: RwLock<BTreeSet<u64>> = RwLock::new(BTreeSet::new());

    /// Whether `file` is on a local disk, where reading its metadata never blocks. On any other
    /// disk, this call itself may block.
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

    /// Whether `path` can be resolved, opened and its metadata read without blocking.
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

    /// Reads up to `length` bytes at offset `at` without blocking. `None` unless the first of them
    /// are in the page cache.
    pub fn read_nowait(file: &File, at: u64, length: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; length];
        let read = preadv2(file, &mut [IoSliceMut::new(&mut bytes)], at, ReadWriteFlags::NOWAIT);
        bytes.truncate(read.ok().filter(|count| *count > 0)?);
        Some(bytes)
    }

    /// Raises glibc's trim threshold by allocating and freeing one large block. glibc returns
    /// memory to the system once twice its largest mapped block is free. Unless that is well over a
    /// chunk, every transfer would page-fault its buffers in again.
    pub fn keep_buffers_mapped() {
        drop(std::hint::black_box(Vec::<u8>::with_capacity(1 << 20)));
    }

    /// Enlarges the socket's send buffer beyond the kernel's autotuning limit, where that is
    /// allowed. The usual 4 MiB fill only half of 1 Gbit/s at a round trip of 50 ms.
    pub fn widen(socket: &TcpStream) {
        static ROOM: LazyLock<Option<usize>> = LazyLock::new(|| {
            let setting = |name| {
                let text = std::fs::read_to_string(Path::new("/proc/sys/net").join(name)).ok()?;
                text.split_whitespace().last()?.parse::<usize>().ok()
            };
            // The kernel doubles the requested size, and then stops autotuning it.
            let allowed = setting("core/wmem_max")?;
            let unasked = setting("ipv4/tcp_wmem")?;
            Some(allowed.min(16 << 20)).filter(|allowed| 2 * allowed > unasked)
        });
        let socket = socket2::SockRef::from(socket);
        // Limit the unsent bytes. On a slow link they would fill the buffer, and delay the next
        // write so long that the reader would seem to have stalled.
        let is_bounded = socket.set_tcp_notsent_lowat(256 << 10).is_ok();
        if let Some(room) = ROOM.filter(|_| is_bounded) {
            let _ = socket.set_send_buffer_size(room);
        }
    }

    /// Starts writeback of `range`, so that a later sync has little left to flush. The pages of the
    /// range that are already clean are dropped from the page cache.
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
