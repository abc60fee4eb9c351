//! Which folders can be mount points, and the steps that mount the tree over WebDAV on each system.
//! `vofs mount` and the web page both show those steps.

use std::{
    borrow::Cow,
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use voms::ca::Certificate;

use crate::{
    error::{Cause, Kind, Result},
    platform,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub enum OperatingSystem {
    Linux,
    Macos,
    Windows,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct MountStep {
    pub text: String,
    pub command: Option<String>,
}

/// Returns the mount point with its symlinks resolved.
pub fn check_mount_point(dir: &Path, exposed: &[PathBuf]) -> Result<PathBuf> {
    let refuse = |why: &dyn std::fmt::Display| {
        Kind::Conflict.because(format_args!("cannot mount at {}: {why}", dir.display()))
    };
    let path = resolve_mount_point(dir).map_err(|cause| refuse(&cause))?;
    if platform::webdav_mounts().iter().any(|(_, at)| *at == path)
        || platform::fuse_mounts().contains(&path)
        || platform::is_mount_point(&path)
    {
        return Err(refuse(&"something is mounted there already").with_cause(Cause::Busy));
    }
    if let Some(outer) = platform::fuse_mounts().iter().find(|outer| path.starts_with(outer)) {
        return Err(refuse(&format_args!("it lies in the mount at {}", outer.display())));
    }
    // Anyone who could open that folder would get the whole tree, with this user's rights.
    if let Some(folder) = exposed.iter().find(|folder| path.starts_with(folder)) {
        return Err(refuse(&format_args!(
            "it lies in {}, which is exposed; choose a folder outside",
            folder.display()
        )));
    }
    match path.read_dir().map(|mut entries| entries.next()) {
        Ok(Some(_)) => Err(refuse(&"it is not empty, and the mount would hide what is in it")
            .with_cause(Cause::NotEmpty)),
        Err(cause) if cause.kind() != std::io::ErrorKind::NotFound => Err(refuse(&cause)),
        _ => Ok(path),
    }
}

/// Canonicalizes `dir`, even if its last components are missing or are a mount that no longer responds.
pub fn resolve_mount_point(dir: &Path) -> std::io::Result<PathBuf> {
    let dir = std::path::absolute(dir)?;
    dir.canonicalize().or_else(|cause| match dir.parent().zip(dir.file_name()) {
        Some((parent, name)) => Ok(resolve_mount_point(parent)?.join(name)),
        None => Err(cause),
    })
}

/// The peer to mount.
pub struct MountSource<'a> {
    /// The host, with its port unless that is 443.
    pub authority: &'a http::uri::Authority,
    pub user: &'a str,
    /// The CA that the client must trust, and the file that holds it. This is `None` if the peer's
    /// certificate is from a public CA.
    pub ca: Option<(&'a Certificate, &'a Path)>,
}

/// Quotes `word` for a POSIX shell.
pub fn shell_quote(word: &str) -> Cow<'_, str> {
    shlex::try_quote(word).unwrap_or(word.into())
}

/// The folder with davfs2's settings for one VO. It cannot be in the peer's home, because davfs2
/// reads it as its own system user.
pub fn davfs_folder(ca: Option<&Certificate>) -> String {
    let vo = ca.map(|ca| format!("-{:.8}", ca.key.id())).unwrap_or_default();
    format!("/etc/davfs2/vofs{vo}")
}

/// The lines that start davfs2's settings file. The user's own lines follow, and so override them.
///
/// With its default buffer, davfs2 cannot list a folder on recent kernels. With its default delay,
/// it renames an editor's new file over the old one before it has uploaded the contents.
pub fn davfs_settings(ca: Option<&Certificate>) -> Vec<String> {
    let trust = ca.map(|_| format!("trust_ca_cert {}/ca.pem", davfs_folder(ca)));
    trust.into_iter().chain(["buf_size 64", UPLOAD_AT_CLOSE].map(Into::into)).collect()
}

pub const UPLOAD_AT_CLOSE: &str = "delay_upload 0";

/// The modes keep the machine's other users from working in the mount under this user's name.
pub fn davfs_options(settings_file: &str, uid: &str) -> String {
    format!("conf={settings_file},uid={uid},dir_mode=700,file_mode=600")
}

fn step(text: impl Into<String>, command: Option<String>) -> MountStep {
    MountStep { text: text.into(), command }
}

impl MountSource<'_> {
    pub fn url(&self) -> String {
        format!("https://{}/", self.authority)
    }

    pub fn steps(&self, system: OperatingSystem) -> Vec<MountStep> {
        match system {
            OperatingSystem::Linux => self.linux(),
            OperatingSystem::Macos => self.macos(),
            OperatingSystem::Windows => self.windows(),
        }
    }

    fn linux(&self) -> Vec<MountStep> {
        let ca = self.ca.map(|(ca, _)| ca);
        let folder = davfs_folder(ca);
        let file = format!("{folder}/davfs2.conf");
        let options = davfs_options(&file, "$(id -u)");
        let trust = self.ca.map(|(_, file)| {
            let file = file.to_string_lossy();
            let command = format!("sudo install -D -m 644 {} {folder}/ca.pem", shell_quote(&file));
            step("Let davfs2, and nothing else, trust the VO's certificate.", Some(command))
        });
        let [lines, patterns] = ["", " -e"].map(|flag| {
            davfs_settings(ca).iter().map(|line| format!("{flag} '{line}'")).collect::<String>()
        });
        let settings = format!(
            "own=$(grep -svxF{patterns} {file} || true); \
             printf '%s\\n'{lines} \"$own\" | sudo install -D -m 644 /dev/stdin {file}"
        );
        let url = self.url();
        let mount = format!(
            "mkdir -p ~/shared && sudo mount -t davfs -o {options} {} ~/shared",
            shell_quote(&url)
        );
        let sign_in = format!(
            "Mount the tree at ~/shared, and sign in as {0}. If davfs2 asks for no name, it has \
             taken one from /etc/davfs2/secrets: unmount, and add the option username={0}.",
            self.user
        );
        let rest = [
            step("Write its settings, and keep any of your own.", Some(settings)),
            step(sign_in, Some(mount)),
        ];
        let install = step("Install davfs2.", Some("sudo apt install davfs2".into()));
        [install].into_iter().chain(trust).chain(rest).collect()
    }

    fn macos(&self) -> Vec<MountStep> {
        let trust = self.ca.map(|(_, file)| {
            let command = format!(
                "security add-trusted-cert -p ssl -s {} -k ~/Library/Keychains/login.keychain-db {}",
                shell_quote(self.authority.host().trim_matches(['[', ']'])),
                shell_quote(&file.to_string_lossy())
            );
            step("In Terminal, trust the VO's certificate for this host.", Some(command))
        });
        let text = format!(
            "In Finder, choose Go > Connect to Server, enter this address and sign in as {}.",
            self.user
        );
        trust.into_iter().chain([step(text, Some(self.url()))]).collect()
    }

    fn windows(&self) -> Vec<MountStep> {
        let trust = self.ca.map(|(_, file)| {
            step(
                "In a command prompt, trust the VO's certificate. This lets a member of the VO pose as \
                 any website to you; a peer with a certificate from a public CA needs no such trust.",
                Some(format!("certutil -user -addstore Root \"{}\"", file.display())),
            )
        });
        let host = self.authority.host();
        let port = self.authority.port_u16().unwrap_or(443);
        // A UNC path cannot hold the colons of an IPv6 address.
        let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(address) => format!("{}.ipv6-literal.net", address.replace(':', "-")),
            None => host.into(),
        };
        let map = format!("net use V: \\\\{host}@SSL@{port}\\DavWWWRoot /user:{} *", self.user);
        trust
            .into_iter()
            .chain([step("Map the tree to drive V:, and enter your password.", Some(map))])
            .collect()
    }
}
