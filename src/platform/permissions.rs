//! Modes, groups, POSIX ACLs and extended attributes. Even when some cannot be preserved, a new
//! file is never accessible to more local users than the file that it replaces or copies.

use std::{fs::File, io};

use cap_std::fs::{Dir, Metadata};
pub use modes::*;
pub use xattrs::*;

/// The extended attribute that holds a file's POSIX ACL.
pub const ACL_ATTRIBUTE: &str = "system.posix_acl_access";

/// Extended attributes, by name.
pub type Xattrs = Vec<(String, Vec<u8>)>;

/// Whether `cause` means that the file system does not support a change, or does not permit it.
pub fn is_unsupported(cause: &io::Error) -> bool {
    matches!(cause.kind(), io::ErrorKind::Unsupported | io::ErrorKind::PermissionDenied)
}

/// Narrows `mode` for a file whose group differs from the one that the mode was meant for. The
/// group and others both get only the permissions that both had.
pub fn for_another_group(mode: u32) -> u32 {
    let common = (mode >> 3) & mode & 0o7;
    (mode & !0o77) | (common << 3) | common
}

#[cfg(unix)]
mod modes {
    use std::{
        fs::Permissions,
        os::unix::fs::{MetadataExt as _, PermissionsExt, fchown},
    };

    use cap_std::fs::MetadataExt;
    use rustix::fs::{Access, AtFlags, accessat};

    use super::*;

    pub fn is_executable(metadata: &Metadata) -> bool {
        metadata.is_file() && metadata.mode() & 0o100 != 0
    }

    pub fn mode(metadata: &Metadata) -> Option<u32> {
        Some(metadata.mode() & 0o777)
    }

    pub fn group(metadata: &Metadata) -> Option<u32> {
        Some(metadata.gid())
    }

    /// Whether the file has the group that a new file in `folder` would be expected to get.
    pub fn has_usual_group(metadata: &Metadata, folder: &Metadata) -> bool {
        [folder.gid(), rustix::process::getegid().as_raw()].contains(&metadata.gid())
    }

    fn change_mode(file: &File, change: impl FnOnce(u32) -> u32) -> io::Result<()> {
        let present = file.metadata()?.mode() & 0o7777;
        let wanted = change(present);
        if wanted == present {
            Ok(())
        } else {
            file.set_permissions(Permissions::from_mode(wanted))
        }
    }

    /// Sets the execute bit for everyone who may read the file, or clears it for all.
    pub fn set_executable(file: &File, executable: bool) -> io::Result<()> {
        change_mode(file, |mode| match (executable, mode & 0o100 != 0) {
            (true, false) => (mode & 0o777) | (mode & 0o444) >> 2,
            (false, true) => mode & 0o666,
            _ => mode,
        })
    }

    /// Sets the `rwx` bits. A file that gains one loses its set-id bits.
    pub fn set_permission_bits(file: &File, mode: u32) -> io::Result<()> {
        let is_folder = file.metadata()?.is_dir();
        change_mode(file, |present| {
            let kept = if is_folder || mode & 0o777 & !present == 0 { 0o7000 } else { 0o1000 };
            (present & kept) | (mode & 0o777)
        })
    }

    /// Clears the permission bits that are in neither `mode` nor `owner_keeps`.
    pub fn restrict(file: &File, mode: u32, owner_keeps: u32) -> io::Result<()> {
        change_mode(file, |present| present & (mode | 0o7000 | owner_keeps))
    }

    /// Tries to set the file's group, and returns whether the file now has it.
    pub fn set_group(file: &File, group: u32) -> io::Result<bool> {
        Ok(file.metadata()?.gid() == group || fchown(file, None, Some(group)).is_ok())
    }

    /// Gives `file` the owner, group, mode, ACL and extended attributes of `old`, as far as the
    /// system allows. Set-id bits and capabilities do not pass to contents that someone else wrote.
    pub fn inherit(file: &File, old: &File) -> io::Result<()> {
        let wanted = old.metadata()?;
        if file.metadata()?.uid() != wanted.uid() {
            let _ = fchown(file, Some(wanted.uid()), None);
        }
        let has_group = set_group(file, wanted.gid())?;
        let attributes = read_xattrs(old)?;
        // Set the mode even if an attribute is refused, because some callers ignore the error.
        let copied = copy_xattrs(file, &attributes);
        let mode = wanted.mode() & 0o777;
        // With an ACL, the group bits are its mask, and say nothing of what the old group had.
        let has_acl = attributes.iter().any(|(name, _)| name == ACL_ATTRIBUTE);
        let mode = if has_acl && (!has_group || copied.is_err()) {
            mode & 0o700
        } else if has_group {
            mode
        } else {
            for_another_group(mode)
        };
        change_mode(file, |_| mode).and(copied)
    }

