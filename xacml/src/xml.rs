//! Parses XML within the [`limits`], and reads its elements with errors that give the line.

use quick_xml::events::{BytesStart, Event};
use roxmltree::{Document, Node};

use crate::ErrorKind::{Limit, Malformed, Unsupported};
use crate::{DataType, Error, ErrorKind, Value, ids, limits};

pub fn parse(xml: &str) -> Result<Document<'_>, Error> {
    if xml.len() > limits::DOCUMENT_BYTES {
        let message = format!("the document is larger than {} bytes", limits::DOCUMENT_BYTES);
        return Err(Error::new(Limit, 1, &message));
    }
    let xml = xml.trim_start_matches('\u{feff}');
    check_limits(xml)?;
    Document::parse(xml).map_err(|error| {
        let line = match error {
            roxmltree::Error::UnclosedRootNode | roxmltree::Error::UnexpectedEndOfStream => {
                line_at(xml, xml.len() as u64)
            }
            _ => error.pos().row,
        };
        Error::new(Malformed, line, &format!("malformed XML: {error}"))
    })
}

/// Checks the limits in one streaming pass, so that no tree is built for a document that exceeds
/// them.
fn check_limits(xml: &str) -> Result<(), Error> {
    let mut reader = quick_xml::Reader::from_str(xml);
    // For each open element, the number of namespace declarations in scope.
    let mut open = Vec::new();
    loop {
        let start = reader.buffer_position();
        let refuse = |kind, message: &str| Error::new(kind, line_at(xml, start), message);
        match reader.read_event() {
            Ok(Event::Start(tag)) => {
                open.push(check_tag(&tag, &open).map_err(|why| refuse(Limit, &why))?);
            }
            Ok(Event::Empty(tag)) => {
                check_tag(&tag, &open).map_err(|why| refuse(Limit, &why))?;
            }
            Ok(Event::End(_)) => {
                open.pop();
            }
            Ok(Event::DocType(_)) => {
                return Err(refuse(Unsupported, "a DTD is not allowed; remove the DOCTYPE"));
            }
            Ok(Event::Eof) => return Ok(()),
            Ok(_) => {}
            Err(error) => return Err(refuse(Malformed, &format!("malformed XML: {error}"))),
        }
    }
}

/// Checks one tag against the limits, and returns the number of namespace declarations in scope
/// inside it.
fn check_tag(tag: &BytesStart<'_>, open: &[usize]) -> Result<usize, String> {
    if open.len() >= limits::DEPTH {
        return Err(format!("elements are nested more than {} deep", limits::DEPTH));
    }
    let mut namespaces = open.last().copied().unwrap_or(0);
    for (index, attribute) in tag.attributes().with_checks(false).enumerate() {
        if attribute.is_ok_and(|a| a.key.as_namespace_binding().is_some()) {
            namespaces += 1;
        }
        if index >= limits::XML_ATTRIBUTES || namespaces > limits::XML_ATTRIBUTES {
            let limit = limits::XML_ATTRIBUTES;
            return Err(format!("an element has more than {limit} XML attributes or namespaces"));
        }
    }
    Ok(namespaces)
}

fn line_at(xml: &str, offset: u64) -> u32 {
    let before = xml.bytes().take(offset as usize);
    before.filter(|&byte| byte == b'\n').count() as u32 + 1
}

/// An element in the XACML 3.0 namespace, or in none.
#[derive(Copy, Clone)]
pub struct Element<'a>(Node<'a, 'a>);

