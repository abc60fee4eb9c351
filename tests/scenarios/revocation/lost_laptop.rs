//! A user's machine is lost, or the user leaves.

use std::path::Path;

use super::{files_below, link};
use crate::harness::{Peer, TestBed, eventually};

/// Creates the password that `vofs mount` would store in the peer's home.
fn mount_password(peer: &Peer) -> String {
    peer.ok(&format!("password create mount-{:.8}", peer.id()))
}

fn status_with(peer: &Peer, password: &str) -> u16 {
    peer.dav_with("bob", password).propfind("/d", "1").status
}

#[test]
fn the_password_of_a_mount_ends_with_its_peer_and_with_a_new_main_password() {
    let bed = TestBed::new();
    let (ada, laptop) = bed.ada_and_bob();
    let desktop = bed.join_with(&ada, "bob", "", "desktop", "");
    let passwords =
        [mount_password(&laptop), mount_password(&desktop), laptop.ok("password create phone")];
    let statuses = || passwords.each_ref().map(|password| status_with(&ada, password));
    assert_eq!(statuses(), [207, 207, 207]);
    ada.ok(&format!("peer remove {}", laptop.id()));
    assert_eq!(statuses(), [401, 207, 207]);
    assert!(ada.says("user passwd bob").contains("bob's mounts are signed out"));
    assert_eq!(statuses(), [401, 401, 207]);
    eventually("it ends at its own peer too", || status_with(&desktop, &passwords[1]) == 401);
}

#[test]
fn a_device_that_retries_an_old_password_does_not_lock_out_the_right_one() {
    let bed = TestBed::new();
    let (mut ada, mut bob) = bed.ada_and_bob();
    bob.ok("password create unused");
    let new = bob.ok("user passwd");
    let retry = |peer: &Peer, status| {
        let device = peer.dav("bob");
        for _ in 0..60 {
            device.get("/").is(status);
        }
    };
    for peer in [&ada, &bob] {
        retry(peer, 401);
        assert_eq!(status_with(peer, &new), 207);
    }

    // Without the authority, the peer cannot tell that the old password is not the unused one.
    ada.stop();
    bob.stop();
    bob.up("");
    retry(&bob, 503);
    bob.dav_with("bob", &new).get("/").is(200);

    ada.up("");
    eventually("the authority refuses it", || status_with(&bob, "bob-secret") == 401);
    bob.ok(&format!("user passwd --password-file {}", bed.password_file("bob")));
    assert_eq!(status_with(&bob, "bob-secret"), 207);
}

#[test]
fn a_removed_users_peer_drops_what_it_cached_and_keeps_their_own_writes() {
    for is_running in [true, false] {
        let bed = TestBed::new();
        let (ada, mut bob) = bed.ada_and_bob();
        bed.write("disk/pinned/confidential-name", "confidential");
        bed.write("disk/read", "confidential");
        bob.ok("pin /d/pinned");
        bob.dav("bob").get("/d/read").is(200);
        bob.ok("offline");
        bob.dav("bob").put("/d/draft", "bob's own").is(201);
        bob.stop();
        assert!(any_file_holds(&bob.home, "confidential"));
        if is_running {
            bob.up("");
        }
        ada.ok("user remove bob");
        if !is_running {
            bob.up("");
        }
        eventually("no file or name is left", || !any_file_holds(&bob.home, "confidential"));
        assert!(any_file_holds(&bob.home, "bob's own"));
    }
}

fn any_file_holds(home: &Path, text: &str) -> bool {
    let holds = |bytes: Vec<u8>| String::from_utf8_lossy(&bytes).contains(text);
    files_below(home).iter().any(|file| std::fs::read(file).is_ok_and(holds))
}

#[test]
fn an_admin_lists_and_ends_all_credentials_of_a_user_even_at_a_peer_that_is_stopped() {
    const JSON: [(&str, &str); 1] = [("content-type", "application/json")];
    let bed = TestBed::new();
    let (ada, mut bob) = bed.ada_and_bob();
    bed.write("disk/f", "text");
    let device = bob.ok("password create phone");
    let code = bob.ok("invite bob");
    let (token, link) = (bob.ok("token"), link(&bob, "/d/f"));
    let elsewhere = ada.dav("bob").send("POST", "/.vofs/api/v1/tokens", &JSON, "{}").json();
    let elsewhere = ada.bearer(elsewhere["token"].as_str().unwrap());
    let ticket = serde_json::json!({ "ticket": bob.ok("web").rsplit('/').next().unwrap() });
    let session = bob.client(None).send("POST", "/.vofs/api/v1/session", &JSON, ticket.to_string());
    let cookie = session.header("set-cookie").split(';').next().unwrap().to_owned();
    let admins_token = ada.ok("token");
    let kinds = || {
        let listed = ada.json("user credentials bob");
        let all = listed["credentials"].as_array().unwrap().iter();
        all.map(|one| one["kind"].as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    let statuses = |bob: &Peer| {
        [
            status_with(bob, "bob-secret"),
            status_with(bob, &device),
            bob.bearer(&token).get("/d/f").status,
            bob.client(None).get(&link).status,
            elsewhere.get("/d/f").status,
            bob.client(None).send("GET", "/d/f", &[("cookie", &cookie)], "").status,
        ]
    };
    assert_eq!(kinds(), "password device peer invitation token token link browser");
    assert_eq!(statuses(&bob), [207, 207, 200, 200, 200, 200]);
    bob.refuses("user credentials ada", "not an admin");
    bob.refuses("user credentials ada --revoke", "not an admin");

    let new = ada.ok("user credentials bob --revoke");
    eventually("all of them end", || statuses(&bob) == [401; 6]);
    bed.home("thief").refuses(&format!("up --listen 127.0.0.1:0 --join {code}"), "no longer vouch");
    assert_eq!((kinds().as_str(), status_with(&bob, &new)), ("password peer", 207));
    ada.bearer(&admins_token).get("/d/f").is(200);

    let token = bob.ok("token");
    bob.bearer(&token).get("/d/f").is(200);
    bob.stop();
    assert!(ada.says("user credentials bob").contains("is not listed"));
    assert!(ada.says("user credentials bob --revoke").contains("still acts as bob"));
    bob.up("");
    eventually("it ends once its peer is back", || bob.bearer(&token).get("/d/f").status == 401);
    ada.ok("user credentials bob --revoke --peers");
    assert_eq!(kinds(), "password");
}
