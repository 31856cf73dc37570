#![no_main]

coffer_fuzz::target!(coffer_common::fuzz::armor, coffer_common::fuzz::armor_seeds);
