//! Users' stories, told with real peer processes on loopback.
#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod authority;
mod cache;
mod commands;
mod confinement;
mod conflicts;
mod credentials;
mod gossip;
pub mod harness;
mod main_job;
mod misbehaving;
mod namespace;
mod namespace_model;
mod offline;
mod policy;
mod rights;
mod saved_files;
mod transfers;
mod webdav;
mod windows;
mod writes;
