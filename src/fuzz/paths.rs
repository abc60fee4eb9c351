//! Paths, the URLs that name them, and names on disk.

use std::ops::RangeBounds;

use unicode_normalization::{UnicodeNormalization, is_nfc};
use voms::VoPath;

use super::{Parser, seeds, text};
use crate::{dav::url, error::Kind};

pub const VO_PATH: Parser = Parser {
    check: vo_path,
    seeds: || {
        let deep = "/a".repeat(VoPath::MAX_DEPTH);
        let long = "/".to_owned() + &"\u{958}".repeat(682);
        seeds(["/", "@se/kth", "/a//b c/", "/gru\u{308}n/\u{1112}\u{1161}/.vofs/...", &deep, &long])
    },
    words: &[
        "/", "@", ".", "..", "/../", "/.vofs", "\0", "\u{308}", "\u{338}", "\u{958}", "\u{212a}",
    ],
};

pub const URL: Parser = Parser {
    check: url,
    seeds: || {
        seeds([
            "/a%20b/gr%C3%BCn.txt",
            "/a&b/<c>/%25/",
            "https://bob@LAB.example.org:443/a/%2e%2e%2e",
            "//lab.example.org/gru%CC%88n",
        ])
    },
    words: &["%2e", "%2E%2e", "%2F", "%00", "%ff", "%", "://", "//", ":443", "#", "?", "\\"],
};

#[cfg(unix)]
pub const DISK_NAME: Parser = Parser {
    check: disk_name,
    seeds: || {
        let escapes = "\u{efc3}\u{efa9}".as_bytes();
        let mixed = b"\xee\xbe\x80\xff";
        seeds([&b"plain.txt"[..], b"gr\xfcn", b"\xe2\x82", escapes, mixed])
    },
    words: &["\u{ef80}", "\u{efff}", "\u{ef2f}", "\u{ef2e}", "\u{ef00}"],
};

const HOST: &str = "lab.example.org";

fn vo_path(input: &[u8]) -> Option<()> {
    let path: VoPath = text(input)?.parse().ok()?;
    assert_valid(&path);
    assert_eq!(path.key().parse().as_ref(), Ok(&path));
    if let Ok(decomposed) = path.as_str().nfd().collect::<String>().parse::<VoPath>() {
        assert_eq!(decomposed, path);
    }
    assert_eq!(path.ancestor_keys().count(), path.depth() + 1);
    assert_eq!(path.parent().is_none(), path.is_root());
    if let (Some(parent), Some(name)) = (path.parent(), path.name()) {
        assert_eq!(parent.join(name).as_ref(), Ok(&path));
        assert_eq!(path.ancestor_keys().nth(1), Some(parent.key()));
        assert!(path.starts_with(&parent) && !parent.starts_with(&path));
        assert!(parent.keys_below().contains(path.key()));
        assert!(!path.keys_below().contains(path.key()));
    }
    Some(())
}

/// Checks the invariants that hold for every path, wherever it came from.
fn assert_valid(path: &VoPath) {
    for spelling in [path.as_str(), path.key()] {
        assert!(spelling.len() <= VoPath::MAX_BYTES && !spelling.contains('\0'));
        let below_root = spelling.strip_prefix('/').expect("a path is absolute");
        let names: Vec<_> =
            if path.is_root() { Vec::new() } else { below_root.split('/').collect() };
        assert!(names.len() == path.depth() && names.len() <= VoPath::MAX_DEPTH);
        assert!(names.iter().all(|name| !matches!(*name, "" | "." | "..")));
        assert_ne!(names.first(), Some(&VoPath::RESERVED));
    }
    assert!(is_nfc(path.key()));
    let href = url::encode(path);
    assert!(href.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/%-._~".contains(&byte)));
    for again in [url::decode(&href).ok(), path.as_str().parse().ok()] {
        assert_eq!(again.as_ref().map(VoPath::as_str), Some(path.as_str()));
    }
}

fn url(input: &[u8]) -> Option<()> {
    let given = text(input)?;
    let echo = url::as_requested(given);
    let decoded = url::decode(given).ok();
    assert!(echo.bytes().all(|byte| byte.is_ascii_graphic() && !b"&<>\"".contains(&byte)));
    assert_eq!(url::decode(&echo).ok(), decoded);
    if let Some(path) = &decoded {
        assert_valid(path);
    }

    let path = url::resolve(given, Some(HOST)).ok()?;
    assert_valid(&path);
    assert_eq!(url::resolve(given, None).as_ref(), Ok(&path));
    let full = format!("https://{HOST}{}", url::encode(&path));
    assert_eq!(url::resolve(&full, Some(HOST)), Ok(path));
    let elsewhere = url::resolve(&full, Some("other.example.org"));
    assert_eq!(elsewhere.map_err(|error| error.kind), Err(Kind::OtherServer));
    Some(())
}

#[cfg(unix)]
fn disk_name(input: &[u8]) -> Option<()> {
    use std::{ffi::OsStr, os::unix::ffi::OsStrExt};

    use crate::platform::{disk_name, shown_name};

    let name = OsStr::from_bytes(input);
    let shown = shown_name(name);
    let found = disk_name(&shown)?;
    assert_eq!(shown_name(&found), shown);
    // A look-up tries both spellings.
    assert!(name == found || name == shown.as_str(), "{name:?} is listed but cannot be opened");
    // No separator, dot or NUL may result from an escape.
    assert!(
        shown.bytes().filter(u8::is_ascii).eq(found
            .as_bytes()
            .iter()
            .copied()
            .filter(u8::is_ascii))
    );
    Some(())
}
