//! Mistakes that the simulation plants, to show that it would catch them. A real build has none.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Bug {
    /// A request older than the last one is executed.
    StaleRequestsRun,
    /// A duplicate is executed again, rather than answered from the record.
    DuplicatesRun,
    /// A record is written whatever has become of it since it was read.
    BlindWrites,
    /// A record that holds no session is deleted.
    NoTombstones,
    /// What a session no longer uses stays claimed.
    ClaimsKept,
    /// A new agent does not finish what the last one began.
    OrphansIgnored,
    /// The reply leaves although the commit failed.
    ReplyWithoutCommit,
    /// An agent that was fenced sends again what the core has already executed.
    ResentAfterFence,
}

#[cfg(test)]
thread_local! {
    pub static PLANTED: std::cell::Cell<Option<Bug>> = const { std::cell::Cell::new(None) };
}

impl Bug {
    #[cfg(test)]
    pub fn is_planted(self) -> bool {
        PLANTED.get() == Some(self)
    }

    #[cfg(not(test))]
    pub const fn is_planted(self) -> bool {
        false
    }
}
