//! What every role of a Holdline node shares.
