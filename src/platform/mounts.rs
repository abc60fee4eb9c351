//! Finds and removes mounts of the shared tree. Only Linux has any that VOFS made.

use std::{
    collections::HashSet,
    io,
    path::{Path, PathBuf},
    process::Command,
};

/// The source and mount point of each mount for which `is_wanted(source, type)` holds.
fn mounts(is_wanted: impl Fn(&str, &str) -> bool) -> Vec<(String, PathBuf)> {
    let table = std::fs::read("/proc/self/mounts").unwrap_or_default();
    let mount = |line: &str| {
        let mut fields = line.split(' ');
        let (source, place, kind) = (fields.next()?, fields.next()?, fields.next()?);
        let escapes = [("\\040", " "), ("\\011", "\t"), ("\\012", "\n"), ("\\134", "\\")];
        let place =
            escapes.iter().fold(place.to_owned(), |place, (code, c)| place.replace(code, c));
        is_wanted(source, kind).then(|| (source.into(), place.into()))
    };
    String::from_utf8_lossy(&table).lines().filter_map(mount).collect()
}

/// Every mount point, found without touching any disk.
pub fn mount_points() -> HashSet<PathBuf> {
    mounts(|_, _| true).into_iter().map(|(_, at)| at).collect()
}

/// The URL and mount point of each davfs2 mount.
pub fn webdav_mounts() -> Vec<(String, PathBuf)> {
    mounts(|source, _| source.starts_with("https://"))
}

/// The mount point of each FUSE mount of any peer on this machine.
pub fn fuse_mounts() -> Vec<PathBuf> {
    mounts(|_, kind| kind == "fuse.vofs").into_iter().map(|(_, at)| at).collect()
}

/// Fails while a program uses the mount, unless `is_lazy`.
pub fn unmount_fuse(dir: &Path, is_lazy: bool) -> io::Result<()> {
    let flags = if is_lazy { "-uz" } else { "-u" };
    let run = |program: &str| Command::new(program).args([flags, "--"]).arg(dir).output();
    let output = run("fusermount3").or_else(|_| run("fusermount"));
    // Root can mount without either program.
    let plain = || Command::new("umount").args(is_lazy.then_some("-l")).arg(dir).output();
    let output = output.or_else(|_| plain())?;
    if output.status.success() {
        return Ok(());
    }
    let message = String::from_utf8_lossy(&output.stderr);
    Err(io::Error::other(message.trim().rsplit(": ").next().unwrap_or_default()))
}

/// Unmounts `dir` if it is the mount of a peer that has died, and returns whether it did.
pub fn clear_dead_mount(dir: &Path) -> bool {
    // The kernel may answer `stat` from its cache, but it always passes `statfs` on.
    let is_dead = || fs4::statvfs(dir).is_err_and(|cause| super::is_disk_gone(&cause));
    fuse_mounts().iter().any(|at| at == dir) && is_dead() && unmount_fuse(dir, true).is_ok()
}
