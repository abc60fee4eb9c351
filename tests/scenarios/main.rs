//! Users' stories, told with real peer processes on loopback.
#![cfg(unix)]
#![allow(clippy::unwrap_used)]

mod authority;
mod commands;
mod confinement;
mod credentials;
mod gossip;
mod harness;
mod main_job;
mod misbehaving;
mod namespace;
mod namespace_model;
mod policy;
mod rights;
mod saved_files;
mod transfers;
mod webdav;
mod windows;
mod writes;
