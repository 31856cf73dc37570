#![no_main]

coffer_fuzz::target!(coffer_agent::fuzz::relay_records, coffer_agent::fuzz::relay_records_seeds);
