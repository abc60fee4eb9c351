//! Turns an [`Answer`] into each kind of reply that the kernel expects.

use fuser::{
    Errno, Generation, ReplyAttr, ReplyData, ReplyEmpty, ReplyEntry, ReplyWrite, ReplyXattr,
};

use super::{attributes::Attributes, tree::Answer};

pub const GENERATION: Generation = Generation(0);

pub fn empty(reply: ReplyEmpty, answer: Answer<()>) {
    match answer {
        Ok(()) => reply.ok(),
        Err(errno) => reply.error(errno),
    }
}

pub fn entry(reply: ReplyEntry, answer: Answer<Attributes>) {
    match answer {
        Ok(Attributes { attr, ttl }) => reply.entry(&ttl, &attr, GENERATION),
        Err(errno) => reply.error(errno),
    }
}

pub fn attr(reply: ReplyAttr, answer: Answer<Attributes>) {
    match answer {
        Ok(Attributes { attr, ttl }) => reply.attr(&ttl, &attr),
        Err(errno) => reply.error(errno),
    }
}

pub fn data(reply: ReplyData, answer: Answer<impl AsRef<[u8]>>) {
    match answer {
        Ok(bytes) => reply.data(bytes.as_ref()),
        Err(errno) => reply.error(errno),
    }
}

pub fn written(reply: ReplyWrite, length: usize, answer: Answer<()>) {
    match answer {
        Ok(()) => reply.written(length as u32),
        Err(errno) => reply.error(errno),
    }
}

/// A `size` of zero asks only for the length.
pub fn xattr(reply: ReplyXattr, size: u32, answer: Answer<Vec<u8>>) {
    match answer {
        Ok(bytes) if size == 0 => reply.size(bytes.len() as u32),
        Ok(bytes) if bytes.len() <= size as usize => reply.data(&bytes),
        Ok(_) => reply.error(Errno::ERANGE),
        Err(errno) => reply.error(errno),
    }
}
