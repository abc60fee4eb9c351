//! The clients with which commands call a peer. [`ApiClient`] makes blocking calls to the JSON API of
//! the home's own peer, and [`FileClient`] works on files at any peer.

mod files;
pub mod http;
mod login;

use ::http::{Method, header};
use bytes::Bytes;
pub use files::FileClient;
pub use login::LoginArgs;
use serde::{Serialize, de::DeserializeOwned};
use tokio::runtime::Runtime;
use voms::{Change, Outcome};

use self::http::{HttpClient, api_target, parse};
use super::output;
use crate::{
    error::{Error, Kind, Result},
    peer::Home,
};

pub struct ApiClient {
    http: HttpClient,
    runtime: Runtime,
    pub json: bool,
}

pub fn runtime() -> Result<Runtime> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    runtime.map_err(|cause| Error::of_own_io(&cause, "cannot start the runtime"))
}

fn to_json(body: &impl Serialize) -> Result<Vec<u8>> {
    serde_json::to_vec(body).map_err(|cause| Kind::Invalid.because(cause))
}

impl ApiClient {
    /// With `json`, listings are printed as the peer sends them.
    pub fn of(home: &Home, json: bool) -> Result<Self> {
        Ok(Self { http: HttpClient::of_home(home)?, runtime: runtime()?, json })
    }

    pub fn get<T: DeserializeOwned>(&self, route: &str) -> Result<T> {
        parse(&self.bytes(route)?)
    }

    pub fn get_at<T: DeserializeOwned>(&self, route: &str, path: &voms::VoPath) -> Result<T> {
        parse(&self.request(
            Method::GET,
            api_target(route, &[("path", path.to_string())]),
            Vec::new(),
        )?)
    }

    pub fn bytes(&self, route: &str) -> Result<Bytes> {
        self.request(Method::GET, api_target(route, &[]), Vec::new())
    }

    /// Fetches a listing, and prints it with `print` or as JSON.
    pub fn show<T: DeserializeOwned>(
        &self,
        route: &str,
        query: &[(&str, String)],
        print: impl FnOnce(T),
    ) -> Result<()> {
        let bytes = self.request(Method::GET, api_target(route, query), Vec::new())?;
        if self.json {
            output::json(&parse::<serde_json::Value>(&bytes)?);
        } else {
            print(parse(&bytes)?);
        }
        Ok(())
    }

    pub fn post<T: DeserializeOwned>(&self, route: &str, body: &impl Serialize) -> Result<T> {
        self.send(Method::POST, route, body)
    }

    pub fn send<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        body: &impl Serialize,
    ) -> Result<T> {
        parse(&self.request(method, api_target(route, &[]), to_json(body)?)?)
    }

    pub fn delete<T: DeserializeOwned>(&self, route: &str, query: &[(&str, String)]) -> Result<T> {
        parse(&self.request(Method::DELETE, api_target(route, query), Vec::new())?)
    }

    /// Asks the authority for `change`, and prints its notes.
    pub fn change(&self, change: Change) -> Result<Outcome> {
        self.change_or_force(change, false)
    }

    /// With `force`, a user or a peer is removed even if a pool needs it.
    pub fn change_or_force(&self, change: Change, force: bool) -> Result<Outcome> {
        let target = api_target("changes", &[("force", force.to_string())]);
        let outcome: Outcome = parse(&self.request(Method::POST, target, to_json(&change)?)?)?;
        for note in &outcome.notes {
            output::note(note);
        }
        Ok(outcome)
    }

    fn request(&self, method: Method, target: String, body: Vec<u8>) -> Result<Bytes> {
        let request =
            self.http.request(method, target).header(header::CONTENT_TYPE, "application/json");
        self.runtime.block_on(self.http.call(request, body.into()))
    }
}
