//! The config loader, the secret and the control socket, through their public interfaces.

mod config;
mod control;
mod secret;
mod text;
