//! End-to-end tests, which drive the real programs. One module a topic.

mod fixture_server;
mod harness;
mod server;
