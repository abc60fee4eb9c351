//! Takes the kernel's requests, and replies with what the [`Tree`] answers.
//!
//! Most requests are answered from memory or the local disk. Each is therefore begun on the thread
//! that read it, and moves to the peer's runtime only if it has to wait.

use std::{
    collections::VecDeque,
    ffi::OsStr,
    io,
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::{Arc, atomic::Ordering::SeqCst},
    time::SystemTime,
};

use fuser::*;
use futures_util::FutureExt;
use parking_lot::Mutex;
use rustix::fs::OFlags;
use tokio::runtime::Handle;

use super::{
    attributes::{Attributes, NewAttributes},
    opening::writes,
    replies::{GENERATION, attr, data, empty, entry, written, xattr},
    tree::{Answer, Tree},
};
use crate::{
    backend::{LockFamily, RangeLock},
    platform::shown_name,
};

const BLOCK_BYTES: u32 = 4096;
/// The values of `l_type` in `fcntl(2)`.
const READ_LOCK: i32 = 0;
const WRITE_LOCK: i32 = 1;
const UNLOCK: i32 = 2;

pub struct Kernel {
    tree: Arc<Tree>,
    runtime: Handle,
    /// The latest requests whose programs have received a signal.
    interrupted: Arc<Mutex<VecDeque<RequestId>>>,
}

impl Kernel {
    pub fn new(tree: Arc<Tree>) -> Self {
        Self { tree, runtime: Handle::current(), interrupted: Arc::default() }
    }

    /// A reply that is dropped, as by a panic or after the mount has ended, gives `EIO`.
    fn run<F: Future<Output = ()> + Send + 'static>(&self, work: impl FnOnce(Arc<Tree>) -> F) {
        if self.tree.has_ended.load(SeqCst) {
            return;
        }
        let _entered = self.runtime.enter();
        let mut work =
            Box::pin(std::panic::AssertUnwindSafe(work(self.tree.clone())).catch_unwind());
        if (&mut work).now_or_never().is_none() {
            self.runtime.spawn(work);
        }
    }

    fn set_lock(
        &self,
        request: &Request,
        ino: INodeNo,
        (lock, kind): (RangeLock, i32),
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let id = request.request_id();
        let interrupted = self.interrupted.clone();
        let is_interrupted = waits.then_some(move || interrupted.lock().contains(&id));
        self.run(|tree| async move {
            match kind {
                UNLOCK => empty(reply, tree.unlock(ino.0, lock).await),
                _ => empty(reply, tree.lock(ino.0, lock, is_interrupted).await),
            }
        });
    }
}

fn open_flags(bits: i32) -> OFlags {
    OFlags::from_bits_retain(bits as u32)
}

/// The mount keeps nothing for each handle, so the handle only says whether it can write.
fn handle_for(flags: OFlags) -> FileHandle {
    FileHandle(writes(flags).into())
}

fn permission_bits(mode: u32, umask: u32) -> u16 {
    (mode & !umask & 0o777) as u16
}

fn fcntl_lock(owner: LockOwner, first: u64, last: u64, kind: i32) -> RangeLock {
    RangeLock {
        family: LockFamily::Fcntl,
        holder: owner.0,
        first,
        last,
        is_exclusive: kind == WRITE_LOCK,
    }
}

