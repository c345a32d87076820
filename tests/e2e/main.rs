//! Tests of the real binary, over real sockets. `harness` starts servers and plays clients.

mod allowances;
mod api;
mod commands;
mod crashes;
mod decks;
mod events;
mod field_reports;
mod harness;
mod lifecycle;
mod manual;
mod protocol;
mod real_peers;
mod sessions;
mod tariffs;
mod usage_limits;
mod webhooks;