impl<'a> Element<'a> {
    pub fn new(node: Node<'a, 'a>) -> Result<Element<'a>, Error> {
        let element = Element(node);
        match node.tag_name().namespace() {
            None | Some(ids::NAMESPACE) => Ok(element),
            Some(other) => Err(element.error(
                Unsupported,
                format!("<{}> is in namespace {other}, not {}", element.name(), ids::NAMESPACE),
            )),
        }
    }

    pub fn name(self) -> &'a str {
        self.0.tag_name().name()
    }

    /// The child elements, other than any `<Description>`.
    pub fn children(self) -> Result<Vec<Element<'a>>, Error> {
        let mut children = Vec::new();
        for node in self.0.children() {
            if node.is_element() {
                let child = Element::new(node)?;
                if child.name() != "Description" {
                    children.push(child);
                }
            } else if node.is_text() && node.text().is_some_and(|text| !text.trim().is_empty()) {
                return Err(self.error(Malformed, format!("<{}> cannot hold text", self.name())));
            }
        }
        Ok(children)
    }

    /// The child elements, which must all be called `name`.
    pub fn zero_or_more(self, name: &str) -> Result<Vec<Element<'a>>, Error> {
        let children = self.children()?;
        match children.iter().find(|child| child.name() != name) {
            Some(other) => Err(other.unexpected()),
            None => Ok(children),
        }
    }

    /// Like [`Element::zero_or_more`], but it is an error if there are none.
    pub fn one_or_more(self, name: &str) -> Result<Vec<Element<'a>>, Error> {
        let children = self.zero_or_more(name)?;
        if children.is_empty() {
            let message = format!("<{}> needs at least one <{name}>", self.name());
            return Err(self.error(Malformed, message));
        }
        Ok(children)
    }

    pub fn only_child(self) -> Result<Element<'a>, Error> {
        match self.children()?[..] {
            [child] => Ok(child),
            _ => {
                let message = format!("<{}> needs exactly one expression", self.name());
                Err(self.error(Malformed, message))
            }
        }
    }

    pub fn no_children(self) -> Result<(), Error> {
        match self.children()?.first() {
            Some(child) => Err(child.unexpected()),
            None => Ok(()),
        }
    }

    /// Refuses XML attributes other than `known`. Otherwise a misspelt `Issuer` would be read as no
    /// issuer.
    pub fn allow_attributes(self, known: &[&str]) -> Result<(), Error> {
        let mut unqualified = self.0.attributes().filter(|a| a.namespace().is_none());
        match unqualified.find(|a| !known.contains(&a.name())) {
            Some(other) => {
                let message = format!("<{}> has no XML attribute {}", self.name(), other.name());
                Err(self.error(Malformed, message))
            }
            None => Ok(()),
        }
    }

    pub fn attribute(self, name: &str) -> Option<&'a str> {
        let mut unqualified = self.0.attributes().filter(|a| a.namespace().is_none());
        unqualified.find(|a| a.name() == name).map(|a| a.value())
    }

    /// The value of an XML attribute that must be present. It is trimmed, as the schema requires
    /// for identifiers.
    pub fn required_attribute(self, name: &str) -> Result<&'a str, Error> {
        let missing =
            || self.error(Malformed, format!("<{}> needs {name} as an XML attribute", self.name()));
        self.attribute(name).map(str::trim).ok_or_else(missing)
    }

    pub fn data_type(self) -> Result<DataType, Error> {
        let uri = self.required_attribute("DataType")?;
        DataType::from_uri(uri).ok_or_else(|| self.unsupported("data type", uri))
    }

    /// The content of an `<AttributeValue>`.
    pub fn value(self, data_type: DataType) -> Result<Value, Error> {
        if let Some(child) = self.0.first_element_child() {
            return Err(Element(child).unexpected());
        }
        let pieces = self.0.children().filter(Node::is_text);
        let text: String = pieces.filter_map(|node| node.text()).collect();
        Value::parse(data_type, &text)
            .ok_or_else(|| self.error(Malformed, format!("not a valid {data_type}: {text:?}")))
    }

    pub fn unexpected(self) -> Error {
        let place = match self.0.parent_element() {
            Some(parent) => format!("in <{}>", parent.tag_name().name()),
            None => "as the root".to_owned(),
        };
        self.error(Unsupported, format!("unsupported element <{}> {place}", self.name()))
    }

    pub fn unsupported(self, what: &str, name: &str) -> Error {
        self.error(Unsupported, format!("unsupported {what} {name}"))
    }

    pub fn error(self, kind: ErrorKind, message: impl AsRef<str>) -> Error {
        let position = self.0.document().text_pos_at(self.0.range().start);
        Error::new(kind, position.row, message.as_ref())
    }
}
