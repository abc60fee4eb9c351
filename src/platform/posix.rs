//! What a mount needs from the system: symbolic links, the umask, reads and writes at an offset, and
//! a sync of many files.

use std::{
    ffi::OsStr,
    fs::{File, FileTimes},
    io,
    path::{Path, PathBuf},
    time::SystemTime,
};

use cap_std::fs::Dir;
use jiff::Timestamp;
pub use system::*;

pub const CAN_SYNC_FILE_SYSTEM: bool = cfg!(target_os = "linux");

/// Makes everything durable on the file system that `dir` is on.
pub fn sync_file_system(dir: &Dir) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    if let Some(folder) = super::as_file(dir)? {
        rustix::fs::syncfs(&folder)?;
        // Without a journal, `syncfs` writes some blocks after it has flushed the drive's cache.
        return folder.sync_all();
    }
    let _ = dir;
    Err(io::ErrorKind::Unsupported.into())
}

/// Sets the access time too, because exfat-fuse ignores a modified time that comes alone.
pub fn set_modified(file: &File, time: SystemTime) -> io::Result<()> {
    file.set_times(FileTimes::new().set_accessed(time).set_modified(time))
}

/// The process's umask. Only Linux tells it without changing it, so elsewhere it counts as strict.
pub fn umask() -> u32 {
    static UMASK: std::sync::LazyLock<Option<u32>> = std::sync::LazyLock::new(|| {
        let status = std::fs::read_to_string("/proc/self/status").ok()?;
        let octal = status.lines().find_map(|line| line.strip_prefix("Umask:"))?;
        u32::from_str_radix(octal.trim(), 8).ok()
    });
    UMASK.unwrap_or(0o077)
}

#[cfg(unix)]
mod system {
    use cap_std::fs::MetadataExt;
    use rustix::fs::{AtFlags, Timespec, Timestamps, UTIME_OMIT, symlinkat, utimensat};

    use super::*;

    pub fn make_link(dir: &Dir, name: &OsStr, target: &[u8]) -> io::Result<()> {
        Ok(symlinkat(target, dir, name)?)
    }

    pub fn set_link_modified(dir: &Dir, name: &OsStr, time: Timestamp) -> io::Result<()> {
        let (tv_sec, nanoseconds) = super::super::split_time(time);
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            last_modification: Timespec { tv_sec, tv_nsec: nanoseconds.into() },
        };
        Ok(utimensat(dir, name, &times, AtFlags::SYMLINK_NOFOLLOW)?)
    }

    /// Whether the file belongs to the user who runs this process.
    pub fn is_own(metadata: &cap_std::fs::Metadata) -> bool {
        metadata.uid() == super::super::user_id()
    }
}

#[cfg(not(unix))]
mod system {
    use super::*;

    pub fn make_link(_: &Dir, _: &OsStr, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::PermissionDenied.into())
    }

    pub fn set_link_modified(_: &Dir, _: &OsStr, _: Timestamp) -> io::Result<()> {
        Ok(())
    }

    pub fn is_own(_: &cap_std::fs::Metadata) -> bool {
        false
    }
}

/// Seconds since 1970, rounded down, and the nanoseconds that follow them.
pub fn split_time(time: Timestamp) -> (i64, u32) {
    let nanoseconds = time.as_nanosecond();
    (nanoseconds.div_euclid(1_000_000_000) as i64, nanoseconds.rem_euclid(1_000_000_000) as u32)
}

/// Syncs `files`, which are all in `folder`.
pub fn sync_files(folder: &Path, files: &[PathBuf]) -> io::Result<()> {
    /// Syncing a whole file system also writes other programs' data.
    const MIN_FOR_FILE_SYSTEM: usize = 16;
    if CAN_SYNC_FILE_SYSTEM && files.len() >= MIN_FOR_FILE_SYSTEM {
        return sync_file_system(&Dir::open_ambient_dir(folder, cap_std::ambient_authority())?);
    }
    let sync = |path| match File::options().write(true).open(path) {
        Err(cause) if cause.kind() == io::ErrorKind::NotFound => Ok(()),
        file => file?.sync_data(),
    };
    files.iter().try_for_each(sync)
}

/// Fills `buffer` from `offset` on, as far as the file reaches. Threads may share the file.
pub fn read_up_to_end_at(file: &File, mut buffer: &mut [u8], mut offset: u64) -> io::Result<()> {
    while !buffer.is_empty() {
        #[cfg(unix)]
        let count = std::os::unix::fs::FileExt::read_at(file, buffer, offset)?;
        #[cfg(windows)]
        let count = std::os::windows::fs::FileExt::seek_read(file, buffer, offset)?;
        if count == 0 {
            break;
        }
        buffer = &mut buffer[count..];
        offset += count as u64;
    }
    Ok(())
}

/// Threads may share the file.
pub fn write_all_at(file: &File, mut bytes: &[u8], mut offset: u64) -> io::Result<()> {
    while !bytes.is_empty() {
        #[cfg(unix)]
        let count = std::os::unix::fs::FileExt::write_at(file, bytes, offset)?;
        #[cfg(windows)]
        let count = std::os::windows::fs::FileExt::seek_write(file, bytes, offset)?;
        if count == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        bytes = &bytes[count..];
        offset += count as u64;
    }
    Ok(())
}
