//! The core as its users run it. These tests need root, a built `holdline`, and `scripts/packages/*echo*`.

mod config;
mod faults;
mod interop;
mod store;
mod traffic;
