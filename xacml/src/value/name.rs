//! The x500Name and rfc822Name types: distinguished names and mail addresses.

/// A distinguished name in the text form of RFC 2253.
///
/// Equality ignores case, runs of space, the way a character is escaped, and the order of the
/// parts of a multi-valued RDN.
#[derive(Clone, Debug)]
pub struct X500Name {
    text: Box<str>,
    /// The relative distinguished names (RDNs). Each is a sorted list of normalized pairs of type
    /// and value.
    rdns: Box<[Vec<(String, String)>]>,
}

impl X500Name {
    pub fn parse(text: &str) -> Option<X500Name> {
        let mut rdns = Vec::new();
        let mut rdn = Vec::new();
        let mut rest = text.trim_start();
        let mut more = !rest.is_empty();
        while more {
            let (key, after) = rest.split_once('=')?;
            let (value, separator, after) = take_value(after)?;
            rdn.push((attribute_type(key)?, value));
            if separator != Some('+') {
                rdn.sort();
                rdns.push(std::mem::take(&mut rdn));
            }
            rest = after;
            more = separator.is_some();
        }
        Some(X500Name { text: text.into(), rdns: rdns.into() })
    }

    /// As it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    pub(crate) fn ends_with(&self, suffix: &X500Name) -> bool {
        self.rdns.ends_with(&suffix.rdns)
    }
}

impl PartialEq for X500Name {
    fn eq(&self, other: &X500Name) -> bool {
        self.rdns == other.rdns
    }
}

fn attribute_type(key: &str) -> Option<String> {
    let key = key.trim().to_ascii_lowercase();
    let name = match key.strip_prefix("oid.").unwrap_or(&key) {
        "2.5.4.3" => "cn",
        "2.5.4.6" => "c",
        "2.5.4.7" => "l",
        "2.5.4.8" => "st",
        "2.5.4.9" => "street",
        "2.5.4.10" => "o",
        "2.5.4.11" => "ou",
        "0.9.2342.19200300.100.1.1" => "uid",
        "0.9.2342.19200300.100.1.25" => "dc",
        other => other,
    };
    let valid = |b: u8| b.is_ascii_alphanumeric() || b == b'.' || b == b'-';
    (!name.is_empty() && name.bytes().all(valid)).then(|| name.to_owned())
}

/// Parses the value at the start of `text`. Returns the normalized value, the separator that ended
/// it, and the remaining text.
fn take_value(text: &str) -> Option<(String, Option<char>, &str)> {
    let mut bytes = Vec::new();
    let mut chars = text.chars();
    let mut quoted = false;
    let separator = loop {
        let literal = match chars.next() {
            None if quoted => return None,
            None => break None,
            Some(c @ (',' | ';' | '+')) if !quoted => break Some(c),
            Some('"') => {
                quoted = !quoted;
                continue;
            }
            Some('\\') => {
                let escaped = chars.next()?;
                if let Some(high) = escaped.to_digit(16) {
                    bytes.push((high * 16 + chars.next()?.to_digit(16)?) as u8);
                    continue;
                }
                escaped
            }
            Some(c) => c,
        };
        bytes.extend_from_slice(literal.encode_utf8(&mut [0; 4]).as_bytes());
    };
    let value = String::from_utf8(bytes).ok()?.to_lowercase();
    let words: Vec<_> = value.split_whitespace().collect();
    Some((words.join(" "), separator, chars.as_str()))
}

/// A mail address. The part before the `@` is case-sensitive, and the domain is not.
#[derive(Clone, Debug)]
pub struct Rfc822Name {
    text: Box<str>,
    /// The index of the last `@`.
    at: usize,
}

impl Rfc822Name {
    pub fn parse(text: &str) -> Option<Rfc822Name> {
        let at = text.rfind('@').filter(|&at| at > 0 && at + 1 < text.len())?;
        Some(Rfc822Name { text: text.into(), at })
    }

    /// As it was written.
    pub fn as_str(&self) -> &str {
        &self.text
    }

    /// Whether this address matches `pattern`, which is an address, a domain, or `.domain` for any
    /// subdomain of that domain.
    pub(crate) fn matches(&self, pattern: &str) -> bool {
        let local = &self.text[..self.at];
        let domain = &self.text[self.at + 1..];
        match pattern.rsplit_once('@') {
            Some((pattern_local, pattern_domain)) => {
                pattern_local == local && pattern_domain.eq_ignore_ascii_case(domain)
            }
            None if pattern.starts_with('.') => domain
                .get(domain.len().saturating_sub(pattern.len())..)
                .is_some_and(|tail| tail.eq_ignore_ascii_case(pattern)),
            None => pattern.eq_ignore_ascii_case(domain),
        }
    }
}

impl PartialEq for Rfc822Name {
    fn eq(&self, other: &Rfc822Name) -> bool {
        self.matches(&other.text)
    }
}
