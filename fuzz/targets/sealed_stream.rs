#![no_main]

coffer_fuzz::target!(coffer_common::fuzz::sealed_stream, coffer_common::fuzz::sealed_stream_seeds);
