//! Passwords, tokens and certificates: what each opens, and how each ends or is renewed.

use std::os::unix::fs::PermissionsExt;

use jiff::{SignedDuration, Timestamp};
use voms::{Host, PrivateKey};

use crate::harness::{Peer, TestBed, eventually, memory::MemoryVo};

#[test]
fn a_token_is_narrowed_bound_to_its_peer_and_revocable() {
    let bed = TestBed::spawned();
    let (ada, mut bob) = bed.ada_and_bob();
    bed.write("disk/sub/f", "in");
    bed.write("disk/other", "out");
    let token = bob.ok("token --path /d/sub --rights r --ttl 30d");
    bob.crash_and_restart();
    let dav = bob.bearer(&token);
    assert_eq!((dav.read("/d/sub/f"), dav.list("/d/sub")), ("in".into(), vec!["f".into()]));
    for reply in [
        dav.get("/d/other"),
        dav.put("/d/sub/f", ""),
        dav.propfind("/d", "1"),
        dav.transfer("COPY", "/d/sub/f", "/d/g"),
    ] {
        reply.is(403).says("token does not cover");
    }
    ada.bearer(&token).get("/d/sub/f").is(401);

    bob.ok(&format!("token revoke {}", bob.column("token list", "id")[0]));
    dav.get("/d/sub/f").is(401);
    let brief = bob.bearer(&bob.ok("token --ttl 1s"));
    eventually("the token expires", || brief.get("/d/other").status == 401);
    bob.refuses("token --ttl 999d", "at most 366 days");
}

#[test]
fn a_changed_or_revoked_password_ends_at_every_peer() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let device = bob.ok("password create laptop");
    assert!(device.len() <= 32);
    let works = |peer: &Peer, password: &str| {
        peer.dav_with("bob", password).propfind("/d", "1").status == 207
    };
    let ends = |password: &str| {
        eventually("the password ends", || {
            [&ada, &bob].iter().all(|peer| peer.dav_with("bob", password).get("/").status == 401)
        })
    };
    assert!([&ada, &bob].iter().all(|peer| works(peer, &device) && works(peer, "bob-secret")));

    let new = bob.ok("user passwd");
    ends("bob-secret");
    assert!(works(&ada, &new) && works(&bob, &new) && works(&bob, &device));
    assert_eq!(bob.column("password list", "name"), ["laptop"]);
    bob.ok("password revoke laptop");
    ends(&device);
    bob.refuses("user passwd ada", "not an admin");
}

#[test]
fn a_second_peer_keeps_its_users_password_and_rights() {
    let bed = TestBed::spawned();
    let (_ada, bob) = bed.ada_and_bob();
    let mut second = bed.home("second");
    second.up(&format!("--join {}", bob.ok("invite bob")));
    assert_eq!(second.printed[1..], ["user: bob"]);
    eventually("it serves bob", || second.dav("bob").put("/d/f", "").status == 201);
}

#[test]
fn guessing_is_throttled_and_those_signed_in_are_not() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    for peer in [&ada, &bob] {
        let signed_in = peer.dav("ada");
        signed_in.propfind("/d", "1").is(207);
        let mut guesses = (0..1000).map(|n| peer.dav_with("ada", &format!("guess {n}")).get("/"));
        assert!(
            guesses
                .find(|reply| reply.status != 401)
                .unwrap()
                .is(429)
                .headers
                .contains_key("retry-after")
        );
        signed_in.propfind("/d", "1").is(207);
        peer.dav("bob").propfind("/d", "1").is(207);
    }
}

#[test]
fn certificates_and_tokens_renew_automatically_even_after_they_have_expired() {
    let bed = TestBed::new();
    bed.write("a/settings.toml", "[lifetimes]\ncertificate = \"8s\"\ntoken = \"2s\"\n");
    let (ada, mut bob) = bed.ada_and_bob();
    bed.add_user(&ada, "tess", "teacher");
    bob.dav("tess").put("/d/f", "before").is(201);
    let expiry = |peer: &Peer| {
        peer.json("status")["certificate_expires"].as_str().unwrap().parse::<Timestamp>().unwrap()
    };
    let first = expiry(&bob);
    eventually("bob renews", || expiry(&bob) > first);
    bob.stop();
    bed.advance(SignedDuration::from_secs(9));

    bob.up("");
    eventually("bob has a certificate again", || expiry(&bob) > bed.now());
    assert_eq!(bob.dav("tess").read("/d/f"), "before");
}

#[test]
fn tokens_links_and_tickets_expire_on_time_and_a_year_later_the_peers_still_work() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.add_user(&ada, "tess", "teacher");
    bob.dav("tess").put("/d/f", "before").is(201);
    let token = bob.bearer(&bob.ok("token"));
    let link = format!("/d/f?link={}", bob.ok("link /d/f").split_once("?link=").unwrap().1);
    let ticket = serde_json::json!({ "ticket": bob.ok("web").rsplit('/').next().unwrap() });
    let anonymous = bob.client(None);
    let statuses = || [token.get("/d/f").status, anonymous.get(&link).status];

    bed.advance(SignedDuration::from_mins(11));
    let json = [("content-type", "application/json")];
    anonymous.send("POST", "/.vofs/api/v1/session", &json, ticket.to_string()).is(401);
    assert_eq!(statuses(), [200, 200]);
    bed.advance(SignedDuration::from_hours(1));
    assert_eq!(statuses(), [401, 200]);
    bed.advance(SignedDuration::from_hours(7 * 24));
    assert_eq!(statuses(), [401, 401]);

    bed.advance(SignedDuration::from_hours(365 * 24));
    eventually("certificates and sign-ins are renewed", || {
        bob.dav("tess").put("/d/f", "after").status == 204 && bed.read("disk/f") == "after"
    });
}

