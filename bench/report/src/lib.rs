//! What benchmarks share. A [`Suite`] measures with a [`Bench`], which gathers its [`Row`]s into a [`Section`].

mod bench;
mod machine;
mod plot;
mod row;
mod sample;
mod text;
pub mod tools;

pub use bench::{Bench, Options, Section, Suite};
pub use machine::Machine;
pub use plot::Timeline;
pub use row::{Goal, Row};
pub use sample::Sample;

/// The result of a measurement that may fail in any way.
pub type Result<T> = std::result::Result<T, holdline_node::RoleError>;
