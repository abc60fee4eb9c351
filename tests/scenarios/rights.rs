//! The rules on who may do what.

use std::io::Read;

use serde_json::json;

use crate::{
    harness::{Dav, TestBed, eventually},
    writes::LARGE,
};

#[test]
fn every_api_route_is_open_to_exactly_whom_it_should_be() {
    const ANY_MEMBER: usize = 2;
    const ADMIN: usize = 3;
    const OPERATOR: usize = 4;
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let policy = include_str!("../../policies/lab.xml");
    let change = |level, body| ("POST", "changes", level, body);
    let mut routes = vec![
        ("POST", "tokens", ANY_MEMBER, json!({})),
        ("DELETE", "tokens", ANY_MEMBER, json!({"token": "none"})),
        change(ANY_MEMBER, json!({"change": "create_password", "name": "phone"})),
        change(ANY_MEMBER, json!({"change": "revoke_password", "name": "phone"})),
        change(ADMIN, json!({"change": "invite", "user": "eve"})),
        change(ADMIN, json!({"change": "invite", "user": "bob", "roles": ["other"]})),
        change(ADMIN, json!({"change": "add_users", "users": [{"name": "fay"}]})),
        change(ADMIN, json!({"change": "set_password", "user": "eve"})),
        change(ADMIN, json!({"change": "grant_role", "user": "bob", "role": "x"})),
        change(ADMIN, json!({"change": "revoke_role", "user": "bob", "role": "x"})),
        change(ADMIN, json!({"change": "remove_user", "user": "eve"})),
        change(ADMIN, json!({"change": "remove_peer", "peer": ada.id()})),
        change(
            ADMIN,
            json!({"change": "set_acl", "folder": "/d", "entries": [["teacher", "rwid"]]}),
        ),
        change(ADMIN, json!({"change": "add_policy", "name": "lab", "xml": policy})),
        change(ADMIN, json!({"change": "remove_policy", "name": "lab"})),
        change(ADMIN, json!({"change": "transfer_claim", "path": "/d", "user": "ada"})),
        change(usize::MAX, json!({"change": "place", "path": "/x", "stamp": 1})),
        change(usize::MAX, json!({"change": "unplace", "path": "/x", "stamp": 1})),
        change(usize::MAX, json!({"change": "reserve", "path": "/d/x", "user": "bob"})),
        ("POST", "exposures", OPERATOR, json!({"local": bed.path("disk"), "path": "/e"})),
        ("DELETE", "exposures?path=/e", OPERATOR, json!({})),
        ("POST", "offers", OPERATOR, json!({"local": bed.path("lent"), "size": "1G"})),
        ("POST", "pools", OPERATOR, json!({"path": "/p", "layout": {"level": "single"}})),
        ("POST", "pools/orders", OPERATOR, json!({"path": "/p", "order": "audit"})),
        ("DELETE", "pools?path=/p", OPERATOR, json!({})),
        ("DELETE", "offers?local=/none", OPERATOR, json!({})),
        ("GET", "neighbours", OPERATOR, json!({})),
        ("DELETE", "neighbours?peer=bob", OPERATOR, json!({})),
        ("POST", "neighbours", OPERATOR, json!({"peer": "bob"})),
        ("GET", "backup", OPERATOR, json!({})),
        ("GET", "cache", OPERATOR, json!({})),
        ("DELETE", "cache", OPERATOR, json!({})),
        ("POST", "pins", OPERATOR, json!({"path": "/d"})),
        ("DELETE", "pins?path=/d", OPERATOR, json!({})),
        ("POST", "offline", OPERATOR, json!({})),
        ("DELETE", "offline", OPERATOR, json!({})),
        ("POST", "sync", OPERATOR, json!({})),
        ("GET", "conflicts", OPERATOR, json!({})),
        ("DELETE", "conflicts", OPERATOR, json!({})),
        change(ADMIN, json!({"change": "release_claim", "path": "/d"})),
    ];
    let listings = [
        "status",
        "tree",
        "offers",
        "pools",
        "peers",
        "users",
        "claims",
        "acl?path=/d",
        "why?path=/d",
        "policies",
        "policies/default",
        "passwords",
        "tokens",
    ];
    routes.extend(listings.map(|route| ("GET", route, ANY_MEMBER, json!({}))));

    // Even an admin's token or device password reaches files only.
    let files_only =
        [ada.bearer(&ada.ok("token")), ada.dav_with("ada", &ada.ok("password create"))];
    let callers =
        [&files_only[0], &files_only[1], &ada.dav("bob"), &ada.dav("ada"), &ada.operator()];
    for (method, route, level, body) in routes {
        let send = |dav: &Dav| {
            dav.send(
                method,
                &format!("/.vofs/api/v1/{route}"),
                &[("content-type", "application/json")],
                body.to_string(),
            )
        };
        send(&ada.client(None)).is(401);
        for (rank, dav) in callers.iter().enumerate().take(level.saturating_add(1)) {
            let reply = send(dav);
            let passed = reply.status == 200
                || ([404, 409].contains(&reply.status) && !reply.text.contains("no such route"));
            assert!(
                if rank == level { passed } else { reply.status == 403 },
                "{method} {route} {body} by caller {rank}: {reply:?}"
            );
        }
    }
    // The command line of one home is nobody at another peer.
    ada.bearer(bob.file("control.json")["secret"].as_str().unwrap())
        .get("/.vofs/api/v1/status")
        .is(401);
}

