//! Every call that differs between systems, each with a portable fallback.

mod disks;
mod mounts;
mod permissions;
mod posix;
mod speed;

use std::{
    ffi::{OsStr, OsString},
    fs::{File, OpenOptions},
    io,
    path::Path,
};

use cap_std::fs::Dir;
pub use disks::*;
pub use mounts::*;
pub use permissions::*;
pub use posix::*;
pub use speed::*;

/// Options for a file that only its owner can read.
pub fn private_file() -> OpenOptions {
    #[cfg_attr(not(unix), allow(unused_mut))]
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    options
}

/// Opens a folder by a path that had no symlink in it when it was exposed. Fails if it has one now,
/// because a member could have moved a symlink into the path.
pub fn open_root(path: &Path) -> io::Result<Dir> {
    #[cfg(target_os = "linux")]
    {
        use rustix::{
            fs::{CWD, Mode, OFlags, ResolveFlags, openat2},
            io::Errno,
        };
        let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC;
        match openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
            // Old kernels and some sandboxes lack `openat2`.
            Err(Errno::NOSYS | Errno::PERM | Errno::LOOP) => {}
            opened => return Ok(Dir::from_std_file(opened?.into())),
        }
    }
    if path.canonicalize()? != path {
        return Err(io::Error::other("its path now passes through a link"));
    }
    Dir::open_ambient_dir(path, cap_std::ambient_authority())
}

/// Opens `dir` as a file, to sync it or set its time. Returns `None` on Windows, which cannot do
/// that and needs no such sync.
pub fn as_file(dir: &Dir) -> io::Result<Option<File>> {
    cfg!(unix).then(|| dir.open(".").map(cap_std::fs::File::into_std)).transpose()
}

/// Makes the entries of `dir` durable.
pub fn sync_dir(dir: &Dir) -> io::Result<()> {
    as_file(dir)?.map_or(Ok(()), |file| file.sync_all())
}

/// Creates an unnamed file (`O_TMPFILE`) on the file system of `dir`. A crash cannot leave it
/// behind.
#[cfg(target_os = "linux")]
pub fn create_unnamed(dir: &Dir) -> Option<File> {
    use rustix::fs::{Mode, OFlags, openat};
    static CAN_NAME: std::sync::LazyLock<bool> =
        std::sync::LazyLock::new(|| Path::new("/proc/self/fd").is_dir());
    let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
    CAN_NAME
        .then(|| openat(dir, ".", flags, Mode::from_raw_mode(0o666)).ok())
        .flatten()
        .map(File::from)
}

/// Links a file from [`create_unnamed`] into `dir`. `name` must not exist yet.
#[cfg(target_os = "linux")]
pub fn name_unnamed(file: &File, dir: &Dir, name: &OsStr) -> io::Result<()> {
    use rustix::fs::{AtFlags, CWD, linkat};
    // Before Linux 6.10, `AT_EMPTY_PATH` needs a privilege.
    if linkat(file, "", dir, name, AtFlags::EMPTY_PATH).is_ok() {
        return Ok(());
    }
    let path = format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file));
    Ok(linkat(CWD, path, dir, name, AtFlags::SYMLINK_FOLLOW)?)
}

#[cfg(not(target_os = "linux"))]
pub fn create_unnamed(_: &Dir) -> Option<File> {
    None
}

#[cfg(not(target_os = "linux"))]
pub fn name_unnamed(_: &File, _: &Dir, _: &OsStr) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Identifies the system within which device and inode numbers are unique. Containers on one Linux
/// kernel get the same id.
pub fn machine_id() -> String {
    std::fs::read_to_string("/proc/sys/kernel/random/boot_id")
        .unwrap_or_else(|_| gethostname::gethostname().to_string_lossy().into())
}

/// Renames, but fails if the new name exists. Without `RENAME_NOREPLACE` it is a plain rename.
pub fn rename_to_free_name(from: &Dir, old: &OsStr, to: &Dir, new: &OsStr) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        use rustix::{fs::RenameFlags, io::Errno};
        match rustix::fs::renameat_with(from, old, to, new, RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
            outcome => return Ok(outcome?),
        }
    }
    from.rename(old, to, new)
}

/// A link's target as text, escaped as [`shown_name`] does.
pub fn shown_target(target: &[u8]) -> String {
    #[cfg(unix)]
    return shown_name(std::os::unix::ffi::OsStrExt::from_bytes(target));
    #[cfg(not(unix))]
    String::from_utf8_lossy(target).into()
}

/// The inverse of [`shown_target`].
pub fn target_bytes(shown: &str) -> Vec<u8> {
    disk_name(shown).map_or_else(|| shown.into(), OsString::into_encoded_bytes)
}

pub use system::*;

#[cfg(unix)]
mod system {
    use std::{
        fs::Permissions,
        os::unix::{
            ffi::{OsStrExt, OsStringExt},
            fs::PermissionsExt,
        },
    };

    use rustix::io::Errno;
    use tokio::signal::unix::{SignalKind, signal};

    use super::*;

