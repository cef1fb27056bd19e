//! Feeds frames to the loaded programs through the kernel's test-run call. These tests need root.
//!
//! etherparse builds each frame that goes in, and each frame that is expected out.

mod comparison;
mod frames;
mod gateway;
mod guards;
mod harness;
mod layout;
mod replica;
