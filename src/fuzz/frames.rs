//! Calls between peers: their frames, and the JSON in those.

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt, stream};
use serde::{Serialize, de::DeserializeOwned};

use super::{Parser, seeds};
use crate::{
    backend::{Done, Entry, Opened, Piece, Replayed},
    error::{Kind, Result},
    rpc::{
        frame::{self, Frame},
        wire::{Call, Reply},
    },
    streams::stream_of,
};

pub const FRAMES: Parser = Parser {
    check: frames,
    seeds: || {
        let json = Ok(Frame::json(&Piece::Leave));
        let data = Ok(Frame::Data("bytes".into()));
        let error = Err(Kind::Full.because("no room"));
        seeds([vec![json.clone()], vec![json, data.clone(), data, error]].map(encode))
    },
    words: &["D\0\0\0\0", "J\0\0\0\x01", "E\0\0\0\x02", "J\0\x40\0\x01"],
};

pub const JSON: Parser = Parser {
    check: json,
    seeds: || seeds(include_str!("seeds/messages.jsonl").lines()),
    words: &["null", "true", "[]", "{}", "-1", "1e99", "18446744073709551615", "\\u0000", "/.."],
};

fn run_to_completion<T>(future: impl Future<Output = T>) -> T {
    future.now_or_never().expect("nothing in memory waits")
}

fn encode(frames: Vec<Result<Frame>>) -> Bytes {
    let body = frame::encode(stream::iter(frames).boxed());
    run_to_completion(axum::body::to_bytes(body, usize::MAX)).expect("errors travel as frames")
}

/// Decodes `bytes` as they arrive `size` at a time, and joins the data that was cut.
fn decode(bytes: &[u8], size: usize) -> Vec<Result<Frame>> {
    let chunks: Vec<_> = bytes.chunks(size).map(Bytes::copy_from_slice).collect();
    let frames: Vec<_> = run_to_completion(frame::decode(stream_of(chunks)).collect());
    let runs = frames.chunk_by(|a, b| matches!((a, b), (Ok(Frame::Data(_)), Ok(Frame::Data(_)))));
    let join = |run: &[Result<Frame>]| match run {
        [one] => one.clone(),
        _ => {
            let pieces = run.iter().flatten().flat_map(|frame| frame.clone().into_data());
            Ok(Frame::Data(pieces.flatten().collect()))
        }
    };
    runs.map(join).collect()
}

fn frames(input: &[u8]) -> Option<()> {
    let whole = decode(input, usize::MAX);
    assert!(whole.iter().rev().skip(1).all(Result::is_ok), "an error is the end");
    assert_eq!(decode(input, 1 + input.len() / 64), whole);
    let written = encode(whole.clone());
    assert_eq!(decode(&written, usize::MAX), whole);
    let cut = decode(written.split_last()?.1, usize::MAX);
    assert!(cut.last().is_some_and(Result::is_err), "a body that is cut short passes for whole");
    whole.first()?.as_ref().ok().map(drop)
}

fn json(input: &[u8]) -> Option<()> {
    let frame = Frame::Json(Bytes::copy_from_slice(input));
    assert!(!matches!(frame.clone().into_piece(), Ok(Piece::Data(_))));
    let kinds = [
        round_trips::<Call>,
        round_trips::<Piece>,
        round_trips::<Vec<Entry>>,
        round_trips::<Reply<Entry>>,
        round_trips::<Reply<Opened>>,
        round_trips::<Reply<Done>>,
        round_trips::<Reply<Replayed>>,
        round_trips::<Reply<voms::Outcome>>,
    ];
    kinds.iter().filter_map(|check| check(&frame)).reduce(|(), ()| ())
}

/// A message that one peer has accepted must be accepted by the next, with the same meaning.
fn round_trips<T: Serialize + DeserializeOwned>(frame: &Frame) -> Option<()> {
    let sent = Frame::json(&frame.clone().parse::<T>().ok()?);
    assert_eq!(sent.clone().parse::<T>().map(|again| Frame::json(&again)), Ok(sent));
    Some(())
}