#[test]
fn a_new_exposure_is_its_users_alone_and_they_cannot_be_locked_out() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.write("bobs/f", "bob's");
    bob.ok("expose bobs /lab/bob");
    ada.sync_with(&bob);
    let admin = ada.dav("ada");
    assert_eq!(admin.list("/lab"), ["bob/"]);
    for reply in
        [admin.propfind("/lab/bob", "1"), admin.get("/lab/bob/f"), admin.get("/lab/bob/none")]
    {
        reply.is(403);
    }
    ada.ok("setacl -dir /lab -acl admin r");
    assert_eq!(admin.read("/lab/bob/f"), "bob's");

    ada.ok("setacl -dir /lab/bob -acl member all -negative");
    admin
        .get("/lab/bob/f")
        .is(403)
        .says("the negative entry `member rlwida` on /lab/bob denies it");
    ada.dav("bob").put("/lab/bob/f", "still bob's").is(204);
    bob.refuses("setacl -dir /lab/bob -acl member none -negative", "an admin set");

    bob.ok("expose bobs /lab/bob --read-only");
    bob.dav("bob").put("/lab/bob/f", "").is(403).says("/lab/bob is exposed read-only");
}

#[test]
fn exposing_at_above_or_below_captures_nothing() {
    let bed = TestBed::new();
    let ada = bed.found();
    let [bob, mallory] = ["bob", "mallory"].map(|user| bed.join(&ada, user, ""));
    for (name, text) in [
        ("bobs/f", "bob's"),
        ("bobs/sub/g", ""),
        ("trap/f", "forged"),
        ("trap/extra", ""),
        ("trap/kth/f", "forged"),
    ] {
        bed.write(name, text);
    }
    bob.ok("expose bobs /vo/kth");
    for at in ["/vo/kth", "/vo/kth/sub"] {
        mallory.refuses(&format!("expose trap {at}"), "/vo/kth is claimed by bob");
    }
    mallory.ok("expose trap /vo");
    mallory.ok("setacl -dir /vo -acl member all");
    mallory.refuses("setacl -dir /vo/kth -acl member r", "lacks the right a");
    mallory.refuses("claim release /vo/kth", "not an admin");
    mallory.dav("mallory").get("/vo/kth/f").is(403);

    // With `i` she can add names, and still neither hide nor receive bob's.
    bob.ok("setacl -dir /vo/kth -acl member ri");
    for what in ["trap /vo/kth", "trap /vo/kth/sub", "trap/f /vo/kth/f", "trap /vo/kth/f/below"] {
        mallory.ok(&format!("expose {what}"));
    }
    bob.sync_with(&mallory);
    let dav = bob.dav("bob");
    assert_eq!(
        [dav.list("/vo/kth"), dav.list("/vo/kth/sub")],
        [vec!["extra", "f", "kth/", "sub/"], vec!["extra", "f", "g", "kth/"]]
    );
    assert_eq!(dav.read("/vo/kth/f"), "bob's");
    dav.put("/vo/kth/new", "").is(201);
    dav.put("/vo/kth/sub/new", "").is(201);
    assert!(bed.exists("bobs/new") && bed.exists("bobs/sub/new"));
    mallory.refuses("setacl -dir /vo/kth/sub -acl member w", "lacks the right a");

    bob.ok("setacl -dir /vo/kth -acl member none");
    assert_eq!(dav.list("/vo/kth"), ["f", "new", "sub/"]);
    eventually("her status says why", || mallory.ok("status").contains("not in the tree"));
}

