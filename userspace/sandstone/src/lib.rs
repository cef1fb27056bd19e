//! SandStone: a replicated key-value store on a ring of peers in sites and regions.
//!
//! Applications use a [`Store`]. The started role gives one with `Sandstone::store()`, and
//! [`Store::in_memory`] makes a store of one peer for tests.

mod error;
mod record;
mod store;

pub use error::Error;
pub use record::{Condition, Entry, MAX_KEY_BYTES, MAX_VALUE_BYTES, Space, Version};
pub use store::{Page, Store};
