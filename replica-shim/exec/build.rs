//! Builds the library in `../preload`, so that it can be embedded.

use std::env;
use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

fn main() -> Result<(), Box<dyn Error>> {
    for input in ["../preload", "../channel"] {
        println!("cargo::rerun-if-changed={input}");
    }
    let (out, target) = (PathBuf::from(env::var("OUT_DIR")?), env::var("TARGET")?);
    // OUT_DIR is TARGET/PROFILE/build/PACKAGE/out. Every profile embeds the same library, so they share a build.
    let shared = out.ancestors().nth(4).unwrap_or(&out).join("preload");
    let mut cargo = Command::new(env::var("CARGO")?);
    cargo.args(["build", "--release", "--locked", "--package", "holdline-preload", "--target", &target]);
    for inherited in ["CARGO_ENCODED_RUSTFLAGS", "RUSTFLAGS", "RUSTC_WORKSPACE_WRAPPER", "RUSTC_WRAPPER"] {
        cargo.env_remove(inherited);
    }
    let status =
        cargo.arg("--target-dir").arg(&shared).env("CARGO_PROFILE_RELEASE_STRIP", "symbols").status()?;
    if !status.success() {
        return Err(format!("cannot build the interception library: cargo ended with {status}").into());
    }
    std::fs::copy(shared.join(target).join("release/libholdline_preload.so"), out.join("preload.so"))?;
    Ok(())
}