#[test]
fn an_invitation_expires_dies_with_its_user_and_repeats_only_for_its_own_key() {
    let vo = MemoryVo::new();
    let [key, other] = [(); 2].map(|()| PrivateKey::generate().unwrap());
    let refusal = |key, invitation| vo.enrol(key, invitation).unwrap_err().message;
    let [used, orphan, old] = ["bob", "eve", "fay"].map(|user| vo.invite(user, &[]));
    let peer = vo.enrol(&key, &used).unwrap();
    assert_eq!(vo.enrol(&key, &used), Ok(peer));
    assert!(refusal(&other, &used).contains("used already"));
    vo.change(&vo.ada, voms::Change::RemovePeer { peer }).unwrap();
    assert!(refusal(&key, &used).contains("used already"));

    vo.change(&vo.ada, voms::Change::RemoveUser { user: "eve".parse().unwrap() }).unwrap();
    vo.invite("eve", &["admin"]);
    assert!(refusal(&other, &orphan).contains("was removed"));
    vo.now.set(vo.now() + SignedDuration::from_hours(7 * 24));
    assert!(refusal(&other, &old).contains("expired"));
}

#[test]
fn secrets_are_stored_in_private_files_and_passwords_are_not_stored() {
    let bed = TestBed::spawned();
    let verbose = |peer: &mut Peer, flags: &str| {
        let mut command = peer.command(&format!("up --listen {} {flags}", peer.address));
        command.env("VOFS_LOG", "vofs=trace");
        peer.spawn(command);
    };
    let mut ada = bed.home("a");
    let mut bob = bed.home("b");
    verbose(&mut ada, &format!("--user ada --password-file {}", bed.password_file("ada")));
    let code = ada.ok("invite bob");
    verbose(&mut bob, &format!("--join {code} --password-file {}", bed.password_file("bob")));
    bed.add_user(&ada, "sam", "");
    let token = bob.ok("token");
    let device = bob.ok("password create");
    for dav in [bob.dav("sam"), bob.bearer(&token), ada.dav_with("bob", &device)] {
        dav.propfind("/", "1").is(207);
    }
    bob.dav_with("sam", "typo-secret").get("/").is(401);
    let hashes = ada.file("authority.json")["hashes"].clone();
    for peer in [&mut ada, &mut bob] {
        peer.stop();
    }

    let mut files = vec![ada.home.clone(), bob.home.clone(), ada.log.clone(), bob.log.clone()];
    while let Some(file) = files.pop() {
        let is_public = file.ends_with("ca.pem") || file.ends_with("davfs2.conf");
        if !is_public
            && file.parent().is_some_and(|folder| folder == ada.home || folder == bob.home)
        {
            assert_eq!(
                file.metadata().unwrap().permissions().mode() & 0o077,
                0,
                "{}",
                file.display()
            );
        }
        if file.is_dir() {
            files.extend(file.read_dir().unwrap().map(|entry| entry.unwrap().path()));
            continue;
        }
        let text = String::from_utf8_lossy(&std::fs::read(&file).unwrap()).into_owned();
        assert!(
            !["-secret", &code, &token, &device].iter().any(|secret| text.contains(secret)),
            "{}",
            file.display()
        );
        let mut slow = hashes
            .as_object()
            .unwrap()
            .values()
            .filter_map(|hash| hash.as_str())
            .filter(|hash| hash.starts_with("$argon2id$"));
        assert_eq!(
            slow.any(|hash| text.contains(hash)),
            file.ends_with("a/authority.json"),
            "{}",
            file.display()
        );
    }
}

#[test]
fn clients_can_be_served_with_an_operators_certificate() {
    let bed = TestBed::new();
    let (mut ada, bob) = bed.ada_and_bob();
    let own = rcgen::generate_simple_self_signed([ada.address.ip().to_string()]).unwrap();
    bed.write("cert.pem", own.cert.pem());
    bed.write("key.pem", own.signing_key.serialize_pem());
    ada.stop();
    ada.up("--tls-cert cert.pem --tls-key key.pem");
    crate::harness::Dav::new(ada.address, &bed.path("cert.pem"), None).get("/").is(401);
    assert!(ada.client(None).open("GET", "/", &[], "").is_err());
    // Peers and commands still know it by the VO's own.
    bob.dav("bob").put("/d/f", "").is(201);
    ada.ok("status");
}

#[test]
fn an_invitation_ends_when_its_creator_loses_the_right_to_invite() {
    let vo = MemoryVo::new();
    let [bob, carol] = ["bob", "carol"].map(|user| vo.join(user, &["admin"]));
    let invite = |by, user: &str| {
        let change = voms::Change::Invite { user: user.parse().unwrap(), roles: [].into() };
        vo.change(by, change).unwrap().invitation.unwrap().reveal().parse().unwrap()
    };
    let as_ada = invite(&bob, "ada");
    let from_stolen_laptop = invite(&carol, "carol");
    vo.change(
        &vo.ada,
        voms::Change::RevokeRole { user: bob.user.clone(), role: voms::Role::admin() },
    )
    .unwrap();
    vo.change(&vo.ada, voms::Change::RemovePeer { peer: carol.peer }).unwrap();
    for code in [as_ada, from_stolen_laptop] {
        assert!(
            vo.enrol(&PrivateKey::generate().unwrap(), &code)
                .unwrap_err()
                .message
                .contains("no longer vouch")
        );
    }
}
