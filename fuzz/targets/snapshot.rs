#![no_main]

coffer_fuzz::target!(coffer_agent::fuzz::snapshot, coffer_agent::fuzz::snapshot_seeds);
