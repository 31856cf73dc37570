#![no_main]

coffer_fuzz::target!(coffer_agent::fuzz::prune_record, coffer_agent::fuzz::prune_record_seeds);
