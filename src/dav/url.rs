//! Converts between URLs and VO paths.

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use voms::VoPath;

use crate::error::{Kind, Result};

/// Everything but the unreserved characters, so that an href needs no XML escaping.
const ENCODED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

pub fn decode(path: &str) -> Result<VoPath> {
    let names = path
        .split('/')
        .filter(|name| !name.is_empty())
        .map(|name| percent_decode_str(name).decode_utf8());
    let names = names
        .collect::<Result<Vec<_>, _>>()
        .map_err(|_| Kind::Invalid.because("the URL's path is not UTF-8"))?;
    Ok(VoPath::from_segments(names)?)
}

pub fn push_name(href: &mut String, name: &str) {
    href.extend(utf8_percent_encode(name, ENCODED));
}

/// The value of `Content-Disposition`. `kind` is `inline` or `attachment`.
pub fn content_disposition(kind: &str, name: &str) -> Vec<u8> {
    // curl reads only `filename`, and takes its bytes as they are, with no escapes.
    let plain = name.replace(|c: char| c.is_control() || matches!(c, '"' | '\\'), "_");
    let mut value = format!("{kind}; filename=\"{plain}\"");
    if !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b" ._-".contains(&byte)) {
        value += "; filename*=UTF-8''";
        push_name(&mut value, name);
    }
    value.into()
}

/// The result has no final slash, so the root is the empty string.
pub fn encode(path: &VoPath) -> String {
    path.segments().fold(String::new(), |mut href, name| {
        href.push('/');
        push_name(&mut href, name);
        href
    })
}

/// Returns the path as the request spelled it, without a final slash, because clients find their
/// folder in a listing by comparing text. Only characters that XML or a URL cannot hold are encoded.
pub fn as_requested(path: &str) -> String {
    const UNSAFE_IN_HREF: &AsciiSet =
        &percent_encoding::CONTROLS.add(b'&').add(b'<').add(b'>').add(b'"').add(b' ');
    let names = path.split('/').filter(|name| !name.is_empty());
    names
        .flat_map(|name| ["/"].into_iter().chain(utf8_percent_encode(name, UNSAFE_IN_HREF)))
        .collect()
}

/// The path that a `Destination` or an `If` tag names at the server known as `host`.
pub fn resolve(reference: &str, host: Option<&str>) -> Result<VoPath> {
    let after_scheme = reference.split_once("://").filter(|(scheme, _)| !scheme.contains('/'));
    let path = match after_scheme.map(|(_, rest)| rest).or(reference.strip_prefix("//")) {
        Some(rest) => {
            let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            if host.is_some_and(|host| {
                !normalize_host(host).eq_ignore_ascii_case(normalize_host(authority))
            }) {
                return Err(
                    Kind::OtherServer.because(format_args!("{authority:?} is another server"))
                );
            }
            path
        }
        None if reference.starts_with('/') => reference,
        None => {
            return Err(Kind::Invalid.because("give the target as a full URL, or a path from /"));
        }
    };
    // Dropping a fragment or a query would name a different file than the client meant.
    if path.contains(['#', '?']) {
        return Err(Kind::Invalid.because("write # as %23 and ? as %3F in a URL's path"));
    }
    decode(path)
}

fn normalize_host(authority: &str) -> &str {
    let host = authority.rsplit('@').next().unwrap_or(authority);
    host.strip_suffix(":443").unwrap_or(host)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn encoded_separators_and_dots_do_not_pass() {
        for bad in ["/a/%2e%2e/b", "/a/..", "/a%2Fb", "/a%00", "/%ff", "/%2evofs/api"] {
            assert_eq!(decode(bad).unwrap_err().kind, Kind::Invalid, "{bad}");
        }
    }

    #[test]
    fn a_target_is_here_or_on_another_server() {
        let here = Some("lab.example.org");
        for same in
            ["https://LAB.example.org:443/a%20b", "https://bob@lab.example.org/a b/", "/a%20b"]
        {
            assert_eq!(resolve(same, here).unwrap().as_str(), "/a b");
        }
        assert_eq!(
            resolve("https://lab.example.org:8443/a", here).unwrap_err().kind,
            Kind::OtherServer
        );
        assert_eq!(resolve("/a/#b", here).unwrap_err().kind, Kind::Invalid);
    }

    #[test]
    fn hrefs_need_no_escaping() {
        assert_eq!(encode(&"/a&b/\u{fc}<".parse().unwrap()), "/a%26b/%C3%BC%3C");
        assert_eq!(as_requested("//a&b/%c3%bc(1)/"), "/a%26b/%c3%bc(1)");
    }
}