    fn copy_xattrs(file: &File, attributes: &[(String, Vec<u8>)]) -> io::Result<()> {
        // The new file may have inherited an ACL from its folder.
        if attributes.iter().all(|(name, _)| name != ACL_ATTRIBUTE) {
            remove_acl(file)?;
        }
        for (name, value) in attributes {
            if name.starts_with("user.") || name.starts_with("system.") {
                write_xattr(file, name, value)?;
            } else if !["security.capability", "security.ima", "security.evm"]
                .contains(&name.as_str())
            {
                // The system decides who may set a security label.
                let _ = write_xattr(file, name, value);
            }
        }
        Ok(())
    }

    /// Whether this user could open the file for writing. A file with no write bit counts as
    /// read-only even for root.
    pub fn is_writable(dir: &Dir, name: &std::ffi::OsStr, metadata: &Metadata) -> bool {
        metadata.mode() & 0o222 != 0
            && accessat(dir, name, Access::WRITE_OK, AtFlags::empty())
                != Err(rustix::io::Errno::ACCESS)
    }

    /// Fails unless this process may add and remove names in `dir`.
    pub fn check_writable(dir: &Dir) -> io::Result<()> {
        Ok(accessat(dir, ".", Access::WRITE_OK, AtFlags::empty())?)
    }
}

#[cfg(not(unix))]
mod modes {
    use super::*;

    pub fn is_executable(_: &Metadata) -> bool {
        false
    }

    pub fn mode(_: &Metadata) -> Option<u32> {
        None
    }

    pub fn group(_: &Metadata) -> Option<u32> {
        None
    }

    pub fn has_usual_group(_: &Metadata, _: &Metadata) -> bool {
        true
    }

    pub fn set_executable(_: &File, _: bool) -> io::Result<()> {
        Ok(())
    }

    pub fn set_permission_bits(_: &File, _: u32) -> io::Result<()> {
        Ok(())
    }

    pub fn restrict(_: &File, _: u32, _: u32) -> io::Result<()> {
        Ok(())
    }

    pub fn set_group(_: &File, _: u32) -> io::Result<bool> {
        Ok(false)
    }

    pub fn inherit(_: &File, _: &File) -> io::Result<()> {
        Ok(())
    }

    pub fn is_writable(_: &Dir, _: &std::ffi::OsStr, metadata: &Metadata) -> bool {
        !metadata.permissions().readonly()
    }

    pub fn check_writable(_: &Dir) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(target_os = "linux")]
mod xattrs {
    use rustix::{
        fs::{
            XattrFlags, fgetxattr, fgetxattr_query, flistxattr, flistxattr_query, fremovexattr,
            fsetxattr,
        },
        io::Errno,
    };

    use super::*;

    /// Linux's limit on the size of one value, and of the list of names.
    const MAX_BYTES: usize = 64 << 10;

    /// Returns an empty list on a file system without extended attributes.
    pub fn read_xattrs(file: &File) -> io::Result<Xattrs> {
        if matches!(flistxattr_query(file), Ok(0) | Err(Errno::NOTSUP)) {
            return Ok(Vec::new());
        }
        let mut names = vec![0; MAX_BYTES];
        let length = flistxattr(file, &mut names[..])?;
        let mut buffer = vec![0; MAX_BYTES];
        let mut attributes = Vec::new();
        for name in names[..length].split(|byte| *byte == 0).filter(|name| !name.is_empty()) {
            let name = str::from_utf8(name)
                .map_err(|_| io::Error::other("an extended attribute's name is not UTF-8"))?;
            match fgetxattr(file, name, &mut buffer[..]) {
                Err(Errno::NODATA) => {}
                length => attributes.push((name.into(), buffer[..length?].into())),
            }
        }
        Ok(attributes)
    }

    pub fn write_xattr(file: &File, name: &str, value: &[u8]) -> io::Result<()> {
        Ok(fsetxattr(file, name, value, XattrFlags::empty())?)
    }

    pub fn remove_acl(file: &File) -> io::Result<()> {
        if fgetxattr_query(file, ACL_ATTRIBUTE).is_ok() {
            fremovexattr(file, ACL_ATTRIBUTE)?;
        }
        Ok(())
    }
}

#[cfg(not(target_os = "linux"))]
mod xattrs {
    use super::*;

    pub fn read_xattrs(_: &File) -> io::Result<Xattrs> {
        Ok(Vec::new())
    }

    pub fn write_xattr(_: &File, _: &str, _: &[u8]) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    pub fn remove_acl(_: &File) -> io::Result<()> {
        Ok(())
    }
}
