#![no_main]

coffer_fuzz::target!(coffer_common::fuzz::relay_frames, coffer_common::fuzz::relay_frames_seeds);
