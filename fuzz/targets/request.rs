#![no_main]

coffer_fuzz::target!(coffer_server::fuzz::request, coffer_server::fuzz::request_seeds);
