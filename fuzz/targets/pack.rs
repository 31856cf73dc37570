#![no_main]

coffer_fuzz::target!(coffer_agent::fuzz::pack, coffer_agent::fuzz::pack_seeds);
