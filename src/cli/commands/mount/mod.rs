//! `mount` and `unmount`. The peer makes a FUSE mount itself. davfs2 needs root, so its commands
//! run through sudo.

mod davfs;
mod native;
mod root;

use std::path::{Path, PathBuf};

use http::uri::Authority;
use native::NativeArgs;
use root::{as_root, run};
use rustls::pki_types::{CertificateDer, pem::PemObject};
use serde::{Deserialize, Serialize};
use voms::{Change, Device, Secret, UserName, VoPath, ca::Certificate, file};

use crate::{
    api::types::Status,
    cli::{
        client::{
            self, ApiClient, FileClient, LoginArgs,
            http::{HttpClient, basic},
        },
        output,
    },
    error::{Kind, Result},
    mounting::{self, MountSource, OperatingSystem},
    peer::Home,
    platform,
};

const THIS_SYSTEM: OperatingSystem = if cfg!(windows) {
    OperatingSystem::Windows
} else if cfg!(target_os = "macos") {
    OperatingSystem::Macos
} else {
    OperatingSystem::Linux
};

#[derive(clap::Args)]
pub struct MountArgs {
    /// An empty folder; it is made if it is missing
    #[arg(required_unless_present = "print")]
    dir: Option<PathBuf>,
    /// Only print the steps for this system
    #[arg(long, value_name = "SYSTEM")]
    print: Option<OperatingSystem>,
    /// Mount over WebDAV with davfs2, which needs root, instead of with FUSE
    #[arg(long)]
    davfs: bool,
    #[command(flatten)]
    native: NativeArgs,
    #[command(flatten)]
    login: LoginArgs,
}

/// The peer to mount. This owns the values that a [`MountSource`] borrows.
struct MountTarget {
    authority: Authority,
    user: UserName,
    ca: Option<(Certificate, PathBuf)>,
}

/// Stores the device password with which the home's own peer is mounted.
#[derive(Serialize, Deserialize)]
struct MountFile {
    password: Secret,
}

impl file::Document for MountFile {
    const FORMAT: u32 = 1;
}

fn read_ca(path: PathBuf) -> Result<(Certificate, PathBuf)> {
    let der = CertificateDer::from_pem_file(&path).map_err(|cause| Kind::Invalid.because(cause));
    let ca = der.and_then(|der| Ok(Certificate::from_der(&der)?));
    Ok((
        ca.map_err(|error| error.about(format_args!("{} is not a VO's ca.pem", path.display())))?,
        path,
    ))
}

impl MountTarget {
    /// Steps for another system are for another machine, which needs the public address.
    fn of_home(home: &Home, system: OperatingSystem) -> Result<Self> {
        let status: Status = ApiClient::of(home, false)?.get("status")?;
        let needs_public_address = status.own_certificate || system != THIS_SYSTEM;
        let public = if needs_public_address { status.addresses.first() } else { None };
        let address = public.map_or(
            status.url.trim_start_matches("https://").trim_end_matches('/'),
            String::as_str,
        );
        Ok(Self {
            authority: address
                .parse()
                .map_err(|cause| Kind::Invalid.because(cause).about(address))?,
            user: status.user,
            ca: (!status.own_certificate).then(|| read_ca(home.file(Home::CA))).transpose()?,
        })
    }

    fn source(&self) -> MountSource<'_> {
        let ca = self.ca.as_ref().map(|(ca, file)| (ca, file.as_path()));
        MountSource { authority: &self.authority, user: self.user.as_str(), ca }
    }
}

