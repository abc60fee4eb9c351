//! Just enough of HTTP/2 to send a target that a library would correct.

use super::dav::Raw;

const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;
const END_OF_STREAM_AND_HEADERS: u8 = 5;
/// The statuses of HPACK's static table, which start at the index 8.
const STATUSES: [u16; 7] = [200, 204, 206, 304, 400, 404, 500];
const FIRST_DYNAMIC_INDEX: u8 = 62;

pub struct Http2 {
    raw: Raw,
    authorization: String,
    next_stream: u32,
    /// The targets in the peer's table of headers, newest first.
    targets: Vec<String>,
}

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// A header whose name is given by `start`, and whose value is shorter than 127 bytes.
fn literal(start: &[u8], value: &str) -> Vec<u8> {
    [start, &[value.len() as u8], value.as_bytes()].concat()
}

impl Http2 {
    pub fn new(mut raw: Raw, authorization: String) -> Self {
        raw.send([&b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..], &frame(SETTINGS, 0, 0, &[])].concat());
        Self { raw, authorization, next_stream: 1, targets: Vec::new() }
    }

    /// Sends a request with no body, and returns its status, which must be one of [`STATUSES`].
    pub fn call(&mut self, method: &str, target: &str) -> u16 {
        let path = match self.targets.iter().position(|known| known == target) {
            Some(at) => vec![0x80 | (FIRST_DYNAMIC_INDEX + at as u8)],
            None => {
                self.targets.insert(0, target.into());
                literal(&[0x44], target)
            }
        };
        let headers = [
            literal(&[0x02], method),
            literal(&[0x06], "https"),
            literal(&[0x01], "localhost"),
            path,
            literal(&[0x0f, 0x08], &self.authorization),
        ];
        let stream = self.next_stream;
        self.next_stream += 2;
        self.raw.send(frame(HEADERS, END_OF_STREAM_AND_HEADERS, stream, &headers.concat()));
        loop {
            let head = self.raw.receive(9);
            let payload =
                self.raw.receive(u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize);
            if head[3] == HEADERS && head[5..] == stream.to_be_bytes() {
                return STATUSES[usize::from(payload[0] - 0x88)];
            }
        }
    }
}
