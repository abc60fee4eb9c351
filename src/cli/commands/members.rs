//! `invite`, `user`, `role`, `password`, `token` and `link`.

use std::path::Path;

use voms::{Change, Device, NewUser, Outcome, Role, Secret, Serial, UserName};

use crate::{
    api::types::{
        CreatedLink, CreatedToken, Credentials, NewLink, NewToken, Notes, Status, TokenRef,
        UserInfo,
    },
    auth::{Credential, TokenInfo},
    cli::{
        args::{self, Link, LinkCommand, Password, Token, TokenCommand, User},
        client::ApiClient,
        input, output,
    },
    error::{Kind, Result},
};

pub fn invite(client: &ApiClient, user: UserName, roles: Vec<Role>) -> Result<()> {
    let code =
        client.change(Change::Invite { user, roles: roles.into_iter().collect() })?.invitation;
    let code = code.ok_or_else(|| Kind::Internal.because("the authority gave no code"))?;
    output::lines([code.reveal()]);
    Ok(())
}

fn print_passwords(outcome: Outcome) {
    output::lines(outcome.passwords.values().map(Secret::reveal));
}

pub fn user(client: &ApiClient, command: User) -> Result<()> {
    match command {
        User::Add { name, roles, password_file } => {
            let password = input::password(password_file.as_deref())?;
            let users =
                vec![NewUser { name, roles: roles.into_iter().collect(), password, line: None }];
            client.change(Change::AddUsers { users }).map(print_passwords)
        }
        User::List => client.show("users", &[], |users: Vec<UserInfo>| {
            let row = |user: UserInfo| {
                let role = |role: &Role| {
                    user.until.get(role).map_or_else(
                        || role.to_string(),
                        |end| format!("{role} (until {})", output::time(*end)),
                    )
                };
                let peers = output::joined(user.peers.iter().map(|id| format!("{id:.8}")));
                [user.name.to_string(), output::joined(user.roles.iter().map(role)), peers]
            };
            output::table(["USER", "ROLES", "PEERS"], users.into_iter().map(row));
        }),
        User::Remove { name, force } => {
            client.change_or_force(Change::RemoveUser { user: name }, force).map(drop)
        }
        User::Passwd { name, password_file } => {
            let password = input::password(password_file.as_deref())?;
            let user =
                name.map_or_else(|| client.get("status").map(|status: Status| status.user), Ok)?;
            client.change(Change::SetPassword { user, password }).map(print_passwords)
        }
        User::Credentials { name, revoke: false, .. } => list_credentials(client, &name),
        User::Credentials { name, peers, force, .. } => {
            let change = Change::EndCredentials { user: name, peers };
            client.change_or_force(change, force).map(print_passwords)
        }
        User::Import { file, roles, encoding } => {
            import(client, &file, &roles, encoding.as_deref())
        }
    }
}

fn list_credentials(client: &ApiClient, user: &UserName) -> Result<()> {
    client.show(
        "credentials",
        &[("user", user.to_string())],
        |Credentials { credentials, gaps }| {
            let row = |Credential { kind, id, about, peer, expires }| {
                [
                    format!("{kind:?}").to_lowercase(),
                    id.unwrap_or_default(),
                    about,
                    peer.map_or_else(|| "every peer".into(), |id| format!("{id:.8}")),
                    expires.map(output::time).unwrap_or_default(),
                ]
            };
            output::table(
                ["KIND", "ID", "ABOUT", "VALID AT", "EXPIRES"],
                credentials.into_iter().map(row),
            );
            output::notes(Notes { notes: gaps });
        },
    )
}

fn import(client: &ApiClient, file: &Path, roles: &[Role], encoding: Option<&str>) -> Result<()> {
    let text = input::text_with_encoding(file, encoding)?;
    let nobody_added = |error: crate::error::Error| match error.kind {
        Kind::Unavailable => error,
        kind => {
            for line in error.message.lines() {
                output::note(line);
            }
            kind.because(format_args!("nobody in {} was added", file.display()))
        }
    };
    let mut users = voms::classlist::parse(&text).map_err(|error| nobody_added(error.into()))?;
    for user in &mut users {
        user.roles.extend(roles.iter().cloned());
    }
    let count = users.len();
    let made = client.change(Change::AddUsers { users }).map_err(nobody_added)?.passwords;
    let rows = made.iter().map(|(user, password)| format!("{user},{}", password.reveal()));
    output::lines((!made.is_empty()).then(|| "user,password".to_owned()).into_iter().chain(rows));
    output::note(&format!("users added: {count}"));
    Ok(())
}

pub fn role(client: &ApiClient, command: args::Role) -> Result<()> {
    let change = match command {
        args::Role::Grant { user, role, until } => Change::GrantRole { user, role, until },
        args::Role::Revoke { user, role } => Change::RevokeRole { user, role },
    };
    client.change(change).map(drop)
}

pub fn password(client: &ApiClient, command: Password) -> Result<()> {
    match command {
        Password::Create { name } => {
            let name = name.unwrap_or_else(|| format!("device-{:.6}", Serial::random()));
            client.change(Change::CreatePassword { name }).map(print_passwords)
        }
        Password::List => client.show("passwords", &[], |devices: Vec<Device>| {
            let rows = devices
                .into_iter()
                .map(|device| [device.name, device.id.to_string(), output::time(device.created)]);
            output::table(["NAME", "ID", "CREATED"], rows);
        }),
        Password::Revoke { name } => client.change(Change::RevokePassword { name }).map(drop),
    }
}

pub fn token(client: &ApiClient, Token { path, rights, ttl, command }: Token) -> Result<()> {
    match command {
        None => client
            .post("tokens", &NewToken { path, rights, ttl })
            .map(|made: CreatedToken| output::lines([made.token.reveal()])),
        Some(TokenCommand::List) => client.show("tokens", &[], |tokens: Vec<TokenInfo>| {
            let row = |TokenInfo { id, limit, .. }| {
                [
                    id.to_string(),
                    limit.path.to_string(),
                    limit.rights.to_string(),
                    output::time(limit.expires),
                ]
            };
            output::table(["ID", "PATH", "RIGHTS", "EXPIRES"], tokens.into_iter().map(row));
        }),
        Some(TokenCommand::Revoke { token }) => client
            .send::<Notes>(http::Method::DELETE, "tokens", &TokenRef { token: token.into() })
            .map(output::notes),
    }
}

pub fn link(client: &ApiClient, Link { path, ttl, command }: Link) -> Result<()> {
    match (path, command) {
        (_, Some(LinkCommand::Revoke { id })) => {
            client.delete("links", &[("id", id.to_string())]).map(output::notes)
        }
        (Some(path), None) => {
            client.post("links", &NewLink { path, ttl }).map(|made: CreatedLink| {
                output::lines([made.url.reveal()]);
                output::notes(Notes { notes: made.notes });
            })
        }
        _ => client.show("links", &[], |links: Vec<TokenInfo>| {
            let row = |TokenInfo { id, user, limit }| {
                [
                    id.to_string(),
                    limit.path.to_string(),
                    user.to_string(),
                    output::time(limit.expires),
                ]
            };
            output::table(["ID", "PATH", "MADE BY", "EXPIRES"], links.into_iter().map(row));
        }),
    }
}