pub fn mount(
    home: Result<Home>,
    json: bool,
    MountArgs { dir, print, davfs, native, login }: MountArgs,
) -> Result<()> {
    let is_own_peer = login.url.is_none() && login.user.is_none();
    match &dir {
        Some(dir)
            if is_own_peer
                && !davfs
                && print.is_none()
                && THIS_SYSTEM == OperatingSystem::Linux =>
        {
            match native::mount(&ApiClient::of(&home.clone()?, json)?, dir, &native) {
                Err(error) if native::is_unsupported(&error) && !native.has_options() => {
                    output::note(&format!("{error}; using davfs2 instead, which is slower"));
                }
                mounted => return mounted.map(|dir| announce(&dir)),
            }
        }
        _ if native.has_options() => {
            return Err(Kind::Invalid.because(
                "--path, --map, --map-file, --sync and --read-only need a FUSE mount of your own \
                 peer on Linux; they do not work with --davfs, --url or --print",
            ));
        }
        _ => {}
    }
    let system = print.unwrap_or(THIS_SYSTEM);
    let target = match (&login.url, &login.user) {
        (Some(url), Some(user)) => {
            let ca = login.ca.clone().map(read_ca).transpose()?;
            MountTarget { authority: url.clone(), user: user.clone(), ca }
        }
        (None, None) => MountTarget::of_home(&home.clone()?, system)?,
        _ => {
            return Err(
                Kind::Invalid.because("to mount someone else's peer, give both --url and --user")
            );
        }
    };
    let dir = match dir {
        Some(dir) if print.is_none() && THIS_SYSTEM == OperatingSystem::Linux => dir,
        _ => {
            print_steps(&target, system, json);
            if print.is_some() {
                return Ok(());
            }
            return Err(Kind::Unsuitable
                .because("nothing is mounted yet: on this system, take the steps above"));
        }
    };
    // Even if another peer is mounted, the user's own peer may expose folders on this machine.
    let own = home.clone().and_then(|home| ApiClient::of(&home, false)?.get::<Status>("status"));
    let exposed: Vec<_> = own
        .into_iter()
        .flat_map(|own| own.exposures)
        .filter_map(|exposure| exposure.local)
        .collect();
    davfs::check_installed(&dir)?;
    let dir = mounting::check_mount_point(&dir, &exposed)?;
    let password = match &login.url {
        Some(url) => {
            let password = login.password(&target.user)?;
            check_sign_in(login.signed_in(url, basic(target.user.as_str(), &password))?)?;
            password
        }
        None => device_password(&home?, &target.user)?,
    };
    davfs::mount(&target.source(), &password, &dir)?;
    announce(&dir);
    Ok(())
}

fn announce(dir: &Path) {
    let dir = dir.display();
    output::note(&format!(
        "the shared tree is at {dir}, until `vofs unmount {}`",
        mounting::shell_quote(&dir.to_string())
    ));
}

fn print_steps(target: &MountTarget, system: OperatingSystem, json: bool) {
    let steps = target.source().steps(system);
    if json {
        output::json(&steps);
    } else {
        output::lines(
            steps
                .into_iter()
                .flat_map(|step| [format!("# {}", step.text)].into_iter().chain(step.command)),
        );
    }
}

/// davfs2 does not explain a refused sign-in, so the sign-in is tried here first.
fn check_sign_in(http: HttpClient) -> Result<()> {
    client::runtime()?.block_on(FileClient { http }.existing(&VoPath::root())).map(drop)
}

/// The password is stored in the home, so that only the first mount needs the authority.
fn device_password(home: &Home, user: &UserName) -> Result<Secret> {
    let check_password = |password: &Secret| {
        check_sign_in(HttpClient::of_home(home)?.signed_in_with(basic(user.as_str(), password)))
    };
    let stored = home.file(Home::MOUNT);
    if !file::is_damaged(&stored)
        && let Some(MountFile { password }) = file::load(&stored)?
    {
        match check_password(&password) {
            Err(error) if error.kind == Kind::Unauthenticated => {}
            Err(error) => return Err(error),
            Ok(()) => return Ok(password),
        }
    }
    let client = ApiClient::of(home, false)?;
    let name = Device::mount_name(client.get::<Status>("status")?.peer);
    if client.get::<Vec<Device>>("passwords")?.iter().any(|device| device.name == name) {
        client.change(Change::RevokePassword { name: name.clone() })?;
    }
    let made = client
        .change(Change::CreatePassword { name })
        .map_err(|error| error.about("cannot make the mount's password"))?;
    let password = made
        .passwords
        .into_values()
        .next()
        .ok_or_else(|| Kind::Internal.because("the authority gave no password"))?;
    file::save(&stored, &MountFile { password: password.clone() })?;
    check_password(&password)?;
    Ok(password)
}

pub fn unmount(home: Result<Home>, dir: &Path) -> Result<()> {
    if THIS_SYSTEM != OperatingSystem::Linux {
        return Err(Kind::Unsuitable
            .because("on this system, eject it in Finder, or run `net use V: /delete`"));
    }
    let path = mounting::resolve_mount_point(dir).unwrap_or_else(|_| dir.into());
    if !platform::webdav_mounts().iter().any(|(_, at)| *at == path) {
        return native::unmount(home, &path);
    }
    let lost = path.join("lost+found").read_dir().map_or(0, Iterator::count);
    // umount returns only after davfs2 has uploaded all of its cached changes.
    run(as_root("umount").arg(&path), "")?;
    if lost > 0 {
        output::note(&format!(
            "files that davfs2 could not save: {lost}; mount again, and look in lost+found"
        ));
    }
    Ok(())
}
