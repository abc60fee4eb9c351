//! What WebDAV clients rely on and litmus does not try. Each holds at the owner and through a peer.

use std::os::unix::fs::{MetadataExt, PermissionsExt};

use crate::harness::{Dav, LOCK, World, eventually};

/// Runs `story` as bob at each peer, in an empty `/d`. The second client is ada's.
pub fn at_both_peers(story: impl Fn(&World, &Dav, &Dav)) {
    let world = World::new();
    let (ada, bob) = world.ada_and_bob();
    for peer in [&ada, &bob] {
        story(&world, &peer.dav("bob"), &peer.dav("ada"));
        for name in ada.dav("ada").list("/d") {
            ada.dav("ada").call("DELETE", &format!("/d/{name}")).is(204);
        }
    }
}

#[test]
fn options_advertises_class_2_everywhere_and_everyone_is_challenged() {
    let world = World::new();
    let ada = world.found();
    let options = ada.dav("ada").call("OPTIONS", "/").is(200);
    assert_eq!(
        (options.header("dav"), options.header("ms-author-via")),
        ("1, 2".into(), "DAV".into())
    );
    assert_eq!(ada.dav("ada").list("/"), [""; 0]);
    ada.client(None).call("OPTIONS", "/").is(401);
    ada.client(Some("Bearer".into())).call("OPTIONS", "/").is(401);
    ada.dav_with("LAB\\Ada", "ada-secret").call("OPTIONS", "/").is(200);
    assert_eq!(
        ada.client(None).raw("PUT", "/x", "Content-Length: 9\r\nExpect: 100-continue\r\n").status(),
        401
    );
}

#[test]
fn ranges_are_honoured() {
    at_both_peers(|world, dav, _| {
        world.write("disk/f", "0123456789");
        let get = |fields: &[(&str, &str)]| dav.send("GET", "/d/f", fields, "");
        for (range, body, span) in [
            ("2-4", "234", "2-4"),
            ("7-", "789", "7-9"),
            ("-2", "89", "8-9"),
            ("8-99", "89", "8-9"),
        ] {
            let part = get(&[("range", &format!("bytes={range}"))]).is(206);
            assert_eq!(
                (part.header("content-range"), part.text),
                (format!("bytes {span}/10"), body.into())
            );
        }
        assert_eq!(get(&[("range", "bytes=10-")]).is(416).header("content-range"), "bytes */10");
        get(&[("range", "bytes=0-1,8-")])
            .is(206)
            .says("0-1/10\r\n\r\n01\r\n--")
            .says("8-9/10\r\n\r\n89\r\n--");

        let whole = get(&[]).is(200);
        for current in [whole.header("etag"), whole.header("last-modified")] {
            get(&[("range", "bytes=0-0"), ("if-range", &current)]).is(206);
        }
        for stale in ["\"old\"", "Sun, 06 Nov 1994 08:49:37 GMT"] {
            assert_eq!(
                get(&[("range", "bytes=0-0"), ("if-range", stale)]).is(200).text,
                "0123456789"
            );
        }
    });
}

#[test]
fn one_strong_etag_names_a_version_in_every_method() {
    at_both_peers(|world, dav, _| {
        let etag = dav.put("/d/f", "one").is(201).header("etag");
        assert!(etag.starts_with('"'));
        assert_eq!(
            [dav.get("/d/f").header("etag"), dav.call("HEAD", "/d/f").header("etag")],
            [etag.as_str(); 2]
        );
        assert_eq!(dav.propfind("/d", "1").values("getetag")[1], etag);
        assert_eq!(dav.call("HEAD", "/d/f").header("content-length"), "3");

        let with = |method, name, value: &str| {
            dav.send(method, "/d/f", &[(name, value)], if method == "PUT" { "two" } else { "" })
        };
        with("GET", "if-none-match", &etag).is(304);
        with("GET", "if-modified-since", &dav.get("/d/f").header("last-modified")).is(304);
        with("PUT", "if-none-match", "*").is(412);
        with("PUT", "if-unmodified-since", "Sun, 06 Nov 1994 08:49:37 GMT").is(412);
        with("PUT", "if-match", &format!("W/{etag}")).is(412);
        let second = with("PUT", "if-match", &etag).is(204).header("etag");
        for method in ["GET", "PUT", "DELETE"] {
            with(method, "if-match", &etag).is(412);
        }
        world.write("disk/f", "edited on the disk");
        assert_eq!(with("GET", "if-none-match", &second).is(200).text, "edited on the disk");
    });
}

