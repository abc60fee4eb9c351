//! The names of users and roles, and the ids of peers. A value of these types is always valid.

use std::{fmt, str::FromStr, sync::Arc};

use data_encoding::HEXLOWER_PERMISSIVE as HEX;
use unicode_normalization::UnicodeNormalization;

use crate::{Error, ErrorKind::Invalid, Result, random};

/// Serializes a type as its `Display` text, and deserializes it through `FromStr`.
macro_rules! serde_as_text {
    ($type:ty) => {
        impl serde::Serialize for $type {
            fn serialize<S: serde::Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
                out.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $type {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                String::deserialize(input)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}
pub(crate) use serde_as_text;

const MAX_NAME: usize = 64;

/// Validates a name and converts it to lower case, because sign-in dialogs capitalize names
/// automatically.
fn normalize_name(text: &str, what: &str) -> Result<Arc<str>> {
    let name: String = text.to_lowercase().nfc().collect();
    let valid = name.len() <= MAX_NAME
        && name.starts_with(char::is_alphanumeric)
        && name.chars().all(|c| c.is_alphanumeric() || "._-@+".contains(c));
    if valid {
        return Ok(name.into());
    }
    let shown: String = text.chars().take(MAX_NAME + 1).collect();
    Err(Invalid.because(format!(
        "{shown:?} is not a valid {what}: use up to {MAX_NAME} letters, digits and . _ - @ +, \
         starting with a letter or digit"
    )))
}

macro_rules! name {
    ($(#[$doc:meta])* $type:ident, $what:literal) => {
        $(#[$doc])*
        #[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $type(Arc<str>);

        impl $type {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $type {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                normalize_name(text, $what).map(Self)
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        serde_as_text!($type);
    };
}

name!(
    /// A member's name, unique in the VO.
    UserName, "user name"
);
name!(
    /// A role. It exists as soon as a user or an ACL entry names it.
    Role, "role"
);

impl Role {
    /// The role of those who manage the VO.
    pub fn admin() -> Self {
        Self("admin".into())
    }

    /// The role that every user has.
    pub fn member() -> Self {
        Self("member".into())
    }
}

macro_rules! hex_id {
    ($(#[$doc:meta])* $type:ident, $bytes:literal, $what:literal) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $type(pub [u8; $bytes]);

        impl FromStr for $type {
            type Err = Error;

            fn from_str(text: &str) -> Result<Self> {
                let bytes = HEX.decode(text.as_bytes()).ok().and_then(|b| b.try_into().ok());
                bytes.map(Self).ok_or_else(|| {
                    Invalid.because(format!("{} must be {} hexadecimal digits", $what, 2 * $bytes))
                })
            }
        }

        impl fmt::Display for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(HEX.encode_mut_str(&self.0, &mut [0; 2 * $bytes]))
            }
        }

        impl fmt::Debug for $type {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                fmt::Display::fmt(self, f)
            }
        }

        serde_as_text!($type);
    };
}

hex_id!(
    /// Identifies a peer by the hash of its public key. The authority's log is identified by the
    /// hash of the authority's key in the same way.
    PeerId, 16, "a peer id"
);
hex_id!(
    /// A random id that distinguishes a user, password, token or claim from any earlier one with
    /// the same name.
    Serial, 8, "an id"
);

impl Serial {
    pub fn random() -> Self {
        Self(random())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_a_name_are_one_name() {
        assert_eq!("J\u{dc}rgen".parse::<UserName>(), "ju\u{308}rgen".parse());
    }

    #[test]
    fn names_cannot_hold_the_separators_of_keys_and_logins() {
        for bad in ["", "a/b", "a:b", "a\\b", "a b", "-a", "a\n", "<a>", &"a".repeat(65)] {
            assert!(bad.parse::<UserName>().is_err(), "{bad:?}");
        }
    }
}
