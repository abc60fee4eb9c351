//! Extended attributes. `user.NAME` is the WebDAV property `NAME` in [`NAMESPACE`], so `vofs find`
//! and other clients see it too.

use std::sync::Arc;

use data_encoding::BASE64;
use fuser::Errno;

use super::{
    inodes::Ino,
    tree::{Answer, Tree},
};
use crate::backend::{Patch, Property, PropertyName};

const NAMESPACE: &str = "urn:vofs:xattr";
const PREFIX: &[u8] = b"user.";

/// Each byte that an XML name cannot hold there becomes `_HH`.
fn property_name(attribute: &[u8]) -> Option<PropertyName> {
    let mut name = String::new();
    for byte in attribute.strip_prefix(PREFIX).filter(|name| !name.is_empty())? {
        let may_follow = !name.is_empty() && (byte.is_ascii_digit() || b".-".contains(byte));
        match byte.is_ascii_alphabetic() || may_follow {
            true => name.push(char::from(*byte)),
            false => name += &format!("_{byte:02x}"),
        }
    }
    Some(PropertyName { namespace: NAMESPACE.into(), name })
}

fn attribute_name(property: &PropertyName) -> Option<Vec<u8>> {
    let mut parts = property.name.split('_');
    let mut name = [PREFIX, parts.next()?.as_bytes()].concat();
    for part in parts {
        let (hex, rest) = part.split_at_checked(2)?;
        name.push(u8::from_str_radix(hex, 16).ok().filter(|byte| *byte != 0)?);
        name.extend(rest.as_bytes());
    }
    Some(name).filter(|name| property_name(name).as_ref() == Some(property))
}

fn to_xml(PropertyName { name, .. }: &PropertyName, value: &[u8]) -> String {
    let is_text = |text: &&str| !text.contains(|c: char| c.is_control() || c >= '\u{fffe}');
    let (encoding, text) = match str::from_utf8(value).ok().filter(is_text) {
        Some(text) => ("", quick_xml::escape::escape(text).into_owned()),
        None => (r#" encoding="base64""#, BASE64.encode(value)),
    };
    format!(r#"<{name} xmlns="{NAMESPACE}"{encoding}>{text}</{name}>"#)
}

fn value_of(property: &Property) -> Option<Vec<u8>> {
    let document = roxmltree::Document::parse(&property.xml).ok()?;
    let element = document.root_element();
    let text = element.text().unwrap_or_default().as_bytes();
    match element.attribute("encoding") {
        Some("base64") => BASE64.decode(text).ok(),
        _ => Some(text.into()),
    }
}

impl Tree {
    async fn properties(&self, ino: Ino) -> Answer<Vec<Property>> {
        let is_only_here = self.open_file(ino).is_some_and(|file| file.is_unpublished());
        if is_only_here || !self.inodes.lock().is_linked(ino) {
            return Ok(Vec::new());
        }
        Ok(self.entry_of(ino, None).await?.properties)
    }

    pub async fn get_xattr(&self, ino: Ino, name: &[u8]) -> Answer<Vec<u8>> {
        let name = property_name(name).ok_or(Errno::ENODATA)?;
        let properties = self.properties(ino).await?;
        properties.iter().find(|one| one.name == name).and_then(value_of).ok_or(Errno::ENODATA)
    }

    /// The names, each followed by a zero byte.
    pub async fn list_xattrs(&self, ino: Ino) -> Answer<Vec<u8>> {
        let properties = self.properties(ino).await?;
        let names = properties.iter().filter_map(|property| attribute_name(&property.name));
        Ok(names.flat_map(|name| name.into_iter().chain([0])).collect())
    }

    /// Without a `value`, this removes the attribute. `must_exist` may demand either state first.
    pub async fn set_xattr(
        self: &Arc<Self>,
        ino: Ino,
        name: &[u8],
        value: Option<&[u8]>,
        must_exist: Option<bool>,
    ) -> Answer<()> {
        let name = property_name(name).ok_or(Errno::EOPNOTSUPP)?;
        let exists = self.properties(ino).await?.iter().any(|one| one.name == name);
        if must_exist.is_some_and(|wanted| wanted != exists) {
            return Err(if exists { Errno::EEXIST } else { Errno::ENODATA });
        }
        // A property needs a file to belong to.
        if let Some(file) = self.open_file(ino).filter(|file| file.is_unpublished()) {
            let _renames = self.renames.read().await;
            self.publish(&file, &mut *file.state.lock().await).await?;
        }
        let xml = value.map(|value| to_xml(&name, value));
        self.patch(ino, Patch { properties: vec![(name, xml)], ..Patch::default() }).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_and_value_come_back_as_they_were() {
        let names: [&[u8]; 4] = [b"user.colour", b"user.1 <a>_5f", b"user.\xff:x", b"user.a.b-c"];
        let values: [&[u8]; 5] = [b"", b" <&> ", b"\0\xff", "grün".as_bytes(), b"a\r\n"];
        for attribute in names {
            let name = property_name(attribute).unwrap();
            assert_eq!(attribute_name(&name).unwrap(), attribute);
            for value in values {
                let property = Property { xml: to_xml(&name, value), name: name.clone() };
                assert_eq!(value_of(&property).unwrap(), value);
            }
        }
        assert!(property_name(b"security.capability").is_none());
    }
}
