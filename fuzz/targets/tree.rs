#![no_main]

coffer_fuzz::target!(coffer_agent::fuzz::tree, coffer_agent::fuzz::tree_seeds);