impl Filesystem for Kernel {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let needed = InitFlags::FUSE_DO_READDIRPLUS
            | InitFlags::FUSE_ATOMIC_O_TRUNC
            | InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS;
        config.add_capabilities(needed).map_err(|_| io::Error::other("the kernel is too old"))?;
        // No file here has set-id bits, so the kernel need not look for them before each write.
        for wanted in [InitFlags::FUSE_HANDLE_KILLPRIV_V2, InitFlags::FUSE_PARALLEL_DIROPS] {
            let _ = config.add_capabilities(wanted);
        }
        let _ = config.set_max_write(1 << 20);
        let _ = config.set_max_background(64);
        Ok(())
    }

    fn destroy(&self) {
        self.tree.has_ended.store(true, SeqCst);
    }

    /// Only a wait for a lock can be interrupted. Any other request ends soon by itself.
    fn interrupt(&self, _: &Request, request: RequestId) -> Answer<()> {
        let mut interrupted = self.interrupted.lock();
        interrupted.truncate(1023);
        interrupted.push_front(request);
        Ok(())
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let name = shown_name(name);
        self.run(|tree| async move { entry(reply, tree.lookup(parent.0, &name).await) });
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.tree.inodes.lock().forget(ino.0, lookups);
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.run(|tree| async move { attr(reply, tree.getattr(ino.0).await) });
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        _accessed: Option<TimeOrNow>,
        modified: Option<TimeOrNow>,
        _changed: Option<SystemTime>,
        _: Option<FileHandle>,
        _created: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kills_set_id: bool,
        reply: ReplyAttr,
    ) {
        let modified = match modified {
            Some(TimeOrNow::SpecificTime(time)) => match time.try_into() {
                Ok(time) => Some(time),
                Err(_) => return reply.error(Errno::EINVAL),
            },
            now => now.map(|_| self.tree.peer.clock.now()),
        };
        let mode = mode.map(|mode| permission_bits(mode, 0));
        let new = NewAttributes { mode, owner: [uid, gid], size, modified };
        self.run(|tree| async move { attr(reply, tree.setattr(ino.0, new).await) });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        self.run(|tree| async move { data(reply, tree.read_link(ino.0).await) });
    }

    /// Devices, pipes and sockets mean nothing on another machine.
    fn mknod(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        if rustix::fs::FileType::from_raw_mode(mode) != rustix::fs::FileType::RegularFile {
            return reply.error(Errno::EPERM);
        }
        let name = shown_name(name);
        self.run(|tree| async move {
            let made =
                tree.create(parent.0, &name, permission_bits(mode, umask), OFlags::EXCL).await;
            if let Ok(made) = &made {
                let _ = tree.release(made.attr.ino.0, false).await;
            }
            entry(reply, made);
        });
    }

    fn mkdir(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let name = shown_name(name);
        let mode = permission_bits(mode, umask);
        self.run(|tree| async move { entry(reply, tree.make_folder(parent.0, &name, mode).await) });
    }

    fn unlink(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = shown_name(name);
        self.run(|tree| async move { empty(reply, tree.unlink(parent.0, &name).await) });
    }

    fn rmdir(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = shown_name(name);
        self.run(|tree| async move { empty(reply, tree.remove_folder(parent.0, &name).await) });
    }

    fn symlink(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        target: &Path,
        _: Owner,
        reply: ReplyEntry,
    ) {
        let name = shown_name(name);
        let target = target.as_os_str().as_bytes().to_vec();
        self.run(
            |tree| async move { entry(reply, tree.make_link(parent.0, &name, &target).await) },
        );
    }

    fn rename(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        new_parent: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        if !flags.difference(RenameFlags::RENAME_NOREPLACE).is_empty() {
            return reply.error(Errno::EINVAL);
        }
        let [name, new_name] = [name, new_name].map(shown_name);
        self.run(|tree| async move {
            empty(
                reply,
                tree.rename((parent.0, &name), (new_parent.0, &new_name), flags.is_empty()).await,
            )
        });
    }

    /// This is the errno of a file system that has no hard links.
    fn link(&self, _: &Request, _: INodeNo, _: INodeNo, _: &OsStr, reply: ReplyEntry) {
        reply.error(Errno::EPERM);
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        let flags = open_flags(flags.0);
        self.run(|tree| async move {
            match tree.open(ino.0, flags).await {
                Ok(true) => reply.opened(handle_for(flags), FopenFlags::FOPEN_KEEP_CACHE),
                Ok(false) => reply.opened(handle_for(flags), FopenFlags::empty()),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn create(
        &self,
        _: &Request,
        parent: INodeNo,
        name: &OsStr,
        mode: u32,
        umask: u32,
        flags: i32,
        _: bool,
        _: Owner,
        reply: ReplyCreate,
    ) {
        let name = shown_name(name);
        let flags = open_flags(flags);
        self.run(|tree| async move {
            match tree.create(parent.0, &name, permission_bits(mode, umask), flags).await {
                Ok(Attributes { attr, ttl }) => {
                    reply.created(&ttl, &attr, GENERATION, handle_for(flags), FopenFlags::empty())
                }
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn read(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.run(|tree| async move { data(reply, tree.read(ino.0, offset, size).await) });
    }

    fn write(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        bytes: &[u8],
        write_flags: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // The kernel may not know the file's present size. Pages of a mapping go where they belong.
        let appends = open_flags(flags.0).contains(OFlags::APPEND)
            && !write_flags.contains(WriteFlags::FUSE_WRITE_CACHE);
        let offset = (!appends).then_some(offset);
        if !self.tree.has_ended.load(SeqCst)
            && let Some(answer) = self.tree.try_write(ino.0, offset, bytes)
        {
            return written(reply, bytes.len(), answer);
        }
        let bytes = bytes.to_vec();
        self.run(|tree| async move {
            written(reply, bytes.len(), tree.write(ino.0, offset, &bytes).await)
        });
    }

    fn fallocate(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        offset: u64,
        length: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        if mode != 0 {
            return reply.error(Errno::EOPNOTSUPP);
        }
        self.run(
            |tree| async move { empty(reply, tree.resize(ino.0, offset + length, true).await) },
        );
    }

    /// Closing any descriptor of a file releases its process's `fcntl` locks on that file.
    fn flush(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        reply: ReplyEmpty,
    ) {
        self.run(|tree| async move {
            let flushed = if handle.0 == 0 { Ok(()) } else { tree.flush(ino.0).await };
            let unlocked =
                tree.unlock(ino.0, RangeLock::whole_file(LockFamily::Fcntl, owner.0, false)).await;
            empty(reply, flushed.and(unlocked));
        });
    }

    fn release(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        owner: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        self.run(|tree| async move {
            if let Some(owner) = owner {
                let _ = tree
                    .unlock(ino.0, RangeLock::whole_file(LockFamily::Flock, owner.0, false))
                    .await;
            }
            empty(reply, tree.release(ino.0, handle.0 != 0).await);
        });
    }

    fn fsync(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(|tree| async move {
            match tree.open_file(ino.0) {
                Some(file) => empty(reply, tree.sync_file(&file).await),
                None => reply.error(Errno::EBADF),
            }
        });
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        self.run(|tree| async move {
            match tree.open_folder(ino.0).await {
                Ok(handle) => reply.opened(FileHandle(handle), FopenFlags::empty()),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn readdirplus(
        &self,
        _: &Request,
        ino: INodeNo,
        handle: FileHandle,
        offset: u64,
        mut reply: ReplyDirectoryPlus,
    ) {
        self.run(|tree| async move {
            match tree.read_folder(ino.0, handle.0, offset, &mut reply).await {
                Ok(()) => reply.ok(),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn releasedir(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        reply: ReplyEmpty,
    ) {
        self.tree.open_folders.close(handle.0);
        reply.ok();
    }

    fn fsyncdir(&self, _: &Request, ino: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        self.run(|tree| async move { empty(reply, tree.sync_around(ino.0).await) });
    }

    fn statfs(&self, _: &Request, ino: INodeNo, reply: ReplyStatfs) {
        self.run(|tree| async move {
            let space = tree.space(ino.0).await;
            let [used, free] =
                [space.used, space.available].map(|bytes| bytes / u64::from(BLOCK_BYTES));
            reply.statfs(used + free, free, free, 0, 0, BLOCK_BYTES, 255, BLOCK_BYTES);
        });
    }

    fn setxattr(
        &self,
        _: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let flags = rustix::fs::XattrFlags::from_bits_retain(flags as u32);
        let must_exist =
            (!flags.is_empty()).then(|| flags.contains(rustix::fs::XattrFlags::REPLACE));
        let [name, value] = [name.as_bytes(), value].map(<[u8]>::to_vec);
        self.run(|tree| async move {
            empty(reply, tree.set_xattr(ino.0, &name, Some(&value), must_exist).await)
        });
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, size: u32, reply: ReplyXattr) {
        let name = name.as_bytes().to_vec();
        self.run(|tree| async move { xattr(reply, size, tree.get_xattr(ino.0, &name).await) });
    }

    fn listxattr(&self, _: &Request, ino: INodeNo, size: u32, reply: ReplyXattr) {
        self.run(|tree| async move { xattr(reply, size, tree.list_xattrs(ino.0).await) });
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        let name = name.as_bytes().to_vec();
        self.run(|tree| async move {
            empty(reply, tree.set_xattr(ino.0, &name, None, Some(true)).await)
        });
    }

    fn access(&self, _: &Request, ino: INodeNo, mask: AccessFlags, reply: ReplyEmpty) {
        self.run(|tree| async move { empty(reply, tree.access(ino.0, mask).await) });
    }

    fn ioctl(
        &self,
        _: &Request,
        _: INodeNo,
        _: FileHandle,
        _: IoctlFlags,
        _: u32,
        _: &[u8],
        _: u32,
        reply: ReplyIoctl,
    ) {
        reply.error(Errno::ENOTTY);
    }

    fn getlk(
        &self,
        _: &Request,
        ino: INodeNo,
        _: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        _: u32,
        reply: ReplyLock,
    ) {
        self.run(|tree| async move {
            match tree.test_lock(ino.0, fcntl_lock(owner, first, last, kind)).await {
                Ok(Some(lock)) => {
                    let kind = if lock.is_exclusive { WRITE_LOCK } else { READ_LOCK };
                    reply.locked(lock.first, lock.last, kind, 0)
                }
                Ok(None) => reply.locked(first, last, UNLOCK, 0),
                Err(errno) => reply.error(errno),
            }
        });
    }

    fn setlk(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        _: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        self.set_lock(request, ino, (fcntl_lock(owner, first, last, kind), kind), waits, reply);
    }

    fn flock(
        &self,
        request: &Request,
        ino: INodeNo,
        _: FileHandle,
        owner: LockOwner,
        kind: i32,
        _: u32,
        waits: bool,
        reply: ReplyEmpty,
    ) {
        let lock = RangeLock::whole_file(LockFamily::Flock, owner.0, kind == WRITE_LOCK);
        self.set_lock(request, ino, (lock, kind), waits, reply);
    }
}
