//! Finds the request lines of an HTTP/1 connection, however its bytes are split into reads.
//!
//! It follows the framing only far enough to skip bodies. hyper closes a connection whose framing is
//! wrong, so nothing is validated here.

use super::Fragments;
use crate::server::connection::MAX_HEADER_BYTES;

#[derive(Clone, Copy)]
enum Line {
    Request,
    Header { length: u64, is_chunked: bool },
    ChunkSize,
    ChunkEnd,
    Trailer,
}

pub struct Scanner {
    found: Fragments,
    /// The bytes of a body that come before the next line.
    to_skip: u64,
    expected: Line,
    /// The start of a line whose end has not arrived.
    partial: Vec<u8>,
}

impl Scanner {
    pub fn new(found: Fragments) -> Self {
        Self { found, to_skip: 0, expected: Line::Request, partial: Vec::new() }
    }

    pub fn scan(&mut self, mut bytes: &[u8]) {
        loop {
            let skipped = self.to_skip.min(bytes.len() as u64);
            self.to_skip -= skipped;
            bytes = &bytes[skipped as usize..];
            let Some(end) = memchr::memchr(b'\n', bytes) else { return self.keep(bytes) };
            if self.partial.is_empty() {
                self.read_line(&bytes[..end]);
            } else {
                self.keep(&bytes[..end]);
                let line = std::mem::take(&mut self.partial);
                self.read_line(&line);
            }
            bytes = &bytes[end + 1..];
        }
    }

    fn keep(&mut self, bytes: &[u8]) {
        let room = MAX_HEADER_BYTES - self.partial.len();
        self.partial.extend(&bytes[..bytes.len().min(room)]);
    }

    fn read_line(&mut self, line: &[u8]) {
        let line = line.trim_ascii();
        self.expected = match (self.expected, line.is_empty()) {
            (Line::Request | Line::Trailer, true) => Line::Request,
            (Line::Request, false) => {
                let mut words = line.split(|byte| *byte == b' ');
                if let (Some(method), Some(target)) = (words.next(), words.next()) {
                    self.found.inspect(method, target);
                }
                Line::Header { length: 0, is_chunked: false }
            }
            (Line::Header { length, is_chunked }, false) => Line::Header {
                length: field(line, "content-length:").map_or(length, |value| number(value, 10)),
                is_chunked: is_chunked || field(line, "transfer-encoding:").is_some(),
            },
            (Line::Header { is_chunked: true, .. }, true) | (Line::ChunkEnd, _) => Line::ChunkSize,
            (Line::Header { length, .. }, true) => {
                self.to_skip = length;
                Line::Request
            }
            (Line::ChunkSize, _) => {
                self.to_skip = number(line, 16);
                if self.to_skip == 0 { Line::Trailer } else { Line::ChunkEnd }
            }
            (Line::Trailer, false) => Line::Trailer,
        };
    }
}

fn field<'a>(line: &'a [u8], name: &str) -> Option<&'a [u8]> {
    let (start, value) = line.split_at_checked(name.len())?;
    start.eq_ignore_ascii_case(name.as_bytes()).then_some(value.trim_ascii())
}

/// The number that `text` starts with.
fn number(text: &[u8], radix: u32) -> u64 {
    let digits = text.iter().map_while(|byte| char::from(*byte).to_digit(radix));
    digits.fold(0, |sum: u64, digit| sum.saturating_mul(radix.into()).saturating_add(digit.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_request_lines_count_wherever_the_reads_end() {
        let sent = b"PUT /a HTTP/1.1\r\nContent-Length: 17\r\n\r\n\nGET /#x HTTP/1.1\
            DELETE /b/#one HTTP/1.1\r\nReferer: /#x\r\n\r\n\
            PUT /c HTTP/1.1\r\ntransfer-encoding: chunked\r\n\r\n\
            a;x=y\r\n\nGET /#x \n\r\n0\r\nDigest: /#x\r\n\r\n\
            \r\nMOVE https://h/d/#two HTTP/1.1\r\n\r\n";
        let expected = [("DELETE", "/b/"), ("MOVE", "/d/")].map(|(method, path)| {
            super::super::request_key(method.as_bytes(), &path.parse().unwrap())
        });
        for size in 1..=sent.len() {
            let mut scanner = Scanner::new(Fragments::default());
            for read in sent.chunks(size) {
                scanner.scan(read);
            }
            assert_eq!(*scanner.found.0.lock(), expected, "in reads of {size}");
        }
    }
}
