//! Tariffa, an online charging server. Its interface is the `tariffa` command, Diameter and HTTP;
//! this library only gives the binary its [`run`].
//!
//! To read the code, start with `ledger::Ledger`, which decides on each command, and
//! `engine::Engine`, which makes that decision durable. `docs/architecture.md` has the map.

mod aggregator;
mod api;
#[cfg(test)]
mod architecture;
mod asterisk;
mod balance;
#[cfg(feature = "bench")]
#[doc(hidden)]
pub mod bench;
mod catalog;
mod cli;
mod cluster;
mod config;
mod diameter;
mod discovery;
mod engine;
mod federation;
mod files;
mod host;
mod ledger;
mod mediation;
mod model;
mod payment;
mod radius;
mod rating;
mod server;
mod store;

/// Runs the command that the process's arguments name.
pub fn run() -> std::process::ExitCode {
    cli::run()
}
