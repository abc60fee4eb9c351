//! Tests of the engine through its public interface.

mod build;
mod combining;
mod functions;
mod limits;
mod obligations;
mod refusals;
mod requests;
mod targets;
mod times;
