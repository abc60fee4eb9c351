//! Every route of the API.

use axum::routing::{get, post};

use super::{
    PREFIX, Routes,
    handlers::{
        access, cache, changes, conflicts, diagnostics, exposures, files, locks, mounts, offers,
        peers, pools, public, symlinks, tokens, zip,
    },
    path,
};

/// The routes that need no sign-in.
pub fn public_routes() -> Routes {
    vec![
        (format!("{PREFIX}health"), get(public::health)),
        (format!("{PREFIX}ca.pem"), get(public::ca)),
        (path("openapi.yaml"), get(public::openapi)),
    ]
}

/// The routes for clients that have signed in.
pub fn client_routes() -> Routes {
    vec![
        (format!("{PREFIX}metrics"), get(diagnostics::metrics)),
        (path("files"), get(files::list)),
        (path("checksum"), get(files::checksum)),
        (path("attributes"), get(files::attributes).post(files::set_attributes)),
        (path("symlinks"), get(symlinks::list).post(symlinks::create)),
        (path("zip"), get(zip::download)),
        (path("zip/contents"), get(zip::summary)),
        (path("find"), get(files::find)),
        (path("mounting"), get(files::mounting)),
        (path("mounts"), get(mounts::list).post(mounts::mount).delete(mounts::unmount)),
        (path("owners"), get(exposures::owners)),
        (path("status"), get(diagnostics::status)),
        (path("tree"), get(exposures::tree)),
        (path("peers"), get(peers::list)),
        (path("overlay"), get(peers::overlay)),
        (path("users"), get(access::users)),
        (path("claims"), get(access::claims)),
        (path("acl"), get(access::acl)),
        (path("why"), get(access::why)),
        (path("locks"), get(locks::list).delete(locks::lift)),
        (path("policies"), get(access::policies)),
        (path("policies/{name}"), get(access::policy)),
        (path("passwords"), get(access::passwords)),
        (path("credentials"), get(access::credentials)),
        (path("changes"), post(changes::change)),
        (path("audit"), get(diagnostics::audit)),
        (path("tokens"), get(tokens::list).post(tokens::create).delete(tokens::revoke)),
        (path("links"), get(tokens::links).post(tokens::create_link).delete(tokens::revoke_link)),
        (path("exposures"), post(exposures::expose).delete(exposures::unexpose)),
        (path("folders"), get(exposures::folders)),
        (
            path("neighbours"),
            get(peers::neighbours).post(peers::add_neighbour).delete(peers::remove_neighbour),
        ),
        (path("doctor"), get(diagnostics::doctor)),
        (path("backup"), get(diagnostics::backup)),
        (path("offers"), get(offers::list).post(offers::create).delete(offers::withdraw)),
        (path("pools"), get(exposures::pools).post(pools::create).delete(pools::remove)),
        (path("pools/status"), get(pools::status)),
        (path("pools/orders"), post(pools::run_order)),
        (path("cache"), get(cache::status).delete(cache::clear)),
        (path("pins"), post(cache::pin).delete(cache::unpin)),
        (path("offline"), post(cache::go_offline).delete(cache::go_online)),
        (path("sync"), post(cache::sync)),
        (
            path("conflicts"),
            get(conflicts::list).post(conflicts::resolve).delete(conflicts::forget),
        ),
        (path("conflicts/versions"), get(conflicts::versions)),
    ]
}
