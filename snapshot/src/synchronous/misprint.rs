//! The mistakes in Brodsky and Fich's text that a test cannot bring back from outside.

/// A simulator may ask for one of these, to show that its correction is needed. No real memory does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Misprint {
    /// Figure 7 leaves the sequence unset in rounds that do not compress it.
    SequenceUnset,
    /// Figure 6 may release in the step in which a round reads the owner's register.
    ReleaseWhileMarking,
    /// Sections 3.2 and 3.5 have phases that are too short for an update.
    ShortPhases,
    /// Figure 10 starts climbs two steps apart.
    ClimbSpacing,
    /// Some copies of figure 10 have lost the exponent in the leftmost leaf's number.
    LeafExponent,
    /// Section 5.1 lets a group's waves follow each other one level apart.
    WaveSpacing,
}

impl Misprint {
    /// What [`Memory::without_fix`](shm_registers::Memory::without_fix) is asked.
    pub fn name(self) -> &'static str {
        match self {
            Self::SequenceUnset => "sequence-unset",
            Self::ReleaseWhileMarking => "release-while-marking",
            Self::ShortPhases => "short-phases",
            Self::ClimbSpacing => "climb-spacing",
            Self::LeafExponent => "leaf-exponent",
            Self::WaveSpacing => "wave-spacing",
        }
    }
}
