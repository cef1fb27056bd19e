//! The xApps that `holdline run` has built in, the `holdline xapp` command, and the `rft` lab.

pub mod cell_selector;
pub mod cli;
mod kpm_monitor;
pub mod lab;
mod role;

pub use role::{start, validate};
