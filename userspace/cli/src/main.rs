//! The `holdline` binary.

/// Faster than glibc's for messages that one thread makes and another frees.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    holdline_cli::main()
}
