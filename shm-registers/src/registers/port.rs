//! Who is accessing a register.

/// A process's access to registers. At most one live port may have a given number.
#[derive(Clone, Debug)]
pub struct Port<M> {
    /// Where the registers lie.
    pub memory: M,
    /// The process's number, from 0.
    pub process: usize,
}