#[test]
fn the_same_size_and_time_still_make_a_new_version() {
    at_both_peers(|world, dav, _| {
        let put = |text: &'static str| {
            dav.send("PUT", "/d/f", &[("x-oc-mtime", "1000000000")], text).header("etag")
        };
        let tags = std::collections::HashSet::from(["a", "b", "c", "d", "e", "f"].map(put));
        assert_eq!(tags.len(), 6);
        assert_eq!(world.path("disk/f").metadata().unwrap().mtime(), 1_000_000_000);
    });
}

#[test]
fn a_lock_serves_only_its_holder_and_expires() {
    at_both_peers(|_, bob, ada| {
        let token =
            bob.send("LOCK", "/d/f", &[("if-none-match", "*")], LOCK).is(201).header("lock-token");
        let tagged = format!("<{}> ({token})", bob.url("/d/f"));
        bob.send("PUT", "/d/f", &[("if", &tagged)], "mine").is(204);
        bob.put("/d/f", "no token").is(423).says("locked by bob");
        ada.send("PUT", "/d/f", &[("if", &tagged)], "stolen token").is(423);
        ada.send("UNLOCK", "/d/f", &[("lock-token", &token)], "").is(403);
        ada.send("LOCK", "/d/f", &[("if", &tagged)], "").is(412);
        ada.call("DELETE", "/d/f").is(423);

        let shortened =
            bob.send("LOCK", "/d/f", &[("if", &tagged), ("timeout", "Second-1")], "").is(200);
        assert_eq!(shortened.values("timeout"), ["Second-1"]);
        eventually("the lock expires", || ada.put("/d/f", "free").status == 204);
        bob.send("PUT", "/d/f", &[("if", &tagged)], "too late").is(412);

        let endless = bob.send("LOCK", "/d/f", &[("timeout", "Infinite")], LOCK).is(200);
        assert_eq!(endless.values("timeout"), ["Second-3600"]);
        bob.send("UNLOCK", "/d/f", &[("lock-token", &endless.header("lock-token"))], "").is(204);
    });
}

#[test]
fn a_locked_file_keeps_its_folder_in_place() {
    at_both_peers(|world, bob, ada| {
        world.write("disk/sub/f", "kept");
        world.write("disk/other", "other");
        let token = bob.send("LOCK", "/d/sub/f", &[], LOCK).is(200).header("lock-token");
        ada.call("DELETE", "/d/sub").is(423);
        ada.transfer("MOVE", "/d/sub", "/d/moved").is(423);
        ada.transfer("COPY", "/d/other", "/d/sub").is(423);
        assert_eq!(world.read("disk/sub/f"), "kept");
        bob.send("DELETE", "/d/sub", &[("if", &format!("</d/sub/f> ({token})"))], "").is(204);
    });
}

#[test]
fn properties_follow_their_file_and_a_patch_is_all_or_nothing() {
    at_both_peers(|world, dav, _| {
        world.write("disk/sub/f", "");
        dav.proppatch("/d/sub", "<t:tag>folder</t:tag>").is(207).says("200 OK");
        dav.proppatch("/d/sub/f", "<t:tag>a &amp; b</t:tag>").is(207);
        dav.proppatch("/d/sub/f", "<t:tag>lost</t:tag><getetag>x</getetag>")
            .is(207)
            .says("403")
            .says("424");
        dav.transfer("COPY", "/d/sub", "/d/copy").is(201);
        dav.transfer("MOVE", "/d/sub", "/d/moved").is(201);
        dav.put("/d/moved/f", "new contents").is(204);
        for folder in ["/d/copy", "/d/moved"] {
            assert_eq!(dav.propfind(folder, "1").values("tag"), ["folder", "a & b"]);
        }
        dav.call("MKCOL", "/d/sub").is(201);
        assert_eq!(dav.propfind("/d/sub", "0").values("tag"), [""; 0]);
        let asked =
            r#"<propfind xmlns="DAV:"><prop><getetag/><nothing xmlns="urn:x"/></prop></propfind>"#;
        let statuses = dav.send("PROPFIND", "/d/copy/f", &[], asked).values("status");
        assert_eq!(statuses, ["HTTP/1.1 200 OK", "HTTP/1.1 404 Not Found"]);
        assert_eq!(world.names("disk/copy"), ["f"]);
    });
}

