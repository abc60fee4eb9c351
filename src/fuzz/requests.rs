//! The fields and the XML of WebDAV requests.

use std::fmt::Write;

use roxmltree::Node;

use super::{Parser, seeds, text};
use crate::{
    backend::{ByteRange, IfItem, IfTest, Property},
    dav::{parse_if, parse_ranges, xml},
};

pub const IF_FIELD: Parser = Parser {
    check: if_field,
    seeds: || {
        seeds([
            "(<urn:uuid:1>)",
            r#"(<urn:x> ["e"]) (Not <DAV:no-lock> [W/"f"])"#,
            r#"<https://h/a> (<urn:x>) (not["e"]) </b>(<urn:y>)"#,
        ])
    },
    words: &["(", ")", "<", ">", "[", "]", "Not", "\"", " ", "(<a>)"],
};

pub const RANGE: Parser = Parser {
    check: range,
    seeds: || seeds(["bytes=0-0", "BYTES=0-1, 5-,-3", "bytes=7-18446744073709551615"]),
    words: &["bytes=", "-", ",", "0", ",1-2", "18446744073709551616"],
};

pub const XML: Parser = Parser {
    check: request_xml,
    seeds: || {
        let find =
            r#"<?xml version="1.0"?><propfind xmlns="DAV:"><prop><getetag/></prop></propfind>"#;
        let patch = r#"<D:propertyupdate xmlns:D="DAV:" xmlns:z="urn:z&amp;" xml:lang="sv"><D:set>
            <D:prop><z:a b='c'>z:d<e xmlns=""/><![CDATA[<]]>&#xe5;</z:a></D:prop></D:set>
            </D:propertyupdate>"#;
        let lock = r#"<lockinfo xmlns="DAV:"><owner><href>bob</href><!-- c --></owner></lockinfo>"#;
        let utf16: Vec<_> = lock.encode_utf16().flat_map(u16::to_le_bytes).collect();
        seeds([find.as_bytes(), patch.as_bytes(), lock.as_bytes(), &utf16])
    },
    words: &[
        "<a>",
        "</a>",
        "<z:a/>",
        "<xml:a/>",
        " xmlns=\"\"",
        " xmlns:y=\"urn:y\"",
        " xml:lang=\"en\"",
        " encoding=\"latin1\"",
        "&#10;",
        "&#9;",
        "&lt;",
        "<?a b?>",
        "<!DOCTYPE a>",
        "\u{feff}",
    ],
};

fn if_field(input: &[u8]) -> Option<()> {
    let lists = parse_if(text(input)?)?;
    assert!(!lists.is_empty() && lists.iter().all(|(_, tests)| !tests.is_empty()));
    let mut written = String::new();
    for (tag, tests) in &lists {
        written.extend(tag.map(|tag| format!("<{tag}> ")));
        written.push('(');
        for IfTest { not, item } in tests {
            let not = if *not { "Not " } else { "" };
            let _ = match item {
                IfItem::Token(token) => write!(written, "{not}<{token}> "),
                IfItem::Tag(tag) => write!(written, "{not}[\"{tag}\"] "),
            };
        }
        written.push(')');
    }
    assert_eq!(parse_if(&written), Some(lists));
    Some(())
}

fn range(input: &[u8]) -> Option<()> {
    let ranges = parse_ranges(Some(text(input)?));
    for size in [0, 1, 1000, u64::MAX] {
        let mut parts = ranges.iter().filter_map(|range| range.within(size));
        assert!(parts.all(|part| part.start < part.end && part.end <= size));
    }
    let write = |range: &ByteRange| match range {
        ByteRange::From(first, Some(last)) => format!("{first}-{last}"),
        ByteRange::From(first, None) => format!("{first}-"),
        ByteRange::Last(count) => format!("-{count}"),
    };
    let written: Vec<_> = ranges.iter().map(write).collect();
    assert_eq!(parse_ranges(Some(&format!("bytes={}", written.join(",")))), ranges);
    (!ranges.is_empty()).then_some(())
}

/// Treats each element below the root as a property.
fn request_xml(input: &[u8]) -> Option<()> {
    let text = voms::text::decode(input, None).ok()?;
    let document = xml::parse(&text).ok()?;
    let mut budget = xml::BUDGET;
    for (name, node) in xml::names(document.root_element().descendants().skip(1)).ok()? {
        let mut empty = String::new();
        xml::push_name(&mut empty, &name);
        let listing = [xml::MULTISTATUS, &empty, xml::MULTISTATUS_END].concat();
        let listing = xml::parse(&listing).expect("a name does not spoil a listing");
        let listed = listing.root_element().first_element_child();
        assert_eq!(listed.map(name_of), Some(name_of(node)));

        let stored = Property { name, xml: xml::detach(node, &mut budget).ok()? };
        let detached = xml::parse(&stored.xml).expect("what is stored can be read");
        assert!(xml::is_sound(&stored), "{stored:?} is stored but would never be listed");
        assert_eq!(meaning(detached.root_element()), meaning(node));
    }
    Some(())
}

fn name_of<'a>(node: Node<'a, '_>) -> (&'a str, &'a str) {
    (node.tag_name().namespace().unwrap_or_default(), node.tag_name().name())
}

fn meaning<'a>(element: Node<'a, '_>) -> Vec<((&'a str, &'a str), Option<&'a str>)> {
    element.descendants().map(|node| (name_of(node), node.text())).collect()
}
