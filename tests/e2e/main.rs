//! End-to-end tests, which drive the real programs. One module a topic.

mod fidelity;
mod fixture_server;
mod fixture_user;
mod harness;
mod live_restore;
mod selection;
mod server;
mod truthful_backup;
