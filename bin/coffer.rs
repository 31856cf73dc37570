//! The `coffer` program.

fn main() -> std::process::ExitCode {
    coffer_agent::main()
}
