//! Replicated TCP between real Linux stacks, each in a network namespace. These tests need root.

mod app;
mod checksums;
mod clients;
mod differing;
mod download;
mod encodings;
mod gateways;
mod hangs;
mod health;
mod iperf3;
mod limits;
mod networks;
mod operations;
mod protection;
mod relay;
mod replicas;
mod rig;
mod ssh;
mod succession;
mod survival;
mod web;
