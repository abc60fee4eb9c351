//! Parses the XML of requests within limits, and writes the XML that several responses share.

use std::fmt::Write;

use futures_util::TryStreamExt;
use quick_xml::events::Event;
use roxmltree::{Document, Node};

use super::url;
use crate::{
    backend::{Lock, Property, PropertyName},
    error::{Error, Kind, Result},
    streams::ByteStream,
};

pub const DAV: &str = "DAV:";
pub const APACHE: &str = "http://apache.org/dav/props/";
pub const MICROSOFT: &str = "urn:schemas-microsoft-com:";
pub const PROLOG: &str = "<?xml version=\"1.0\" encoding=\"utf-8\"?>\n";
pub const MULTISTATUS: &str = "<D:multistatus xmlns:D=\"DAV:\">\n";
pub const MULTISTATUS_END: &str = "</D:multistatus>\n";

const MAX_BYTES: usize = 256 << 10;
const MAX_DEPTH: usize = 64;
const MAX_ATTRIBUTES: usize = 64;
const MAX_NAMES: usize = 256;
const MAX_NAME_BYTES: usize = 1024;

fn malformed(cause: impl std::fmt::Display) -> Error {
    Kind::Invalid.because(format_args!("the request's XML is refused: {cause}"))
}

fn too_large() -> Error {
    Kind::TooLarge.because(format_args!("a request's XML may be at most {} KiB", MAX_BYTES >> 10))
}

/// Reads the body as text. Returns `None` if it is empty.
pub async fn read(mut body: ByteStream) -> Result<Option<String>> {
    let mut bytes = Vec::new();
    while let Some(chunk) = body.try_next().await? {
        if bytes.len() + chunk.len() > MAX_BYTES {
            return Err(too_large());
        }
        bytes.extend_from_slice(&chunk);
    }
    let text = voms::text::decode(&bytes, None).map_err(malformed)?;
    Ok((!text.trim().is_empty()).then_some(text))
}

/// The tree parser recurses, so the depth is first checked by one that does not. DTDs are refused.
pub fn parse(text: &str) -> Result<Document<'_>> {
    let mut reader = quick_xml::Reader::from_str(text);
    let mut depth = 0;
    loop {
        match reader.read_event().map_err(malformed)? {
            Event::Start(tag) | Event::Empty(tag)
                if tag.attributes().with_checks(false).nth(MAX_ATTRIBUTES).is_some() =>
            {
                return Err(malformed(format_args!(
                    "an element may have at most {MAX_ATTRIBUTES} attributes"
                )));
            }
            Event::Start(_) if depth == MAX_DEPTH => {
                return Err(malformed(format_args!("it nests deeper than {MAX_DEPTH}")));
            }
            Event::Start(_) => depth += 1,
            Event::End(_) => depth = depth.saturating_sub(1),
            Event::DocType(_) => return Err(malformed("it has a DTD")),
            Event::Eof => break,
            _ => {}
        }
    }
    let document = Document::parse(text.trim_start()).map_err(malformed)?;
    for space in document.descendants().flat_map(|node| node.namespaces()) {
        if space.name().is_some() && space.uri().is_empty() {
            return Err(malformed("a prefix is bound to an empty namespace"));
        }
        // It would be read back as a space, and so name another property.
        if space.uri().contains(char::is_control) {
            return Err(malformed("a namespace holds a control character"));
        }
    }
    Ok(document)
}

/// The root element, which must be `DAV:` `name`.
pub fn root<'a, 'i>(document: &'a Document<'i>, name: &str) -> Result<Node<'a, 'i>> {
    let root = document.root_element();
    if root.has_tag_name((DAV, name)) {
        Ok(root)
    } else {
        Err(malformed(format_args!("its root must be DAV: {name}")))
    }
}

pub fn child<'a, 'i>(node: Node<'a, 'i>, name: &str) -> Option<Node<'a, 'i>> {
    node.children().find(|child| child.has_tag_name((DAV, name)))
}

/// The names of `properties`, within the limits on their number and length.
pub fn names<'a, 'i: 'a>(
    properties: impl Iterator<Item = Node<'a, 'i>>,
) -> Result<Vec<(PropertyName, Node<'a, 'i>)>> {
    let named = |(count, node): (usize, Node<'a, 'i>)| {
        let namespace = node.tag_name().namespace().unwrap_or_default();
        let name = node.tag_name().name();
        if count >= MAX_NAMES || namespace.len() + name.len() > MAX_NAME_BYTES {
            return Err(Kind::TooLarge.because(format_args!(
                "a request may name {MAX_NAMES} properties, of {MAX_NAME_BYTES} bytes each"
            )));
        }
        Ok((PropertyName { namespace: namespace.into(), name: name.into() }, node))
    };
    properties.filter(Node::is_element).enumerate().map(named).collect()
}

