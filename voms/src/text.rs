//! Decodes text files in the encodings that editors and spreadsheets save them in.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Why bytes could not be decoded as text.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("unknown encoding {0:?}: try windows-1252 or utf-8")]
    UnknownEncoding(String),
    #[error("it is in UTF-32: save it as UTF-8")]
    Utf32,
    #[error("it is a workbook or an archive, not text: save it as CSV or plain text")]
    NotText,
    /// The bytes are not valid in the encoding that was tried. Naming another may help.
    #[error(
        "line {line} is not valid {encoding}; the file may be in a legacy code page: save it as UTF-8"
    )]
    Malformed { line: usize, encoding: &'static str },
}

/// Decodes `bytes`, and converts all line endings to `\n`.
///
/// The encoding comes from the first of these that applies: a byte-order mark, the zero bytes of
/// UTF-16, the encoding that the user `named`, or an XML declaration. The default is UTF-8. A
/// legacy code page is never guessed.
pub fn decode(bytes: &[u8], named: Option<&str>) -> Result<String, DecodeError> {
    let by_label = |label: &str| {
        Encoding::for_label_no_replacement(label.as_bytes())
            .ok_or_else(|| DecodeError::UnknownEncoding(label.into()))
    };
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err(DecodeError::Utf32);
    }
    if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"\xd0\xcf\x11\xe0") {
        return Err(DecodeError::NotText);
    }
    let (encoding, bom_length) = match (Encoding::for_bom(bytes), bytes) {
        (Some(marked), _) => marked,
        (None, [1..=255, 0, ..]) => (UTF_16LE, 0),
        (None, [0, 1..=255, ..]) => (UTF_16BE, 0),
        (None, _) => match named {
            Some(label) => (by_label(label)?, 0),
            // A file whose declaration is readable as ASCII is not UTF-16, even if it says so.
            // `output_encoding` maps UTF-16 to UTF-8.
            None => (declared_encoding(bytes).map_or(Ok(UTF_8), by_label)?.output_encoding(), 0),
        },
    };
    let (text, malformed) = encoding.decode_without_bom_handling(&bytes[bom_length..]);
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    if malformed {
        let line = text.lines().position(|line| line.contains('\u{fffd}')).map_or(1, |at| at + 1);
        return Err(DecodeError::Malformed { line, encoding: encoding.name() });
    }
    // DOS programs end a file with Ctrl-Z, and saving a file again can add a second byte-order
    // mark.
    Ok(text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').into())
}

/// The encoding that an XML declaration names.
fn declared_encoding(bytes: &[u8]) -> Option<&str> {
    let declaration = bytes.strip_prefix(b"<?xml")?.split(|byte| *byte == b'>').next()?;
    let (_, value) = str::from_utf8(declaration).ok()?.split_once("encoding")?;
    value.split(['"', '\'']).nth(1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_and_declared_encodings_give_the_same_text() {
        let utf16 = |order: fn(u16) -> [u8; 2], text: &str| {
            text.encode_utf16().flat_map(order).collect::<Vec<_>>()
        };
        for bytes in [
            "a\r\n\u{e5}".into(),
            "\u{feff}a\r\u{e5}".into(),
            utf16(u16::to_le_bytes, "\u{feff}a\n\u{e5}"),
            utf16(u16::to_be_bytes, "\u{feff}a\n\u{e5}"),
            utf16(u16::to_le_bytes, "a\n\u{e5}"),
        ] {
            assert_eq!(decode(&bytes, None).unwrap(), "a\n\u{e5}");
        }
        let latin = decode(b"<?xml version='1.0' encoding='ISO-8859-1'?><a>\xe5</a>", None);
        assert!(latin.unwrap().ends_with("<a>\u{e5}</a>"));
    }

    #[test]
    fn a_code_page_is_taken_from_the_user_and_never_guessed() {
        assert_eq!(
            decode(b"a\n\xe5sa", None),
            Err(DecodeError::Malformed { line: 2, encoding: "UTF-8" })
        );
        assert_eq!(decode(b"a\n\xe5sa", Some("windows-1252")).unwrap(), "a\n\u{e5}sa");
    }
}