#[test]
fn the_time_from_windows_and_the_executable_bit_from_davfs2_reach_the_disk() {
    at_both_peers(|world, dav, _| {
        let etag = dav.put("/d/f", "").header("etag");
        dav.proppatch("/d/f", r#"<executable xmlns="http://apache.org/dav/props/">T</executable>"#)
            .says("200 OK");
        assert_eq!(dav.get("/d/f").header("etag"), etag);
        let time = r#"<Win32LastModifiedTime xmlns="urn:schemas-microsoft-com:">Wed, 31 Dec 1969 00:00:00 GMT</Win32LastModifiedTime>"#;
        dav.proppatch("/d/f", time).says("200 OK");
        let metadata = world.path("disk/f").metadata().unwrap();
        assert_eq!((metadata.mtime(), metadata.permissions().mode() & 0o100), (-86_400, 0o100));
        assert_eq!(
            dav.propfind("/d/f", "0").values("getlastmodified"),
            ["Wed, 31 Dec 1969 00:00:00 GMT"]
        );
    });
}

#[test]
fn two_spellings_of_a_name_are_one_file() {
    at_both_peers(|world, dav, _| {
        dav.put("/d/gr%C3%BCn%20&%23.txt", "one").is(201);
        dav.put("/d/gru%CC%88n%20%26%23.txt", "two").is(204);
        assert_eq!(world.names("disk"), ["gr\u{fc}n &#.txt"]);
        assert_eq!(dav.list("/d"), ["gr%C3%BCn%20%26%23.txt"]);

        world.write("disk/u\u{308}\u{f6}/f", "mixed");
        assert_eq!(dav.read("/d/%C3%BC%C3%B6/f"), "mixed");
        assert_eq!(
            dav.propfind("/d/%c3%bco%cc%88", "1").responses(),
            ["/d/%c3%bco%cc%88/", "/d/%c3%bco%cc%88/f"]
        );
    });
}

#[test]
fn requests_that_could_do_harm_are_refused() {
    at_both_peers(|world, dav, _| {
        world.write("disk/sub/f", "kept");
        dav.send("PUT", "/d/sub/f", &[("content-range", "bytes 0-0/4")], "x").is(400);
        dav.send("DELETE", "/d/sub", &[("depth", "0")], "").is(400);
        assert_eq!(dav.raw("DELETE", "/d/sub/#backup#", "").status(), 400);
        dav.send("MOVE", "/d/sub/f", &[("destination", "https://elsewhere.example/d/g")], "")
            .is(502);
        dav.transfer("MOVE", "/d/sub", "/d/sub/inside").is(403);
        dav.transfer("MOVE", "/d/sub/f", "/d/sub").is(403);
        dav.transfer("MOVE", "/d/sub/f", "/d/none/f").is(409);
        dav.call("DELETE", "/d").is(403).says("vofs unexpose");
        dav.put("/d/sub", "x").is(405);
        dav.propfind("/d", "infinity").is(403).says("propfind-finite-depth");
        dav.send("PROPFIND", "/d", &[], "<a>".repeat(10_000)).is(400);
        dav.send("PROPFIND", "/d", &[], " ".repeat(1 << 20)).is(413);
        dav.proppatch("/d/sub/f", &format!("<t:big>{}</t:big>", "x".repeat(100_000))).is(507);
        assert_eq!(world.read("disk/sub/f"), "kept");
    });
}

#[test]
fn a_folder_needs_no_final_slash_and_a_host_has_no_case() {
    at_both_peers(|world, dav, _| {
        world.write("disk/f", "moved");
        assert_eq!(dav.propfind("/d", "0").is(207).responses(), ["/d/"]);
        let to = |url| [("host", "lab.example.org:7443"), ("destination", url)];
        dav.send("MOVE", "/d/f", &to("https://lab.example.net:7443/d/g"), "").is(502);
        assert_eq!(world.names("disk"), ["f"]);
        dav.send("MOVE", "/d/f", &to("https://LAB.Example.org:7443/d/g"), "").is(201);
        assert_eq!(world.names("disk"), ["g"]);
    });
}

#[test]
fn a_browser_gets_links_and_cannot_run_a_members_page() {
    at_both_peers(|world, dav, _| {
        world.write("disk/<b>.html", "<script></script>");
        dav.get("/d").is(200).says(r#"<a href="/d/%3Cb%3E.html">&lt;b&gt;.html</a>"#);
        let page = dav.get("/d/%3Cb%3E.html").is(200);
        assert_eq!(
            [page.header("content-type"), page.header("content-security-policy")],
            ["text/html", "sandbox"]
        );
    });
}

#[test]
fn a_large_folder_is_listed_whole() {
    let world = World::new();
    let (_ada, bob) = world.ada_and_bob();
    let names: Vec<_> = (0..3000).map(|n| format!("file-{n:04}")).collect();
    names.iter().for_each(|name| world.write(&format!("disk/{name}"), ""));
    assert_eq!(bob.dav("bob").list("/d"), names);
}
