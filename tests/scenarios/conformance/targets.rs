//! A change whose target has a `?` or a `#` is refused, since it may be a name that was not encoded.

use super::everywhere;
use crate::harness::LOCK;

#[test]
fn a_change_with_a_query_or_a_fragment_changes_nothing() {
    everywhere(|case| {
        case.seed("q/f", "kept");
        let [dav] = case.begin(["bob"]);
        for suffix in ["?notes", "?", "#notes", "?a#b"] {
            for (method, path, headers, body) in [
                ("DELETE", "/d/q/", "", ""),
                ("PUT", "/d/q/f", "", "new"),
                ("MKCOL", "/d/new", "", ""),
                ("MOVE", "/d/q/", "Destination: /d/moved\r\n", ""),
                ("COPY", "/d/q/", "Destination: /d/copy\r\n", ""),
                ("LOCK", "/d/locked", "", LOCK),
            ] {
                let headers = format!("{headers}Content-Length: {}\r\n\r\n{body}", body.len());
                let mut request = dav.raw(method, &format!("{path}{suffix}"), &headers);
                assert_eq!(request.status(), 400, "{method} {path}{suffix}");
            }
        }
        assert_eq!(dav.read("/d/q/f?version=2"), "kept");
        case.end();
        assert_eq!(case.files(), ["q/f=kept"]);
        assert_eq!(case.owner.dav("ada").list("/d"), ["q/"]);
    });
}

#[test]
fn a_fragment_is_found_behind_another_request() {
    everywhere(|case| {
        case.seed("q/f", "kept");
        let [dav] = case.begin(["bob"]);
        let put = dav.head("PUT", "/d/first", "HTTP/1.1", "Content-Length: 3\r\n");
        let mut connection = dav.connect(None);
        connection.send(put + "one" + &dav.head("DELETE", "/d/q/#notes", "HTTP/1.1", ""));
        assert_eq!([connection.status(), connection.status()], [201, 400]);
        case.end();
        assert_eq!(case.files(), ["first=one", "q/f=kept"]);
    });
}

#[test]
fn a_fragment_is_found_in_http_2() {
    everywhere(|case| {
        case.seed("q/f", "kept");
        case.seed("q/#notes", "");
        let [dav] = case.begin(["bob"]);
        let mut connection = dav.http2();
        // The second time, the target is only a reference to the first.
        for target in ["/d/q/#notes", "/d/q/#notes", "/d/q/?notes"] {
            assert_eq!(connection.call("DELETE", target), 400, "{target}");
        }
        assert_eq!(connection.call("DELETE", "/d/q/%23notes"), 204);
        case.end();
        assert_eq!(case.files(), ["q/f=kept"]);
    });
}
