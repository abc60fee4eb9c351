//! No field of a request is ignored if that could alter what the request changes.

use super::everywhere;

/// The checksums of `abc`, in each field's own form.
const CHECKSUMS: [(&str, &str); 9] = [
    ("content-md5", "kAFQmDzST7DWlj99KOF/cg=="),
    ("oc-checksum", "SHA1:a9993e364706816aba3e25717850c26c9cd0d89d"),
    ("oc-checksum", "MD5:900150983CD24FB0D6963F7D28E17F72 ADLER32:24d0127"),
    ("oc-checksum", "SHA3-256:3a985da74fe225b2045c172d6bd390bd855f086e3e9d525b46bfe24511431532"),
    ("digest", "SHA=qZk+NkcGgWq6PiVxeFDCbJzQ2J0="),
    ("digest", "unknown=1, adler32=024d0127"),
    ("digest", "sha-256=ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0="),
    ("content-digest", "sha-256=:ungWv48Bz+pBQUDeXa4iI7ADYaOWF3qctBD/YfIAFa0=:"),
    ("repr-digest", "md5=:kAFQmDzST7DWlj99KOF/cg==:"),
];

#[test]
fn an_upload_that_differs_from_its_checksum_changes_nothing() {
    everywhere(|case| {
        case.seed("f", "old");
        let [dav] = case.begin(["bob"]);
        for checksum in CHECKSUMS {
            dav.send("PUT", "/d/f", &[checksum], "abd").is(400).says(checksum.0);
            let status = dav.send("PUT", "/d/good", &[checksum], "abc").status;
            assert!([201, 204].contains(&status), "{checksum:?}: {status}");
        }
        for path in ["/d/f", "/d/new"] {
            for size in [0, 3 << 20] {
                dav.send("PUT", path, &CHECKSUMS[..1], vec![b'x'; size]).is(400);
            }
        }
        dav.send("PUT", "/d/f", &[("content-md5", "not a checksum")], "abc").is(400);
        case.end();
        assert_eq!(case.files(), ["f=old", "good=abc"]);
    });
}

#[test]
fn an_upload_whose_body_is_not_the_file_changes_nothing() {
    everywhere(|case| {
        case.seed("f", "old");
        let [dav] = case.begin(["bob"]);
        let put = |version: &str, headers: &str, body: &str| {
            let mut connection = dav.connect(None);
            connection.send(dav.head("PUT", "/d/f", version, headers) + body);
            connection.status()
        };
        assert_eq!(put("HTTP/1.0", "", "new"), 411);
        let chunks = "3\r\nnew\r\n0\r\n\r\n";
        assert_eq!(put("HTTP/1.1", "Transfer-Encoding: gzip, chunked\r\n", chunks), 501);
        for (header, status) in [
            (("content-encoding", "gzip"), 415),
            (("content-encoding", "identity, br"), 415),
            (("x-update-range", "append"), 400),
            (("oc-chunked", "1"), 400),
            (("expect", "202-accepted"), 417),
            (("overwrite", "F"), 412),
            (("if-none-match", "*, *"), 412),
        ] {
            assert_eq!(dav.send("PUT", "/d/f", &[header], "new").status, status, "{header:?}");
        }
        assert_eq!(dav.read("/d/f"), "old");
        let plain = "Content-Length: 3\r\nContent-Encoding: identity\r\n";
        assert_eq!(put("HTTP/1.0", plain, "new"), 204);
        case.end();
        assert_eq!(case.files(), ["f=new"]);
    });
}

#[test]
fn a_change_that_says_two_things_changes_nothing() {
    everywhere(|case| {
        case.seed("q/f", "kept");
        case.seed("g", "kept");
        let [dav] = case.begin(["bob"]);
        let to_g = ("destination", "/d/g");
        dav.send("DELETE", "/d/q", &[("depth", "infinity,noroot")], "").is(400);
        dav.send("DELETE", "/d/q", &[], "<only>f</only>").is(415);
        dav.send("MOVE", "/d/q/f", &[to_g], "<only>f</only>").is(415);
        dav.send("MOVE", "/d/q/f", &[to_g, ("overwrite", "T"), ("overwrite", "F")], "").is(400);
        dav.send("MOVE", "/d/q/f", &[to_g, ("destination", "/d/h")], "").is(400);
        let conditions = [("if", "(Not <DAV:no-lock>)"), ("if", "([\"stale\"])")];
        dav.send("DELETE", "/d/g", &conditions, "").is(400);
        let mut hostless = dav.connect(None);
        let head = dav.head("MOVE", "/d/q/f", "HTTP/1.1", "Destination: https://other/d/g\r\n");
        hostless.send(head.replace("Host:", "X-Host:"));
        assert_eq!(hostless.status(), 400);

        let keep = r#"<propertybehavior xmlns="DAV:"><keepalive>*</keepalive></propertybehavior>"#;
        dav.send("COPY", "/d/g", &[("destination", "/d/h")], keep).is(201);
        case.end();
        assert_eq!(case.files(), ["g=kept", "h=kept", "q/f=kept"]);
    });
}

#[test]
fn allprop_returns_the_properties_that_it_is_asked_to_include() {
    everywhere(|case| {
        case.seed("f", "");
        let [dav] = case.begin(["bob"]);
        let body = r#"<propfind xmlns="DAV:"><allprop/><include><lastmodified/><getetag/></include></propfind>"#;
        let reply = dav.send("PROPFIND", "/d/f", &[("depth", "0")], body).is(207);
        assert_eq!(["lastmodified", "getetag"].map(|name| reply.values(name).len()), [1, 1]);
    });
}
