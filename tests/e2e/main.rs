//! End-to-end tests, which drive the real programs. One module a topic.

mod cron;
mod fidelity;
mod first_try;
mod fixture_server;
mod fixture_user;
mod harness;
mod hooks;
mod jobs;
mod keys;
mod live_restore;
mod output;
mod refusals;
mod run_reports;
mod seal;
mod selection;
mod server;
mod terminal;
mod truthful_backup;
mod typed_files;
mod unattended;
