//! The flags with which a user who runs no peer signs in at someone else's.

use std::{io::IsTerminal, path::PathBuf};

use http::{Uri, uri::Authority};
use voms::{Secret, UserName};

use super::http::{HttpClient, basic};
use crate::{
    cli::input,
    error::{Kind, Result},
    net::tls,
    peer::Home,
};

#[derive(clap::Args)]
#[command(next_help_heading = "Without a peer of your own")]
pub struct LoginArgs {
    /// Use the peer at this address, such as https://lab.example.org:7443
    #[arg(long, env = "VOFS_URL", value_parser = parse_url)]
    pub url: Option<Authority>,
    /// Sign in there as this user [default: sign in with the token in VOFS_TOKEN]
    #[arg(long, env = "VOFS_USER", value_name = "NAME")]
    pub user: Option<UserName>,
    /// A file with the password, or - for standard input [default: VOFS_PASSWORD, or ask]
    #[arg(long, value_name = "FILE", requires = "url")]
    password_file: Option<PathBuf>,
    /// The VO's ca.pem [default: the system's root certificates]
    #[arg(long, env = "VOFS_CA", value_name = "FILE")]
    pub ca: Option<PathBuf>,
}

fn parse_url(text: &str) -> Result<Authority, &'static str> {
    let uri = text
        .parse::<Uri>()
        .ok()
        .filter(|uri| uri.scheme_str().is_none_or(|scheme| scheme == "https"));
    let authority = uri.as_ref().and_then(Uri::authority).ok_or("write it as https://HOST:PORT")?;
    let has_path =
        uri.as_ref().and_then(Uri::path_and_query).is_some_and(|rest| rest != "/" && rest != "");
    match (authority.as_str().contains('@'), has_path) {
        (true, _) => Err("give the name with --user, and no password in the URL"),
        (_, true) => Err("give only https://HOST:PORT here, and the path as an argument"),
        _ if authority.port().is_none() && authority.as_str() != authority.host() => {
            Err("its port is not a number")
        }
        _ => Ok(authority.clone()),
    }
}

fn variable(name: &str) -> Option<Secret> {
    std::env::var(name).ok().filter(|value| !value.is_empty()).map(Secret::from)
}

impl LoginArgs {
    /// Returns a client for the peer at `--url`, or else for the peer of `home`.
    pub fn connect(&self, home: Result<Home>) -> Result<HttpClient> {
        let Some(url) = &self.url else {
            return match &self.user {
                Some(user) => Err(Kind::Invalid.because(format_args!(
                    "to act as {user}, also name a peer with --url; your own peer's commands act as you"
                ))),
                None => HttpClient::of_home(&home?),
            };
        };
        let authorization = match (&self.user, variable("VOFS_TOKEN")) {
            (Some(user), _) => basic(user.as_str(), &self.password(user)?),
            (None, Some(token)) => format!("Bearer {}", token.reveal().trim()).into(),
            (None, None) => {
                return Err(
                    Kind::Invalid.because("--url needs --user NAME, or a token in VOFS_TOKEN")
                );
            }
        };
        self.signed_in(url, authorization)
    }

    pub fn signed_in(&self, url: &Authority, authorization: Secret) -> Result<HttpClient> {
        Ok(HttpClient::at(url, tls::config_for_url(self.ca.as_deref())?, authorization))
    }

    pub fn password(&self, user: &UserName) -> Result<Secret> {
        if let Some(password) =
            input::password(self.password_file.as_deref())?.or_else(|| variable("VOFS_PASSWORD"))
        {
            return Ok(password);
        }
        if !std::io::stdin().is_terminal() {
            return Err(
                Kind::Invalid.because("give the password with --password-file or VOFS_PASSWORD")
            );
        }
        let typed = rpassword::prompt_password(format!("{user}'s password: "));
        typed
            .map(Secret::from)
            .map_err(|cause| Kind::Invalid.because(cause).about("cannot ask for the password"))
    }
}
