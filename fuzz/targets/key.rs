#![no_main]

coffer_fuzz::target!(coffer_agent::fuzz::key, coffer_agent::fuzz::key_seeds);
