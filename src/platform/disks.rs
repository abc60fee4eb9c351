//! Detects the kind of file system that a folder is on, and what this process can do there.

use std::{ffi::OsStr, io, path::Path};

use cap_std::fs::{Dir, Metadata};
pub use system::*;

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum FileSystem {
    /// A file system with modes, change times, and inode numbers that survive a remount.
    #[default]
    Native,
    /// A network or FUSE file system, whose inode numbers may change at each mount.
    Remote,
    /// FAT, exFAT and similar: no modes, no change times, and no stable inode numbers.
    Fat,
}

#[derive(Debug, Clone, Copy, Default)]
pub struct FolderTraits {
    pub file_system: FileSystem,
    /// The folder is known to match names only by their exact spelling.
    pub is_case_sensitive: bool,
}

/// Why an entry cannot be removed or renamed although this process may write to its folder.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Obstacle {
    MountPoint,
    /// The entry or its folder is marked immutable or append-only.
    Immutable,
    /// The entry belongs to another user, in a folder with the sticky bit.
    Sticky,
}

#[cfg(target_os = "linux")]
mod system {
    use cap_std::fs::MetadataExt;
    use rustix::{
        fs::{AtFlags, CWD, StatxAttributes, StatxFlags, fstatfs, ioctl_getflags, major, statx},
        thread::{CapabilitySet, capabilities},
    };

    use super::*;

    /// The `statfs` magic numbers of ext2 to ext4, XFS, Btrfs, F2FS, tmpfs and overlayfs. These
    /// never wait for a server or a FUSE process.
    pub const LOCAL_FILE_SYSTEMS: [u32; 6] =
        [0xef53, 0x5846_5342, 0x9123_683e, 0xf2f5_2010, 0x0102_1994, 0x794c_7630];
    const FUSE: u32 = 0x6573_5546;
    /// FAT and exFAT.
    const FAT: [u32; 2] = [0x4d44, 0x2011_bab0];
    /// SMB, in its two versions, and 9P.
    const RENUMBERED: [u32; 3] = [0xff53_4d42, 0xfe53_4d42, 0x0102_1997];
    /// The inode flag of a case-insensitive folder.
    const CASEFOLD: u32 = 0x4000_0000;

    pub fn folder_traits(dir: &Dir, metadata: &Metadata) -> io::Result<FolderTraits> {
        let magic = fstatfs(dir)?.f_type as u32;
        // FUSE on a block device is how exFAT and NTFS are mounted without a kernel driver.
        let file_system = if FAT.contains(&magic) || (magic == FUSE && major(metadata.dev()) != 0) {
            FileSystem::Fat
        } else if magic == FUSE || RENUMBERED.contains(&magic) {
            FileSystem::Remote
        } else {
            FileSystem::Native
        };
        // A file system without inode flags cannot have the casefold flag.
        let has_no_casefold =
            |opened| ioctl_getflags(&opened).map_or(true, |flags| flags.bits() & CASEFOLD == 0);
        let is_case_sensitive =
            LOCAL_FILE_SYSTEMS.contains(&magic) && dir.open(".").is_ok_and(has_no_casefold);
        Ok(FolderTraits { file_system, is_case_sensitive })
    }

    pub fn is_mount_point(path: &Path) -> bool {
        // A bind mount can have the same device number as its parent folder.
        let found = statx(CWD, path, AtFlags::empty(), StatxFlags::empty());
        found.is_ok_and(|found| found.stx_attributes.contains(StatxAttributes::MOUNT_ROOT))
            || has_own_device(path)
    }

    pub fn obstacle(
        dir: &Dir,
        folder: &Metadata,
        name: &OsStr,
        metadata: &Metadata,
    ) -> io::Result<Option<Obstacle>> {
        let attributes = match statx(dir, name, AtFlags::SYMLINK_NOFOLLOW, StatxFlags::empty()) {
            Err(rustix::io::Errno::NOSYS) => StatxAttributes::empty(),
            found => found?.stx_attributes,
        };
        let user = super::super::user_id();
        let is_protected =
            folder.mode() & 0o1000 != 0 && folder.uid() != user && metadata.uid() != user;
        let may_override =
            || capabilities(None).is_ok_and(|sets| sets.effective.contains(CapabilitySet::FOWNER));
        Ok(
            if attributes.contains(StatxAttributes::MOUNT_ROOT)
                || (metadata.is_dir() && metadata.dev() != folder.dev())
            {
                Some(Obstacle::MountPoint)
            } else if attributes.intersects(StatxAttributes::IMMUTABLE | StatxAttributes::APPEND) {
                Some(Obstacle::Immutable)
            } else if is_protected && !may_override() {
                Some(Obstacle::Sticky)
            } else {
                None
            },
        )
    }
}

#[cfg(not(target_os = "linux"))]
mod system {
    use cap_fs_ext::MetadataExt;

    use super::*;

    pub fn folder_traits(_: &Dir, _: &Metadata) -> io::Result<FolderTraits> {
        Ok(FolderTraits::default())
    }

    pub fn is_mount_point(path: &Path) -> bool {
        has_own_device(path)
    }

    pub fn obstacle(
        _: &Dir,
        folder: &Metadata,
        _: &OsStr,
        metadata: &Metadata,
    ) -> io::Result<Option<Obstacle>> {
        Ok((metadata.is_dir() && metadata.dev() != folder.dev()).then_some(Obstacle::MountPoint))
    }
}

#[cfg(unix)]
fn has_own_device(path: &Path) -> bool {
    let device = |path: &Path| Some(std::os::unix::fs::MetadataExt::dev(&path.metadata().ok()?));
    path.is_dir() && path.parent().is_some_and(|parent| device(parent) != device(path))
}

#[cfg(not(unix))]
fn has_own_device(_: &Path) -> bool {
    false
}

/// The ctime: when the file or its metadata last changed, in nanoseconds since 1970. No program can
/// set this time.
#[cfg(unix)]
pub fn change_time(metadata: &Metadata) -> Option<i128> {
    use cap_std::fs::MetadataExt;
    Some(i128::from(metadata.ctime()) * 1_000_000_000 + i128::from(metadata.ctime_nsec()))
}

#[cfg(not(unix))]
pub fn change_time(_: &Metadata) -> Option<i128> {
    None
}