    /// A byte that is not valid UTF-8 is shown as the private-use character `ESCAPE + byte`.
    const ESCAPE: u32 = 0xef00;

    /// Whether `cause` means that a disk was unplugged, or that the server behind it is gone.
    pub fn is_disk_gone(cause: &io::Error) -> bool {
        const GONE: [Errno; 7] = [
            Errno::NODEV,
            Errno::NXIO,
            Errno::NOTCONN,
            Errno::STALE,
            Errno::HOSTDOWN,
            Errno::HOSTUNREACH,
            Errno::TIMEDOUT,
        ];
        Errno::from_io_error(cause).is_some_and(|errno| GONE.contains(&errno))
    }

    pub fn is_out_of_resources(cause: &io::Error) -> bool {
        matches!(Errno::from_io_error(cause), Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM))
    }

    pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
        std::fs::set_permissions(path, Permissions::from_mode(mode))
    }

    /// The byte that `c` stands for, if it is an escape.
    fn escaped_byte(c: char) -> Option<u8> {
        u8::try_from(u32::from(c).checked_sub(ESCAPE)?).ok().filter(|byte| !byte.is_ascii())
    }

    /// Converts a name on disk to its form in the shared tree, escaping bytes that are not UTF-8.
    pub fn shown_name(name: &OsStr) -> String {
        if let Some(name) = name.to_str() {
            return name.into();
        }
        let escape = |byte: &u8| char::from_u32(ESCAPE + u32::from(*byte));
        let mut shown = String::with_capacity(name.len());
        for chunk in name.as_bytes().utf8_chunks() {
            for c in chunk.valid().chars() {
                // Escape a character that looks like an escape, or it would be decoded as one.
                match escaped_byte(c) {
                    Some(_) => shown.extend(c.to_string().as_bytes().iter().filter_map(escape)),
                    None => shown.push(c),
                }
            }
            shown.extend(chunk.invalid().iter().filter_map(escape));
        }
        shown
    }

    /// The inverse of [`shown_name`].
    pub fn disk_name(shown: &str) -> Option<OsString> {
        if shown.is_ascii() {
            return Some(shown.into());
        }
        let mut bytes = Vec::with_capacity(shown.len());
        for c in shown.chars() {
            match escaped_byte(c) {
                Some(byte) => bytes.push(byte),
                None => bytes.extend_from_slice(c.encode_utf8(&mut [0; 4]).as_bytes()),
            }
        }
        let name = OsString::from_vec(bytes);
        Some(if shown_name(&name) == shown { name } else { shown.into() })
    }

    /// Completes on SIGTERM or Ctrl-C. Both are caught from the moment of this call.
    pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        Ok(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        })
    }

    pub fn user_id() -> u32 {
        rustix::process::geteuid().as_raw()
    }

    /// Raises the limit on open files to the hard limit, because the usual 1,024 are too few.
    pub fn raise_descriptor_limit() {
        use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
        let limit = getrlimit(Resource::Nofile);
        let _ =
            setrlimit(Resource::Nofile, Rlimit { current: limit.maximum.or(Some(10240)), ..limit });
    }

    pub fn descriptor_limit() -> usize {
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile).current;
        limit.and_then(|limit| limit.try_into().ok()).unwrap_or(usize::MAX)
    }

    /// The used and available bytes of the file system that `folder` is on.
    pub fn space(folder: &Dir, _: &Path) -> io::Result<(u64, u64)> {
        let found = rustix::fs::fstatvfs(folder)?;
        let bytes = |blocks: u64| blocks.saturating_mul(found.f_frsize);
        Ok((bytes(found.f_blocks.saturating_sub(found.f_bfree)), bytes(found.f_bavail)))
    }
}

#[cfg(not(unix))]
mod system {
    use super::*;

    pub fn is_disk_gone(cause: &io::Error) -> bool {
        matches!(cause.kind(), io::ErrorKind::NotConnected | io::ErrorKind::TimedOut)
    }

    pub fn is_out_of_resources(cause: &io::Error) -> bool {
        cause.kind() == io::ErrorKind::OutOfMemory
    }

    pub fn set_mode(_: &Path, _: u32) -> io::Result<()> {
        Ok(())
    }

    pub fn shown_name(name: &OsStr) -> String {
        name.to_string_lossy().into()
    }

    /// `None` for a name that Windows would read as a path, an alternate data stream or another
    /// name.
    pub fn disk_name(shown: &str) -> Option<OsString> {
        (!shown.contains(['\\', ':']) && !shown.ends_with(['.', ' '])).then(|| shown.into())
    }

    pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
        Ok(async {
            let _ = tokio::signal::ctrl_c().await;
        })
    }

    pub fn user_id() -> u32 {
        0
    }

    pub fn raise_descriptor_limit() {}

    pub fn descriptor_limit() -> usize {
        usize::MAX
    }

    pub fn space(_: &Dir, path: &Path) -> io::Result<(u64, u64)> {
        let found = fs4::statvfs(path)?;
        Ok((found.total_space().saturating_sub(found.free_space()), found.available_space()))
    }
}
