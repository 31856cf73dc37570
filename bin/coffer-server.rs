//! The `coffer-server` program.

fn main() -> std::process::ExitCode {
    coffer_server::main()
}
