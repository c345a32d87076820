//! Tests of the real binary, over real sockets. `harness` starts servers and plays clients.

mod allowances;
mod api;
mod asterisk;
mod commands;
mod composites;
mod crashes;
mod decks;
mod events;
mod federation;
mod field_reports;
mod harness;
mod kamailio;
mod lifecycle;
mod manual;
mod offline;
mod packet_gateways;
mod peers;
mod protocol;
mod real_peers;
mod server_requests;
mod services;
mod sessions;
mod tariffs;
mod usage_limits;
mod webhooks;