#[test]
fn a_claim_outlives_its_exposure_and_its_next_holder_gets_no_files() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let carol = bed.join(&ada, "carol", "");
    bed.write("bobs/f", "bob's");
    bob.ok("expose bobs /x");
    bob.ok("setacl -dir /x -acl admin r");
    bob.ok("unexpose /x");
    carol.refuses("expose disk /x", "claimed by bob");
    bob.ok("expose bobs /x");

    ada.ok("claim release /x");
    carol.ok("expose disk /x");
    carol.ok("setacl -dir /x -acl member r");
    carol.dav("carol").get("/x/f").is(404);
    assert_eq!(carol.column("listacl /x", "who"), ["member"]);

    carol.ok("claim transfer /x bob");
    assert_eq!(carol.column("claim list", "holder"), ["ada", "bob"]);
    carol.refuses("setacl -dir /x -acl member none", "lacks the right a");
}

#[test]
fn taking_a_right_away_ends_a_download_that_is_under_way() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    std::fs::File::create(bed.path("disk/big")).unwrap().set_len(LARGE as u64).unwrap();
    let mut downloads =
        [&ada, &bob].map(|peer| peer.dav("bob").open("GET", "/d/big", &[], "").unwrap());
    for download in &mut downloads {
        download.read_exact(&mut [0]).unwrap();
    }
    let mut upload = ada.dav("bob").begin_put("/d/new", 1, "");
    ada.ok("role revoke bob teacher");
    assert!(
        downloads.iter_mut().all(|download| std::io::copy(download, &mut std::io::sink()).is_err())
    );
    upload.send("x");
    assert_eq!(upload.status(), 403);
}

#[test]
fn a_reserved_folder_is_closed_to_other_makers_and_takes_its_acl_with_it() {
    let bed = TestBed::new();
    let ada = bed.found();
    let [sam, tom] = ["sam", "tom"].map(|user| bed.join(&ada, user, "student"));
    bed.mkdir("disk");
    ada.ok("expose disk /h");
    ada.ok("setacl -dir /h -acl student v(all)");
    let sams = ada.dav("sam");
    let toms = ada.dav("tom");
    sams.call("MKCOL", "/h/tom").is(201);
    toms.call("MKCOL", "/h/tom/inside").is(403);
    sams.call("MKCOL", "/h/tom/inside").is(201);
    assert_eq!(ada.column("listacl /h/tom/inside", "folder"), ["/h", "/h/tom"]);

    sam.ok("setacl -dir /h/tom -acl user:sam all member r");
    sam.ok("setacl -dir /h/tom/inside -acl user:sam r");
    sams.call("DELETE", "/h/tom").is(204);
    toms.call("MKCOL", "/h/tom").is(201);
    tom.sync_with(&ada);
    assert_eq!(tom.column("listacl /h/tom/inside", "who"), ["student", "user:tom"]);

    bed.write("later/other", "");
    ada.ok("expose later /h");
    sams.call("MKCOL", "/h/tom").is(403).says("cannot reserve a name in a merged folder");
}

#[test]
fn read_only_and_unexpose_reach_requests_that_are_under_way() {
    let bed = TestBed::new();
    let (ada, _bob) = bed.ada_and_bob();
    bed.write("disk/f", "old");
    std::fs::File::create(bed.path("disk/big")).unwrap().set_len(LARGE as u64).unwrap();
    let mut upload = ada.dav("bob").begin_put("/d/f", 3, "");
    let mut download = ada.dav("bob").open("GET", "/d/big", &[], "").unwrap();
    ada.ok("expose disk /d --read-only");
    upload.send("new");
    assert_eq!((upload.status(), bed.read("disk/f")), (403, "old".into()));
    ada.ok("unexpose /d");
    assert!(std::io::copy(&mut download, &mut std::io::sink()).is_err());
}

#[test]
fn an_owner_other_than_the_founder_records_and_ends_a_reservation() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    bed.add_user(&ada, "sam", "student");
    bed.mkdir("bobs");
    bob.ok("expose bobs /work");
    bob.ok("setacl -dir /work -acl student v(rwid)");
    ada.sync_with(&bob);
    let sam = ada.dav("sam");
    sam.call("MKCOL", "/work/mine").is(201);
    sam.put("/work/mine/f", "sam's").is(201);
    sam.call("DELETE", "/work/mine").is(204);
    assert_eq!(ada.column("listacl /work/mine", "who"), ["student"]);
}
