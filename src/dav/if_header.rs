//! The `If` header (RFC 4918 section 10.4).

use voms::VoPath;

use super::{DavRequest, headers::unquote, url};
use crate::{
    backend::{Conditions, IfItem, IfTest},
    error::{Kind, Result},
};

const MAX_LISTS: usize = 256;

/// A list of tests, with the URL of the resource that it is about, if it names one.
type IfList<'a> = (Option<&'a str>, Vec<IfTest>);

/// Adds the request's `If` to `conditions`.
///
/// Lists about the request's own path go to its owner, which checks them atomically with the change.
/// Lists about other paths may concern other owners, so they are checked here first. A list that
/// `target` satisfied is also returned in the second value, so that its owner can check it again.
pub async fn add_conditions(
    mut conditions: Conditions,
    request: &DavRequest<'_>,
    target: Option<&VoPath>,
) -> Result<(Conditions, Conditions)> {
    let mut of_target = Conditions::default();
    let Some(value) = request.header("if") else { return Ok((conditions, of_target)) };
    let lists = parse(value)
        .ok_or_else(|| Kind::Invalid.because("the If header is malformed or too long"))?;
    let mut met_elsewhere = false;
    for (tag, tests) in lists {
        let tokens = tests.iter().filter_map(|test| match &test.item {
            IfItem::Token(token) => Some(token.clone()),
            IfItem::Tag(_) => None,
        });
        conditions.tokens.extend(tokens);
        let about =
            tag.map_or(Some(request.path.clone()), |tag| url::resolve(tag, request.host()).ok());
        if about.as_ref() == Some(&request.path) {
            conditions.lists.push(tests);
        } else if !met_elsewhere {
            let found = match &about {
                Some(path) => request.files.stat(request.subject, path).await,
                None => Err(Kind::NotFound.because("")),
            };
            met_elsewhere = match found {
                Ok(entry) => IfTest::all_hold(&tests, Some(&entry.meta), &entry.locks),
                Err(error) if matches!(error.kind, Kind::NotFound | Kind::Denied) => {
                    IfTest::all_hold(&tests, None, &[])
                }
                Err(error) => return Err(error),
            };
            if met_elsewhere && target.is_some() && about.as_ref() == target {
                of_target.lists.push(tests);
            }
        }
    }
    if met_elsewhere {
        conditions.lists.clear();
    } else if conditions.lists.is_empty() {
        return Err(Kind::Precondition
            .because("no resource has the lock or version that the If header names"));
    }
    Ok((conditions, of_target))
}

pub fn parse(value: &str) -> Option<Vec<IfList<'_>>> {
    let mut rest = value;
    let mut tag = None;
    let mut lists = Vec::new();
    while !rest.is_empty() {
        tag = enclosed(&mut rest, '<', '>').or(tag);
        rest = rest.strip_prefix('(')?.trim_start();
        let mut tests = Vec::new();
        while !rest.starts_with(')') {
            let not = rest.get(..3).is_some_and(|word| word.eq_ignore_ascii_case("not"));
            rest = rest[if not { 3 } else { 0 }..].trim_start();
            let token = enclosed(&mut rest, '<', '>').map(|token| IfItem::Token(token.into()));
            let item = token
                .or_else(|| enclosed(&mut rest, '[', ']').map(|tag| IfItem::Tag(unquote(tag))))?;
            tests.push(IfTest { not, item });
        }
        rest = rest[1..].trim_start();
        if tests.is_empty() {
            return None;
        }
        lists.push((tag, tests));
    }
    (1..=MAX_LISTS).contains(&lists.len()).then_some(lists)
}

/// Takes `open … close` and the space after it off the front of `rest`.
fn enclosed<'a>(rest: &mut &'a str, open: char, close: char) -> Option<&'a str> {
    let (inner, after) = rest.strip_prefix(open)?.split_once(close)?;
    *rest = after.trim_start();
    Some(inner)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_covers_the_lists_after_it() {
        let lists =
            parse(r#"<https://h/a> (<urn:x> ["e"]) (Not <DAV:no-lock>) </b>(<urn:y>)"#).unwrap();
        let shape: Vec<_> =
            lists.iter().map(|(tag, tests)| (tag.unwrap(), tests.len(), tests[0].not)).collect();
        assert_eq!(shape, [("https://h/a", 2, false), ("https://h/a", 1, true), ("/b", 1, false)]);
        assert_eq!(lists[0].1[1].item, IfItem::Tag("e".into()));
    }

    #[test]
    fn malformed_headers_are_refused() {
        for bad in ["", "(", "()", "(<a>", "<a>", "(a)", "(Not)", "(<a>) x", "(n\u{f8}\u{f8})"] {
            assert_eq!(parse(bad), None, "{bad}");
        }
    }
}
