//! The XACML attributes that VOFS supplies to policies, and how a path is encoded in them.

use std::borrow::Cow;

use xacml::{DataType, Designator};

pub const SUBJECT: &str = "urn:oasis:names:tc:xacml:1.0:subject-category:access-subject";
pub const RESOURCE: &str = "urn:oasis:names:tc:xacml:3.0:attribute-category:resource";
pub const ACTION: &str = "urn:oasis:names:tc:xacml:3.0:attribute-category:action";
pub const ENVIRONMENT: &str = "urn:oasis:names:tc:xacml:3.0:attribute-category:environment";

pub const USER: &str = "urn:oasis:names:tc:xacml:1.0:subject:subject-id";
pub const ROLE: &str = "urn:oasis:names:tc:xacml:2.0:subject:role";
pub const ACTION_ID: &str = "urn:oasis:names:tc:xacml:1.0:action:action-id";
pub const PATH: &str = "urn:oasis:names:tc:xacml:1.0:resource:resource-id";
/// The path and every folder above it.
pub const FOLDERS: &str = "urn:oasis:names:tc:xacml:2.0:resource:resource-ancestor-or-self";
/// The user who exposes the file. It is absent when a decision is about a path and no particular
/// exposure.
pub const OWNER: &str = "urn:vofs:resource:owner";
pub const CLAIM: &str = "urn:vofs:resource:claim";
pub const CLAIM_HOLDER: &str = "urn:vofs:resource:claim-holder";

pub const CURRENT_TIME: &str = "urn:oasis:names:tc:xacml:1.0:environment:current-time";
pub const CURRENT_DATE: &str = "urn:oasis:names:tc:xacml:1.0:environment:current-date";
pub const CURRENT_DATE_TIME: &str = "urn:oasis:names:tc:xacml:1.0:environment:current-dateTime";
/// This prefix and the next two are followed by the name of a time zone. They exist because XACML's
/// own times have fixed offsets, and so cannot follow daylight saving time.
pub const LOCAL_TIME: &str = "urn:vofs:environment:time:";
pub const LOCAL_DATE: &str = "urn:vofs:environment:date:";
pub const LOCAL_WEEKDAY: &str = "urn:vofs:environment:weekday:";

/// An attribute that the policy information point (PIP) supplies. The last three variants hold the
/// name of a time zone.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Attribute<'a> {
    User,
    Role,
    Action,
    Path,
    Folders,
    Owner,
    Claim,
    ClaimHolder,
    CurrentTime,
    CurrentDate,
    CurrentDateTime,
    LocalTime(&'a str),
    LocalDate(&'a str),
    LocalWeekday(&'a str),
}

impl<'a> Attribute<'a> {
    /// The attribute that `designator` asks for, or `None` if VOFS does not supply it with that
    /// category, type and issuer.
    pub fn of(designator: &'a Designator) -> Option<Self> {
        let id = designator.id.as_str();
        let (attribute, category, data_type) = match id {
            USER => (Self::User, SUBJECT, DataType::String),
            ROLE => (Self::Role, SUBJECT, DataType::String),
            ACTION_ID => (Self::Action, ACTION, DataType::String),
            PATH => (Self::Path, RESOURCE, DataType::String),
            FOLDERS => (Self::Folders, RESOURCE, DataType::String),
            OWNER => (Self::Owner, RESOURCE, DataType::String),
            CLAIM => (Self::Claim, RESOURCE, DataType::String),
            CLAIM_HOLDER => (Self::ClaimHolder, RESOURCE, DataType::String),
            CURRENT_TIME => (Self::CurrentTime, ENVIRONMENT, DataType::Time),
            CURRENT_DATE => (Self::CurrentDate, ENVIRONMENT, DataType::Date),
            CURRENT_DATE_TIME => (Self::CurrentDateTime, ENVIRONMENT, DataType::DateTime),
            _ => {
                let local = |prefix, make: fn(&'a str) -> Self, data_type| {
                    id.strip_prefix(prefix).map(|zone| (make(zone), ENVIRONMENT, data_type))
                };
                local(LOCAL_TIME, Self::LocalTime, DataType::Time)
                    .or_else(|| local(LOCAL_DATE, Self::LocalDate, DataType::Date))
                    .or_else(|| local(LOCAL_WEEKDAY, Self::LocalWeekday, DataType::String))?
            }
        };
        let fits = designator.category == category && designator.data_type == data_type;
        (fits && designator.issuer.is_none()).then_some(attribute)
    }
}

/// Encodes a path's key as an attribute value. XML cannot hold control characters, so each becomes
/// `//` and its code point in hexadecimal. No real path contains `//`.
pub fn path_value(key: &str) -> Cow<'_, str> {
    let needs_escape = |c: char| c.is_control() || matches!(c, '\u{fffe}' | '\u{ffff}');
    if !key.contains(needs_escape) {
        return key.into();
    }
    let escape =
        |c: char| if needs_escape(c) { format!("//{:04x}", u32::from(c)) } else { c.into() };
    key.chars().map(escape).collect::<String>().into()
}
