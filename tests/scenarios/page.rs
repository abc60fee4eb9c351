//! The sign-in behind the web page: what its cookie allows. `scripts/browser` uses the page itself.

use serde_json::{Value, json};

use crate::harness::{Dav, PASSWORD, Peer, Reply, TestBed};

const SESSION: &str = "/.vofs/api/v1/session";
const JSON: (&str, &str) = ("content-type", "application/json");
const NAVIGATION: (&str, &str) = ("sec-fetch-mode", "navigate");

struct Browser {
    http: Dav,
    cookie: String,
    key: String,
}

impl Browser {
    fn with(peer: &Peer, proof: Value) -> Self {
        let http = peer.client(None);
        let reply = http.send("POST", SESSION, &[JSON], proof.to_string()).is(200);
        let cookie = reply.header("set-cookie");
        assert!(["Secure", "HttpOnly", "SameSite=Strict"].iter().all(|word| cookie.contains(word)));
        let key = reply.json()["key"].as_str().unwrap().into();
        Self { http, cookie: cookie.split(';').next().unwrap().into(), key }
    }

    fn of(peer: &Peer, user: &str) -> Self {
        Self::with(peer, json!({ "user": user, "password": format!("{user}{PASSWORD}") }))
    }

    /// As the page sends it.
    fn send(&self, method: &str, path: &str, more: &[(&str, &str)], body: Value) -> Reply {
        let fields = [&[("cookie", &*self.cookie), ("x-vofs-key", &self.key), JSON], more].concat();
        self.http.send(method, path, &fields, body.to_string())
    }

    fn api(&self, method: &str, route: &str, body: Value) -> Reply {
        self.send(method, &format!("/.vofs/api/v1/{route}"), &[], body)
    }

    fn get(&self, route: &str) -> Reply {
        self.api("GET", route, Value::Null)
    }
}

#[test]
fn a_browser_is_led_to_the_page_and_a_webdav_client_is_not() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    bed.write("disk/a b/f.html", "<script>");
    let anonymous = ada.client(None);
    let bob = ada.dav("bob");
    // The redirect reveals nothing to someone who is not signed in, since every path gets one.
    for path in ["/d/a%20b/", "/d/a%20b/f.html", "/nowhere"] {
        assert_eq!(
            anonymous.send("GET", path, &[NAVIGATION], "").is(303).header("location"),
            format!("/.vofs/#/files{path}")
        );
    }
    bob.send("GET", "/d/", &[NAVIGATION], "").is(303);
    let file = bob.send("GET", "/d/a%20b/f.html", &[NAVIGATION], "").is(200);
    assert_eq!(
        [file.header("content-security-policy"), file.header("x-content-type-options")],
        ["sandbox", "nosniff"]
    );
    anonymous.send("GET", "/d/a%20b/f.html?download=1", &[NAVIGATION], "").is(401);

    let java = [("accept", "text/html, image/gif, */*; q=.2"), ("user-agent", "Java/17")];
    for fields in [&[][..], &java, &[("sec-fetch-mode", "cors")], &[("cookie", "other=1")]] {
        assert!(
            anonymous
                .send("GET", "/d/", fields, "")
                .is(401)
                .header("www-authenticate")
                .starts_with("Basic")
        );
        bob.send("GET", "/d/", fields, "").is(200).says("<a href=\"/d/a%20b/\">");
    }

    let page = anonymous.get("/.vofs/").is(200);
    assert!(
        page.header("content-security-policy")
            .starts_with("default-src 'none'; script-src 'nonce-")
    );
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/page")).unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        let is_served = [".js", ".css", ".svg"].iter().any(|end| name.ends_with(end));
        anonymous.get(&format!("/.vofs/page/{name}")).is(if is_served { 200 } else { 404 });
    }
    assert_eq!(anonymous.raw("GET", "/.vofs/page/../api/v1/users", "").status(), 404);
}

#[test]
fn a_cookie_does_nothing_for_another_site_and_only_reads_without_its_key() {
    let bed = TestBed::new();
    let (ada, bobs) = bed.ada_and_bob();
    let bob = Browser::of(&ada, "bob");
    let other = Browser::of(&ada, "bob");
    bob.send("PUT", "/d/f", &[("sec-fetch-site", "same-origin")], json!(1)).is(201);
    let login = json!({ "user": "bob", "password": "bob-secret" });
    for cross_origin in [
        ("sec-fetch-site", "cross-site"),
        ("sec-fetch-site", "same-site"),
        ("origin", "https://127.0.0.1:1"),
        ("origin", "null"),
    ] {
        bob.send("GET", "/d/f", &[cross_origin], Value::Null).is(401);
        bob.send("DELETE", "/d/f", &[cross_origin], Value::Null).is(401);
        bob.send("POST", SESSION, &[cross_origin], login.clone()).is(403);
        bob.send("DELETE", SESSION, &[cross_origin], Value::Null).is(403);
    }
    for key in ["", &other.key] {
        let thief = Browser { key: key.into(), cookie: bob.cookie.clone(), http: bob.http.clone() };
        thief.send("GET", "/d/f", &[], Value::Null).is(200);
        let refusal = thief.send("PUT", "/d/f", &[], json!(2)).is(401);
        assert!(!refusal.header("www-authenticate").contains("Basic"));
        thief.api("POST", "tokens", json!({})).is(401);
        thief.get("users").is(403);
        assert_eq!(thief.get("session").json(), Value::Null);
    }
    assert_eq!(bed.read("disk/f"), "1");
    Browser { http: bobs.client(None), key: bob.key.clone(), cookie: bob.cookie.clone() }
        .get("users")
        .is(401);

    bob.api("DELETE", "session", Value::Null).is(200);
    bob.get("users").is(401);
    other.get("users").is(200);
    ada.ok("user passwd bob");
    other.send("GET", "/d/f", &[], Value::Null).is(401);
    ada.client(None).send("POST", SESSION, &[JSON], login.to_string()).is(401);
    ada.client(None).send("POST", SESSION, &[JSON], " ".repeat(5000) + "{}").is(400);
}

