//! The `holdline` binary.

fn main() -> std::process::ExitCode {
    holdline_cli::main()
}
