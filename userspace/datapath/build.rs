//! Builds the programs in `ebpf/` for the BPF target, so that they can be embedded.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitCode};

const TARGET: &str = "bpfel-unknown-none";
const OBJECTS: [&str; 3] = ["gateway", "replica", "tunnel"];

const NO_COMPILER: &str = "no Rust compiler here can build for bpfel-unknown-none.
  fix: run scripts/setup, or `rustup component add rust-src`, or name a compiler in HOLDLINE_BPF_RUSTC";
const NO_LINKER: &str = "bpf-linker is not on PATH.\n  fix: run scripts/setup, or `cargo install bpf-linker`";

fn main() -> ExitCode {
    match build() {
        Ok(()) => ExitCode::SUCCESS,
        Err(message) => {
            eprintln!("cannot build the eBPF programs: {message}");
            ExitCode::FAILURE
        }
    }
}

fn variable(name: &str) -> Result<OsString, String> {
    env::var_os(name).ok_or_else(|| format!("cargo did not set {name}"))
}

fn build() -> Result<(), String> {
    let root = Path::new(&variable("CARGO_MANIFEST_DIR")?).join("../..");
    for input in ["ebpf/src", "ebpf/Cargo.toml", "ebpf/Cargo.lock", "router/src", "router/Cargo.toml"] {
        println!("cargo::rerun-if-changed={}", root.join(input).display());
    }
    println!("cargo::rerun-if-env-changed=HOLDLINE_BPF_RUSTC");

    let (rustc, needs_core) = compiler()?;
    Command::new("bpf-linker").arg("--version").output().map_err(|_| NO_LINKER)?;
    let out = PathBuf::from(variable("OUT_DIR")?);
    // OUT_DIR is TARGET/PROFILE/build/PACKAGE/out. Every profile embeds the same objects, so they share a build.
    let shared = out.ancestors().nth(4).unwrap_or(&out).join("ebpf");
    let arch = variable("CARGO_CFG_TARGET_ARCH")?;

    let mut cargo = Command::new(variable("CARGO")?);
    cargo.current_dir(root.join("ebpf")).args(["build", "--release", "--locked", "--target", TARGET]);
    cargo.arg("--target-dir").arg(&shared).args(needs_core.then_some("-Zbuild-std=core"));
    for inherited in ["CARGO_ENCODED_RUSTFLAGS", "RUSTFLAGS", "RUSTC_WORKSPACE_WRAPPER", "RUSTC_WRAPPER"] {
        cargo.env_remove(inherited);
    }
    cargo.env("RUSTC", rustc).env("RUSTC_BOOTSTRAP", "1").env(
        "CARGO_TARGET_BPFEL_UNKNOWN_NONE_RUSTFLAGS",
        format!("-Cdebuginfo=2 -Clink-arg=--btf -Clink-arg=--disable-expand-memcpy-in-order -Ctarget-cpu=v3 --cfg=bpf_target_arch={arch:?}"),
    );
    let status = cargo.status().map_err(|error| format!("cannot run cargo: {error}"))?;
    if !status.success() {
        return Err(format!("cargo ended with {status}"));
    }
    for object in OBJECTS {
        let built = shared.join(TARGET).join("release").join(object);
        std::fs::copy(&built, out.join(object)).map_err(|error| format!("{}: {error}", built.display()))?;
    }
    Ok(())
}

/// A compiler that ships `core` for BPF, or else one with the source to build it from.
fn compiler() -> Result<(OsString, bool), String> {
    let candidates = match env::var_os("HOLDLINE_BPF_RUSTC") {
        Some(chosen) => vec![chosen],
        None => vec![variable("RUSTC")?, "/usr/bin/rustc".into()],
    };
    let with = |path: &str| {
        candidates.iter().find(|rustc| sysroot(rustc).is_some_and(|root| root.join(path).exists()))
    };
    if let Some(rustc) = with(&format!("lib/rustlib/{TARGET}/lib")) {
        return Ok((rustc.clone(), false));
    }
    with("lib/rustlib/src/rust/library/core")
        .map(|rustc| (rustc.clone(), true))
        .ok_or_else(|| NO_COMPILER.into())
}

fn sysroot(rustc: &OsString) -> Option<PathBuf> {
    let output = Command::new(rustc).args(["--print", "sysroot"]).output().ok()?;
    Some(String::from_utf8(output.stdout).ok()?.trim().into())
}
