//! What a browser or a download tool gets for a link.

use crate::harness::{Peer, Reply, TestBed};

/// The query of a new link to `/d`.
fn link_query(peer: &Peer) -> String {
    format!("?{}", peer.ok("link /d").split_once('?').unwrap().1)
}

fn disposition(reply: &Reply) -> &str {
    str::from_utf8(reply.headers["content-disposition"].as_bytes()).unwrap()
}

#[test]
fn text_is_declared_as_utf8_only_if_it_is() {
    let bed = TestBed::new();
    let (ada, bob) = bed.ada_and_bob();
    let long = "\u{20ac}".repeat(300_000);
    bed.write("disk/new.txt", &long);
    bed.write("disk/empty.txt", "");
    bed.write("disk/old.txt", b"caf\xe9 au lait");
    for peer in [&ada, &bob] {
        let get = |name: &str| peer.client(None).get(&format!("/d/{name}{}", link_query(peer)));
        assert_eq!(get("new.txt").header("content-type"), "text/plain; charset=utf-8");
        assert!(get("new.txt").text == long && get("empty.txt").is(200).text.is_empty());
        assert_eq!(get("old.txt").header("content-type"), "text/plain");
        let opened =
            peer.dav("bob").send("GET", "/d/new.txt", &[("sec-fetch-mode", "navigate")], "");
        assert_eq!(opened.header("content-type"), "text/plain; charset=utf-8");
    }
}

#[test]
fn each_file_of_a_linked_folder_comes_under_its_own_name() {
    let bed = TestBed::new();
    let (_ada, bob) = bed.ada_and_bob();
    bed.write("disk/my notes.txt", "");
    bed.write("disk/sm\u{f6}r \"1\"\r\n.bin", "");
    let (visitor, query) = (bob.client(None), link_query(&bob));
    let index = visitor.read(&format!("/d/{query}"));
    let hrefs = index.split("href=\"").skip(1).map(|rest| rest.split_once('"').unwrap().0);
    let mut names: Vec<_> =
        hrefs.map(|href| disposition(&visitor.get(href).is(200)).to_owned()).collect();
    names.sort();
    assert_eq!(
        names,
        [
            "inline; filename=\"my notes.txt\"",
            "inline; filename=\"sm\u{f6}r _1___.bin\"; filename*=UTF-8''sm%C3%B6r%20%221%22%0D%0A.bin"
        ]
    );
    let zip = visitor.get(&format!("/.vofs/api/v1/zip{query}&path=/d")).is(200);
    assert_eq!(disposition(&zip), "attachment; filename=\"d.zip\"");
}
