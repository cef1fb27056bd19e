//! Replicated TCP between real Linux stacks, each in a network namespace. These tests need root.

mod app;
mod clients;
mod gateways;
mod health;
mod limits;
mod networks;
mod operations;
mod relay;
mod replicas;
mod rig;
mod survival;
