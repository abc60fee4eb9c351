//! The checks that come before a start changes anything, so that a refused `vofs up` leaves no trace.

use std::{io, net::SocketAddr, sync::Arc};

use rustls::sign::CertifiedKey;
use tokio::net::TcpListener;

use super::StartOptions;
use crate::{
    clock::Clock,
    error::{Cause, Error, Kind, Result},
    local::Root,
    net::tls,
    peer::{Home, home::Settings, presence::Location},
};

pub struct Preflight {
    pub settings: Settings,
    /// The settings without the values that came from the environment.
    pub settings_to_save: Settings,
    pub listener: TcpListener,
    pub location: Location,
    /// The certificate and key from `--tls-cert` and `--tls-key`.
    pub operator_key: Option<Arc<CertifiedKey>>,
    pub clock: Clock,
}

impl Preflight {
    pub async fn run(home: &Home, options: &StartOptions) -> Result<Self> {
        for (local, path) in &options.expose {
            Root::inspect(local, path, home.path())?;
        }
        let (mut settings_to_save, mut settings) =
            Settings::resolve(&home.file(Home::SETTINGS), &options.overrides)?;
        let operator_key = match (&settings.tls_cert, &settings.tls_key) {
            (Some(certificate), Some(key)) => Some(tls::load_operator_key(certificate, key)?),
            _ => None,
        };
        let address = settings.listen;
        let listener =
            TcpListener::bind(address).await.map_err(|cause| listen_error(address, &cause))?;
        // For port 0, the port that the system chose is saved, so that mounts find the peer again.
        settings.listen = listener.local_addr().map_err(|cause| listen_error(address, &cause))?;
        if settings_to_save.listen == address {
            settings_to_save.listen = settings.listen;
        }
        let location = Location { listen: settings.listen, advertise: settings.advertise.clone() };
        let clock = options.clock.clone();
        Ok(Self { settings, settings_to_save, listener, location, operator_key, clock })
    }
}

fn listen_error(address: SocketAddr, cause: &io::Error) -> Error {
    match cause.kind() {
        io::ErrorKind::AddrInUse => Cause::AddressInUse.because(format_args!(
            "{address} is in use: stop what listens there, or choose another port with --listen"
        )),
        _ => Kind::Conflict.because(format_args!(
            "cannot listen on {address} ({cause}): choose another address with --listen"
        )),
    }
}
