#![no_main]

coffer_fuzz::target!(coffer_agent::fuzz::index, coffer_agent::fuzz::index_seeds);