/// Returns an element as self-contained XML, with the namespaces and language that it inherits.
/// `budget` is the number of bytes left for this request, since each element repeats those.
pub fn detach(node: Node<'_, '_>, budget: &mut usize) -> Result<String> {
    let source = &node.document().input_text()[node.range()];
    let (name, rest) = source.split_at(
        source.find(|c: char| c.is_ascii_whitespace() || c == '/' || c == '>').unwrap_or(0),
    );
    let own: Vec<_> = match quick_xml::Reader::from_str(source).read_event().map_err(malformed)? {
        Event::Start(tag) | Event::Empty(tag) => {
            tag.attributes().flatten().map(|a| a.key.into_inner().to_owned()).collect()
        }
        _ => Vec::new(),
    };
    let declarations = node.namespaces().filter_map(|space| match space.name() {
        Some(prefix) => {
            source.contains(&format!("{prefix}:")).then(|| (format!("xmlns:{prefix}"), space.uri()))
        }
        None => Some(("xmlns".into(), space.uri())),
    });
    let language =
        node.ancestors().find_map(|above| above.attribute((roxmltree::NS_XML_URI, "lang")));
    let mut text = name.to_owned();
    for (key, value) in declarations.chain(language.map(|language| ("xml:lang".into(), language))) {
        if !own.contains(&key) {
            let _ = write!(text, " {key}=\"{}\"", escape(value));
        }
    }
    text.push_str(rest);
    *budget = budget.checked_sub(text.len()).ok_or_else(too_large)?;
    // With the added declarations it may be over a limit, and could then never be listed.
    parse(&text)?;
    Ok(text)
}

/// The `budget` for [`detach`] at the start of a request.
pub const BUDGET: usize = MAX_BYTES;

/// Whether `text` is one element with this name, and nothing else. Stored XML comes from the owner,
/// who must not be able to break or forge the rest of a listing.
fn is_element(text: &str, namespace: &str, name: &str) -> bool {
    parse(text).is_ok_and(|document| {
        let root = document.root_element();
        let whole = 0..text.len();
        let tag = root.tag_name();
        root.range() == whole
            && (tag.namespace().unwrap_or_default(), tag.name()) == (namespace, name)
    })
}

/// Whether a stored property is safe to copy into a response. See [`is_element`].
pub fn is_sound(property: &Property) -> bool {
    is_element(&property.xml, &property.name.namespace, &property.name.name)
}

/// Characters that XML cannot hold at all become U+FFFD.
pub fn escape(text: &str) -> std::borrow::Cow<'_, str> {
    let is_forbidden = |c: char| {
        (c < ' ' && !matches!(c, '\t' | '\n' | '\r')) || matches!(c, '\u{fffe}' | '\u{ffff}')
    };
    if text.contains(is_forbidden) {
        quick_xml::escape::escape(text.replace(is_forbidden, "\u{fffd}"))
    } else {
        quick_xml::escape::escape(text)
    }
}

/// Writes an empty element with the property's name.
pub fn push_name(out: &mut String, PropertyName { namespace, name }: &PropertyName) {
    let _ = match namespace.as_str() {
        DAV => write!(out, "<D:{name}/>"),
        roxmltree::NS_XML_URI => write!(out, "<xml:{name}/>"),
        _ => write!(out, "<{name} xmlns=\"{}\"/>", escape(namespace)),
    };
}

/// Writes `properties`, which are XML already, with their status.
pub fn push_propstat(out: &mut String, properties: &str, status: &str) {
    out.extend([
        "<D:propstat><D:prop>",
        properties,
        "</D:prop><D:status>HTTP/1.1 ",
        status,
        "</D:status></D:propstat>",
    ]);
}

pub fn push_lock(out: &mut String, lock: &Lock) {
    let root = url::encode(&lock.root);
    let _ = write!(
        out,
        "<D:activelock><D:locktype><D:write/></D:locktype><D:lockscope><D:{}/></D:lockscope>\
         <D:depth>{}</D:depth>{}<D:timeout>Second-{}</D:timeout>\
         <D:locktoken><D:href>{}</D:href></D:locktoken><D:lockroot><D:href>{}</D:href></D:lockroot></D:activelock>",
        if lock.shared { "shared" } else { "exclusive" },
        if lock.deep { "infinity" } else { "0" },
        if is_element(&lock.owner, DAV, "owner") { &lock.owner } else { "" },
        lock.seconds,
        escape(&lock.token),
        if root.is_empty() { "/" } else { &root },
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_detached_element_keeps_its_namespaces_and_language() {
        let text = r#"<r xmlns="urn:d" xmlns:a="urn:a" xmlns:unused="urn:u" xml:lang="sv"><a:p xmlns="urn:e">a:b<q/></a:p></r>"#;
        let document = parse(text).unwrap();
        let detached = detach(document.root_element().first_child().unwrap(), &mut 1000).unwrap();
        assert_eq!(detached, r#"<a:p xmlns:a="urn:a" xml:lang="sv" xmlns="urn:e">a:b<q/></a:p>"#);
        assert!(is_element(&detached, "urn:a", "p"));
    }

    #[test]
    fn an_element_that_could_not_be_read_back_is_not_detached() {
        let attributes: String = (0..MAX_ATTRIBUTES).map(|n| format!(" a{n}=''")).collect();
        let text = format!("<r xmlns='urn:d'><p{attributes}/></r>");
        let document = parse(&text).unwrap();
        assert!(detach(document.root_element().first_child().unwrap(), &mut 1000).is_err());
    }

    #[test]
    fn deep_or_expanding_documents_are_refused() {
        let deep = "<a>".repeat(50_000) + &"</a>".repeat(50_000);
        for bad in [
            &deep,
            "<!DOCTYPE a [<!ENTITY b 'c'>]><a>&b;</a>",
            "<a xmlns:b=''/>",
            "<a xmlns:b='c&#10;d'/>",
        ] {
            assert_eq!(parse(bad).unwrap_err().kind, Kind::Invalid);
        }
        for bad in ["", "<a/><b/>", "</D:prop>", "<?xml version='1.0'?><a/>", "<D:a/>"] {
            assert!(!is_element(bad, "", "a"), "{bad}");
        }
    }
}
