//! Names, paths and requests that are malformed.

use super::{Storage, everywhere};

#[test]
fn two_spellings_of_a_name_are_one_file() {
    everywhere(|case| {
        case.seed("u\u{308}\u{f6}/f", "mixed");
        let [dav] = case.begin(["bob"]);
        dav.put("/d/gr%C3%BCn%20&%23.txt", "one").is(201);
        dav.put("/d/gru%CC%88n%20%26%23.txt", "two").is(204);

        assert_eq!(dav.list("/d"), ["gr%C3%BCn%20%26%23.txt", "u%CC%88%C3%B6/"]);
        assert_eq!(dav.read("/d/%C3%BC%C3%B6/f"), "mixed");
        assert_eq!(
            dav.propfind("/d/%c3%bco%cc%88", "1").responses(),
            ["/d/%c3%bco%cc%88/", "/d/%c3%bco%cc%88/f"]
        );
        case.end();
        assert_eq!(case.files(), ["gr\u{fc}n &#.txt=two", "u\u{308}\u{f6}/f=mixed"]);
    });
}

#[test]
fn requests_that_could_do_harm_are_refused() {
    everywhere(|case| {
        case.seed("sub/f", "kept");
        let [dav] = case.begin(["bob"]);
        dav.send("PUT", "/d/sub/f", &[("content-range", "bytes 0-0/4")], "x").is(400);
        dav.send("DELETE", "/d/sub", &[("depth", "0")], "").is(400);
        assert_eq!(dav.raw("DELETE", "/d/sub/#backup#", "").status(), 400);
        dav.send("MOVE", "/d/sub/f", &[("destination", "https://elsewhere.example/d/g")], "")
            .is(502);
        dav.transfer("MOVE", "/d/sub", "/d/sub/inside").is(403);
        dav.transfer("MOVE", "/d/sub/f", "/d/sub").is(403);
        dav.transfer("MOVE", "/d/sub/f", "/d/none/f").is(409);
        dav.call("DELETE", "/d").is(403).says(if case.storage == Storage::Disk {
            "vofs unexpose"
        } else {
            "vofs pool remove"
        });
        dav.put("/d/sub", "x").is(405);
        dav.propfind("/d", "infinity").is(403).says("propfind-finite-depth");
        dav.send("PROPFIND", "/d", &[], "<a>".repeat(10_000)).is(400);
        dav.send("PROPFIND", "/d", &[], " ".repeat(1 << 20)).is(413);
        dav.proppatch("/d/sub/f", &format!("<t:big>{}</t:big>", "x".repeat(100_000))).is(507);
        case.end();
        assert_eq!(case.files(), ["sub/f=kept"]);
    });
}

#[test]
fn a_folder_needs_no_final_slash_and_a_host_has_no_case() {
    everywhere(|case| {
        case.seed("f", "moved");
        let [dav] = case.begin(["bob"]);
        assert_eq!(dav.propfind("/d", "0").is(207).responses(), ["/d/"]);
        let to = |url| [("host", "lab.example.org:7443"), ("destination", url)];
        dav.send("MOVE", "/d/f", &to("https://lab.example.net:7443/d/g"), "").is(502);
        assert_eq!(dav.list("/d"), ["f"]);
        dav.send("MOVE", "/d/f", &to("https://LAB.Example.org:7443/d/g"), "").is(201);
        case.end();
        assert_eq!(case.files(), ["g=moved"]);
    });
}

#[test]
fn a_browser_gets_links_and_cannot_run_a_members_page() {
    everywhere(|case| {
        // exFAT has no names with `<`.
        let (name, path, shown) = if case.is_on_exfat() {
            ("&b;.html", "/d/%26b%3B.html", "&amp;b;.html")
        } else {
            ("<b>.html", "/d/%3Cb%3E.html", "&lt;b&gt;.html")
        };
        case.seed(name, "<script></script>");
        let [dav] = case.begin(["bob"]);
        dav.get("/d").is(200).says(&format!(r#"<a href="{path}">{shown}</a>"#));
        let page = dav.get(path).is(200);
        assert_eq!(
            [page.header("content-type"), page.header("content-security-policy")],
            ["text/html", "sandbox"]
        );
    });
}

#[test]
fn a_name_of_more_than_255_bytes_is_refused() {
    everywhere(|case| {
        case.seed("f", "kept");
        let [dav] = case.begin(["bob"]);
        let longest = "x".repeat(255);
        let too_long = format!("/d/{longest}x");
        dav.put(&too_long, "").is(400);
        dav.call("MKCOL", &too_long).is(400);
        dav.transfer("COPY", "/d/f", &too_long).is(400);
        dav.transfer("MOVE", "/d/f", &too_long).is(400);
        dav.transfer("MOVE", "/d/f", &format!("/d/{longest}")).is(201);
        case.end();
        assert_eq!(case.files(), [format!("{longest}=kept")]);
    });
}

#[test]
fn a_move_cannot_push_files_past_the_limit_on_depth() {
    everywhere(|case| {
        // With `/d`, the file is at the deepest level that there is.
        let deepest = format!("{}f", "x/".repeat(126));
        case.seed(&deepest, "deep");
        case.seed("into/other", "");
        let [dav] = case.begin(["bob"]);
        dav.transfer("MOVE", "/d/x", "/d/into/x").is(400).says("128 levels");
        dav.transfer("MOVE", "/d/x", "/d/longer").is(201);
        case.end();
        assert_eq!(case.owner.dav("bob").read(&format!("/d/longer{}", &deepest[1..])), "deep");
    });
}
