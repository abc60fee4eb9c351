//! Access rights, and the letters (`rlwidav`) that they are written with.

use std::{fmt, ops::BitOr, str::FromStr};

use crate::{Error, ErrorKind::Invalid, Result, names::serde_as_text};

/// One thing that a user may do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Right {
    Read,
    List,
    Write,
    Insert,
    Delete,
    Administer,
    Reserve,
}

impl Right {
    pub const ALL: [Self; 7] = [
        Self::Read,
        Self::List,
        Self::Write,
        Self::Insert,
        Self::Delete,
        Self::Administer,
        Self::Reserve,
    ];

    pub fn letter(self) -> char {
        ['r', 'l', 'w', 'i', 'd', 'a', 'v'][self as usize]
    }

    /// The XACML action id.
    pub fn action(self) -> &'static str {
        ["read", "list", "write", "insert", "delete", "administer", "reserve"][self as usize]
    }
}

impl fmt::Display for Right {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.letter(), self.action())
    }
}

/// A set of rights.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub struct Rights(u8);

impl Rights {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self::of(&Right::ALL);

    pub const fn of(rights: &[Right]) -> Self {
        match rights {
            [] => Self::NONE,
            [first, rest @ ..] => Self(1 << *first as u8 | Self::of(rest).0),
        }
    }

    pub fn has(self, right: Right) -> bool {
        self.0 & 1 << right as u8 != 0
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The rights that are in both sets.
    pub fn within(self, cap: Self) -> Self {
        Self(self.0 & cap.0)
    }

    pub fn iter(self) -> impl Iterator<Item = Right> {
        Right::ALL.into_iter().filter(move |right| self.has(*right))
    }

    /// The rights that granting these gives: `r` implies `l`.
    pub fn granting(self) -> Self {
        if self.has(Right::Read) { self | Right::List } else { self }
    }

    /// The rights that denying these takes away: denying `l` also denies `r`.
    pub fn denying(self) -> Self {
        if self.has(Right::List) { self | Right::Read } else { self }
    }
}

impl BitOr for Rights {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOr<Right> for Rights {
    type Output = Self;

    fn bitor(self, right: Right) -> Self {
        self | Self::of(&[right])
    }
}

impl FromIterator<Right> for Rights {
    fn from_iter<I: IntoIterator<Item = Right>>(rights: I) -> Self {
        rights.into_iter().fold(Self::NONE, BitOr::bitor)
    }
}

const USAGE: &str = "use r (read), l (list), w (write), i (insert), d (delete), a (administer), \
                     v(RIGHTS) (reserve), or none";

impl FromStr for Rights {
    type Err = Error;

    /// Parses rights letters, or one of the AFS shorthands `none`, `read`, `write` and `all`.
    fn from_str(text: &str) -> Result<Self> {
        let letters = match text {
            "" => return Err(Invalid.because(format!("no rights given: {USAGE}"))),
            "none" => "",
            "read" => "rl",
            "write" => "rlwid",
            "all" => "rlwida",
            letters => letters,
        };
        let right = |letter| {
            let known = Right::ALL.into_iter().find(|right| right.letter() == letter);
            known.ok_or_else(|| Invalid.because(format!("unknown right {letter:?}: {USAGE}")))
        };
        letters.chars().map(right).collect()
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let letters: String = self.iter().map(Right::letter).collect();
        f.pad(if self.is_empty() { "none" } else { &letters })
    }
}

impl fmt::Debug for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

serde_as_text!(Rights);

/// The rights of an ACL entry, such as `rlv(rwid)`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Grant {
    pub rights: Rights,
    /// The rights that a user gets in a folder that they create with the reserve right.
    pub reserve: Rights,
}

impl FromStr for Grant {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let Some((before, rest)) = text.split_once("v(") else {
            return Ok(Self { rights: text.parse()?, reserve: Rights::NONE });
        };
        let (inner, after) = rest.split_once(')').ok_or_else(|| {
            Invalid.because("v( has no closing parenthesis: close it, as in v(rwid)")
        })?;
        let reserve: Rights = inner.parse()?;
        if reserve.has(Right::Reserve) {
            return Err(Invalid.because(
                "v is not allowed inside v(...): use i to let the user create subfolders",
            ));
        }
        Ok(Self { rights: format!("{before}v{after}").parse()?, reserve })
    }
}

impl fmt::Display for Grant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.reserve.is_empty() {
            self.rights.fmt(f)
        } else {
            f.pad(&format!("{}({})", self.rights, self.reserve))
        }
    }
}

serde_as_text!(Grant);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn grants_print_in_one_order() {
        for (given, shown) in
            [("diwr", "rwid"), ("v(dr)l", "lv(rd)"), ("none", "none"), ("all", "rlwida")]
        {
            assert_eq!(given.parse::<Grant>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn an_unknown_letter_is_named() {
        assert!("rwx".parse::<Grant>().unwrap_err().message.starts_with("unknown right 'x'"));
        for bad in ["", "v(", "v()", "v(v)", "v(r)v(r)", "r(w)"] {
            assert!(bad.parse::<Grant>().is_err(), "{bad}");
        }
    }
}
