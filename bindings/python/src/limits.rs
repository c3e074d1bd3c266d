//! Sizes at which the module changes its ways.

/// From this many bytes on, a copy releases the GIL and an array from a cut is a view.
pub const LARGE: usize = 64 << 10;
