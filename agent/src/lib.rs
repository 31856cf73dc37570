//! The `coffer` program.

mod backup;
mod browse;
mod cli;
mod copy;
mod error;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod monitor;
mod mount;
mod parallel;
mod patterns;
mod read;
mod relay;
mod repository;
mod restore;
mod system;
#[cfg(test)]
mod testing;
mod upkeep;
mod write;

/// Runs the command line.
pub fn main() -> std::process::ExitCode {
    cli::main()
}
