//! What the programs tell `holdline capture` with each frame.

/// How far a frame has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub enum Stage {
    /// As it arrived. The next sample from the same CPU says what became of it.
    Before,
    /// Rewritten, and on its way. A frame that is copied gives one for each copy.
    After,
    /// Dropped or absorbed.
    Dropped,
    /// Left to the host, untouched.
    Passed,
}

/// Stands for the reason where a program does not know it.
pub const NO_REASON: u8 = u8::MAX;

/// Goes before the frame's bytes.
#[derive(Clone, Copy, Debug)]
#[repr(C)]
pub struct Sample {
    /// The kernel's monotonic time.
    pub time_ns: u64,
    /// The frame's length.
    pub length: u32,
    /// How many of its bytes follow.
    pub captured: u16,
    /// A [`Stage`] in the low two bits, and above them which of the role's places the program is on.
    pub place_and_stage: u8,
    /// The number of a [`crate::Reason`].
    pub reason: u8,
}

impl Sample {
    /// Splits a sample from its frame.
    pub fn read(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (&time_ns, rest) = bytes.split_first_chunk()?;
        let (&length, rest) = rest.split_first_chunk()?;
        let (&[low, high, place_and_stage, reason], rest) = rest.split_first_chunk()?;
        let (time_ns, length) = (u64::from_ne_bytes(time_ns), u32::from_ne_bytes(length));
        let captured = u16::from_ne_bytes([low, high]);
        Some((Self { time_ns, length, captured, place_and_stage, reason }, rest.get(..captured.into())?))
    }

    /// How far the frame has got.
    pub fn stage(&self) -> Stage {
        [Stage::Before, Stage::After, Stage::Dropped, Stage::Passed][usize::from(self.place_and_stage & 3)]
    }

    /// Which of the role's places the program is on.
    pub fn place(&self) -> usize {
        usize::from(self.place_and_stage >> 2)
    }
}
