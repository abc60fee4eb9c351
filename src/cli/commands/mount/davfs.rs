//! Mounts a peer with davfs2, as the user who was asked for.

use std::{fs, path::Path};

use voms::{Secret, ca::Certificate};

use super::root::{as_root, run};
use crate::{
    cli::output,
    error::{Error, Kind, Result},
    mounting::{self, MountSource, UPLOAD_AT_CLOSE},
    peer::Home,
    platform,
};

const SYSTEM_SETTINGS: &str = "/etc/davfs2/davfs2.conf";
/// This is in memory, so a password never reaches a disk.
const SECRETS_FOLDER: &str = "/run/vofs-davfs2";

/// davfs2 prefers the system's secrets to an answer at its prompts, and which prompts it shows
/// depends on its version and on any proxy. So it is told to ask nothing, and is given a secrets file
/// that only root can read, and that is emptied once davfs2 has started.
pub fn check_installed(dir: &Path) -> Result<()> {
    let folders = ["/sbin", "/usr/sbin", "/usr/local/sbin", "/usr/bin"];
    if folders.iter().any(|folder| Path::new(folder).join("mount.davfs").exists()) {
        return Ok(());
    }
    Err(Kind::Conflict.because(format_args!(
        "cannot mount at {}: davfs2 is not installed; on Debian and Ubuntu, run \
         `sudo apt install davfs2`",
        dir.display()
    )))
}

pub fn mount(source: &MountSource<'_>, password: &Secret, dir: &Path) -> Result<()> {
    let stored = store_settings(source.ca.map(|(ca, _)| ca))?;
    fs::create_dir_all(dir).map_err(|cause| Error::of_io(&cause, dir.display()))?;
    let name = blake3::hash(dir.as_os_str().as_encoded_bytes()).to_hex();
    let secrets = format!("{SECRETS_FOLDER}/{name:.16}");
    let sign_in = [format!("secrets {secrets}"), "ask_auth 0".into()];
    let others =
        stored.lines().filter(|line| !matches!(words(line)[..], ["secrets" | "ask_auth", _]));
    let settings = as_text(sign_in.iter().map(String::as_str).chain(others));

    let uid = if platform::user_id() == 0 { std::env::var("SUDO_UID").ok() } else { None };
    let uid = uid.unwrap_or_else(|| platform::user_id().to_string());
    let mut command = as_root("mount");
    let options = mounting::davfs_options("/dev/stdin", &uid);
    command.args(["-t", "davfs", "-o", &options, &source.url()]).arg(dir);
    // The sign-in has just been checked over a direct connection.
    for variable in ["https_proxy", "http_proxy", "all_proxy"] {
        command.env_remove(variable);
    }

    let credentials = [&source.url(), source.user, password.reveal()].map(quote).join(" ");
    install(&secrets, "600", &(credentials + "\n"))?;
    let mounted = run(&mut command, &settings);
    let emptied = install(&secrets, "600", "");
    check_mounted(mounted, dir).and(emptied)
}

/// If davfs2 cannot reach the peer, it only warns, and mounts its own cache. The peer has just
/// answered directly, so the cause is then a proxy, which only the system's settings can turn off.
fn check_mounted(mounted: Result<String>, dir: &Path) -> Result<()> {
    let system = fs::read_to_string(SYSTEM_SETTINGS).unwrap_or_default();
    let has_proxy = system.lines().any(|line| matches!(words(line)[..], ["proxy", _]));
    let cause = match mounted {
        Ok(warnings) if warnings.is_empty() => return Ok(()),
        mounted if !has_proxy => return mounted.map(|warnings| output::note(&warnings)),
        Ok(warnings) => run(as_root("umount").arg(dir), "").map(|_| warnings)?,
        Err(error) => error.message,
    };
    Err(Kind::Unavailable.because(format_args!(
        "nothing is mounted ({cause}); {SYSTEM_SETTINGS} names a proxy: to do without it, add the \
         lines `[{}]` and `use_proxy 0` at its end",
        dir.display()
    )))
}

/// Writes the CA's certificate and the settings for its VO, and returns the settings.
fn store_settings(ca: Option<&Certificate>) -> Result<String> {
    let folder = mounting::davfs_folder(ca);
    let read =
        |path: &str| fs::read(path).map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    if let Some(pem) = ca.map(Certificate::pem) {
        let path = format!("{folder}/{}", Home::CA);
        if !read(&path).is_ok_and(|old| old.contains(&pem)) {
            install(&path, "644", &pem)?;
        }
    }
    let path = format!("{folder}/{}", Home::DAVFS);
    let old = match read(&path) {
        Err(cause) if cause.kind() == std::io::ErrorKind::NotFound => String::new(),
        old => old.map_err(|cause| Error::of_io(&cause, format_args!("cannot read {path}")))?,
    };
    let needed = mounting::davfs_settings(ca);
    let own = old.lines().filter(|line| !needed.iter().any(|ours| ours == line));
    let settings = as_text(needed.iter().map(String::as_str).chain(own));
    if settings != old {
        install(&path, "644", &settings)?;
    }
    if settings
        .lines()
        .any(|line| matches!(words(line)[..], ["delay_upload", delay] if delay != "0"))
    {
        output::note(&format!(
            "{path} delays uploads, so a file that is saved can be empty for others meanwhile: \
             keep only `{UPLOAD_AT_CLOSE}` there"
        ));
    }
    Ok(settings)
}

fn install(path: &str, mode: &str, text: &str) -> Result<()> {
    run(as_root("install").args(["-D", "-m", mode, "/dev/stdin", path]), text).map(drop)
}

fn words(line: &str) -> Vec<&str> {
    line.split('#').next().unwrap_or_default().split_whitespace().collect()
}

fn as_text<'a>(lines: impl Iterator<Item = &'a str>) -> String {
    lines.flat_map(|line| [line, "\n"]).collect()
}

fn quote(word: &str) -> String {
    format!("\"{}\"", word.replace('\\', "\\\\").replace('"', "\\\""))
}
