//! The user plane in the kernel, between real stacks.

mod host;
mod messages;
mod site;
mod traffic;
