//! Every route. Who may use one is the extractor from [`super::who`] that its handler takes.

use std::sync::Arc;

use axum::routing::{MethodRouter, get, post};

use super::{
    API, PREFIX, access, catalog, conflicts, files, offers, offline, own, page, pools, public,
    session, tokens, zip,
};
use crate::peer::Peer;

pub type Routes = Vec<(String, MethodRouter<Arc<Peer>>)>;

fn api(route: &str) -> String {
    format!("{API}/{route}")
}

pub fn is_open_to_all(path: &str) -> bool {
    let is_open = |rest: &str| {
        rest.starts_with("page/")
            || matches!(rest, "" | "health" | "ca.pem" | "api/v1/session" | "api/v1/openapi.yaml")
    };
    path.strip_prefix(PREFIX).map_or(path == PREFIX.trim_end_matches('/'), is_open)
}

pub fn for_anyone() -> Routes {
    vec![
        (PREFIX.trim_end_matches('/').into(), get(page::index)),
        (PREFIX.into(), get(page::index)),
        (format!("{PREFIX}page/{{name}}"), get(page::asset)),
        (format!("{PREFIX}health"), get(public::health)),
        (format!("{PREFIX}ca.pem"), get(public::ca)),
        (api("openapi.yaml"), get(public::description)),
        (api("session"), get(session::show).post(session::sign_in).delete(session::sign_out)),
    ]
}

pub fn for_clients() -> Routes {
    vec![
        (format!("{PREFIX}metrics"), get(catalog::metrics)),
        (api("files"), get(files::list)),
        (api("checksum"), get(files::checksum)),
        (api("zip"), get(zip::download)),
        (api("zip/contents"), get(zip::contents)),
        (api("find"), get(files::find)),
        (api("mounting"), get(files::mounting)),
        (api("owners"), get(catalog::owners)),
        (api("status"), get(catalog::status)),
        (api("tree"), get(catalog::tree)),
        (api("peers"), get(catalog::peers)),
        (api("overlay"), get(catalog::overlay)),
        (api("users"), get(access::users)),
        (api("claims"), get(access::claims)),
        (api("acl"), get(access::acl)),
        (api("why"), get(access::why)),
        (api("policies"), get(access::policies)),
        (api("policies/{name}"), get(access::policy)),
        (api("passwords"), get(access::passwords)),
        (api("changes"), post(access::change)),
        (api("audit"), get(access::audit)),
        (api("tokens"), get(tokens::list).post(tokens::create).delete(tokens::revoke)),
        (api("links"), get(tokens::links).post(tokens::create_link).delete(tokens::revoke_link)),
        (api("exposures"), post(own::expose).delete(own::unexpose)),
        (api("folders"), get(own::folders)),
        (
            api("neighbours"),
            get(own::neighbours).post(own::add_neighbour).delete(own::remove_neighbour),
        ),
        (api("doctor"), get(own::doctor)),
        (api("backup"), get(own::backup)),
        (api("tickets"), post(session::ticket)),
        (api("offers"), get(offers::offers).post(offers::offer).delete(offers::withdraw)),
        (api("pools"), get(catalog::pools).post(pools::create).delete(pools::remove)),
        (api("pools/status"), get(pools::status)),
        (api("pools/orders"), post(pools::order)),
        (api("cache"), get(offline::status).delete(offline::clear)),
        (api("pins"), post(offline::pin).delete(offline::unpin)),
        (api("offline"), post(offline::go_offline).delete(offline::go_online)),
        (api("sync"), post(offline::sync)),
        (api("conflicts"), get(conflicts::list).post(conflicts::settle).delete(conflicts::forget)),
        (api("conflicts/versions"), get(conflicts::versions)),
    ]
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn just_the_routes_for_anyone_skip_the_sign_in() {
        assert!(for_anyone().iter().all(|(path, _)| is_open_to_all(path)));
        assert!(!for_clients().iter().any(|(path, _)| is_open_to_all(path)));
    }

    #[test]
    fn the_description_has_every_route_but_the_page_and_no_other() {
        let routes = for_anyone().into_iter().chain(for_clients()).map(|(path, _)| path);
        let is_page = |path: &String| PREFIX.starts_with(path) || path.contains("/page/");
        let described = public::DESCRIPTION.lines().filter(|line| line.starts_with("  /"));
        assert_eq!(
            routes.filter(|path| !is_page(path)).collect::<BTreeSet<_>>(),
            described.map(|line| line.trim().trim_end_matches(':').to_owned()).collect()
        );
    }
}
