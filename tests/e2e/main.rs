//! End-to-end tests, which drive the real programs. One module a topic.

mod harness;
