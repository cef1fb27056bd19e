//! Counts what runs went through.

/// What some runs went through.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Runs that passed.
    pub seeds: u64,
    /// TCP packets sent over links.
    pub packets: u64,
    /// Members evicted.
    pub evictions: u64,
    /// Changes of lead.
    pub promotions: u64,
    /// Connections learned from the replicas.
    pub adoptions: u64,
    /// Members evicted because their output differed.
    pub differences: u64,
    /// Runs that a failure ended, with no equal replica left.
    pub lost_to_difference: u64,
    /// Runs that were reset with an equal replica left, since its buffer could not hold what the lead had in flight.
    pub lost_to_buffers: u64,
    /// The same, since gateway and lead were lost together.
    pub lost_unwitnessed: u64,
    /// Runs that went on after gateway and lead were lost together.
    pub resumed_unwitnessed: u64,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            seeds: self.seeds + other.seeds,
            packets: self.packets + other.packets,
            evictions: self.evictions + other.evictions,
            promotions: self.promotions + other.promotions,
            adoptions: self.adoptions + other.adoptions,
            differences: self.differences + other.differences,
            lost_to_difference: self.lost_to_difference + other.lost_to_difference,
            lost_to_buffers: self.lost_to_buffers + other.lost_to_buffers,
            lost_unwitnessed: self.lost_unwitnessed + other.lost_unwitnessed,
            resumed_unwitnessed: self.resumed_unwitnessed + other.resumed_unwitnessed,
        }
    }
}

impl std::fmt::Display for Tally {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { seeds, packets, evictions, promotions, adoptions, differences, .. } = self;
        let Self { lost_to_difference, lost_to_buffers, lost_unwitnessed, resumed_unwitnessed, .. } = self;
        write!(formatter, "{seeds} seeds passed: {packets} packets, {evictions} evictions ")?;
        writeln!(formatter, "({differences} for differing), {promotions} promotions, {adoptions} adoptions")?;
        writeln!(formatter, "ended with no equal replica left: {lost_to_difference}")?;
        writeln!(formatter, "reset for want of a follower's buffer: {lost_to_buffers}")?;
        write!(
            formatter,
            "gateway and lead lost together: {resumed_unwitnessed} went on, {lost_unwitnessed} were reset"
        )
    }
}