#[test]
fn only_the_peers_own_user_manages_it_and_exposes_only_from_its_machine() {
    let bed = TestBed::new();
    let (ada, mut bob) = bed.ada_and_bob();
    bed.mkdir("more");
    let expose = json!({ "local": bed.path("more"), "path": "/more" });
    let device = bob.ok("password create phone");
    for outsider in [
        Browser::of(&bob, "ada"),
        Browser::with(&bob, json!({ "user": "bob", "password": device })),
    ] {
        for route in ["cache", "conflicts", "neighbours", "folders", "doctor"] {
            outsider.get(route).is(403);
        }
        outsider.api("POST", "exposures", expose.clone()).is(403);
    }
    let own = Browser::of(&bob, "bob");
    own.get("backup").is(403);
    own.api("POST", "tickets", json!({})).is(403);
    let via_proxy = [("x-forwarded-for", "192.0.2.1")];
    own.send("GET", "/.vofs/api/v1/cache", &via_proxy, Value::Null).is(200);
    own.send("GET", "/.vofs/api/v1/folders", &via_proxy, Value::Null).is(403);
    own.send("POST", "/.vofs/api/v1/exposures", &via_proxy, expose.clone())
        .is(403)
        .says("vofs web");
    own.api("POST", "exposures", expose.clone()).is(200).says("only you can see into /more");

    let ticket = json!({ "ticket": bob.ok("web").rsplit('/').next().unwrap() });
    Browser::with(&bob, ticket.clone())
        .send("POST", "/.vofs/api/v1/exposures", &via_proxy, expose)
        .is(200);
    bob.client(None).send("POST", SESSION, &[JSON], ticket.to_string()).is(401);

    // The audit log is the admins', and names no file that they may not list.
    bob.dav("bob").put("/more/diary", "").is(201);
    own.get("audit").is(403);
    let writes =
        || Browser::of(&ada, "ada").get(&format!("audit?topic=writes&peer={}", bob.id())).json();
    assert_eq!(
        (&writes()["events"][0]["user"], &writes()["events"][0]["path"]),
        (&json!("bob"), &Value::Null)
    );
    bob.ok("setacl -dir /more -acl admin l");
    assert_eq!(writes()["events"][0]["path"], "/more/diary");

    // Its callers may come through a tunnel.
    bob.stop();
    bob.up(&format!("--advertise {}", bob.address));
    Browser::of(&bob, "bob").get("folders").is(403);
}

#[test]
fn keeping_one_version_deletes_none_that_the_user_has_not_seen() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    bob.dav("bob").put("/d/f.txt", "first").is(201);
    bob.ok("offline");
    bob.dav("bob").put("/d/f.txt", "bob's").is(204);
    bed.write("disk/f.txt", "ada's edit");
    for line in ["online", "sync"] {
        bob.ok(line);
    }
    let own = Browser::of(&bob, "bob");
    let copy = bob.column("conflicts", "kept_as").remove(0);
    let choice = |keep: &str| {
        let seen = own.get(&format!("conflicts/versions?path=/d/f.txt&kept_as={copy}")).json();
        json!({ "path": "/d/f.txt", "kept_as": copy, "keep": keep, "current": seen["current"]["etag"], "copy": seen["copy"]["etag"] })
    };
    let on_disk = copy.replace("/d/", "disk/");
    for (keep, edited) in [("copy", "disk/f.txt"), ("current", &on_disk), ("current", "disk/f.txt")]
    {
        let stale = choice(keep);
        bed.write(edited, bed.read(edited) + " and more");
        own.api("POST", "conflicts", stale).is(412);
        assert_eq!(bed.names("disk").len(), 2);
    }
    own.api("DELETE", "conflicts?idd=1", Value::Null).is(400).says(r#"{"kind":"invalid""#);
    let wanted = bed.read(&on_disk);
    crate::harness::eventually("the choice is taken", || {
        own.api("POST", "conflicts", choice("copy")).status == 200
    });
    assert_eq!((bed.names("disk"), bed.read("disk/f.txt")), (vec!["f.txt".into()], wanted));
    assert_eq!(bob.json("conflicts"), json!([]));
}
