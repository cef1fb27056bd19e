//! The entry points that libFuzzer calls.

use std::ffi::c_int;
use std::sync::LazyLock;

use holdline_fuzz::TARGETS;

/// The target that `HOLDLINE_FUZZ` names. Its seeds are written to the current directory.
static CHOSEN: LazyLock<fn(&[u8])> = LazyLock::new(|| {
    let wanted = std::env::var("HOLDLINE_FUZZ").unwrap_or_default();
    let &(_, check, seeds) =
        TARGETS.iter().find(|(name, ..)| *name == wanted).expect("HOLDLINE_FUZZ names no target");
    seeds().iter().enumerate().for_each(|(index, seed)| {
        std::fs::write(format!("seed-{index}"), seed).expect("cannot write a seed")
    });
    check
});

#[unsafe(no_mangle)]
extern "C" fn LLVMFuzzerInitialize() -> c_int {
    LazyLock::force(&CHOSEN);
    0
}

#[unsafe(no_mangle)]
unsafe extern "C" fn LLVMFuzzerTestOneInput(data: *const u8, length: usize) -> c_int {
    // SAFETY: libFuzzer gives that many bytes, and never null.
    CHOSEN(unsafe { std::slice::from_raw_parts(data, length) });
    0
}
