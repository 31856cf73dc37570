//! Joins libFuzzer to the `fuzz` modules of the crates. `docs/development.md` says how to run it.

use std::fs;
use std::path::Path;

/// Makes a program of a function that takes any bytes, and one that gives valid inputs to start from.
#[macro_export]
macro_rules! target {
    ($run:path, $seeds:path) => {
        libfuzzer_sys::fuzz_target!(init: $crate::plant(env!("CARGO_BIN_NAME"), $seeds()), |input: &[u8]| {
            $run(input);
        });
    };
}

/// Puts `seeds` where `cargo fuzz run` looks for the corpus of `target`.
pub fn plant(target: &str, seeds: Vec<Vec<u8>>) {
    let corpus = Path::new(env!("CARGO_MANIFEST_DIR")).join("corpus").join(target);
    fs::create_dir_all(&corpus).expect("the corpus can be created");
    for (number, seed) in seeds.iter().enumerate() {
        fs::write(corpus.join(format!("seed-{number}")), seed).expect("the corpus can be written");
    }
}
