//! An algorithm's operations, and the two ways to build one.

use shm_registers::registers::{Port, Space};

use super::clock::Clock;
use super::facts::{Facts, Steps};
use crate::{Result, Shape};

/// A protocol, as one process runs it. Its arguments have been checked against the shape and the
/// roles in its facts.
pub(crate) trait Algorithm<M> {
    fn bounds(&self) -> Steps;

    /// Sets what must not start at zero.
    fn init(&self, _memory: &M) -> Result<()> {
        Ok(())
    }

    /// Runs before the first operation, and again after one that failed half-way.
    fn recover(&mut self, me: &Port<M>) -> Result<()>;

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()>;

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()>;
}

/// What the user chose, besides the algorithm and the shape.
pub(crate) struct Params {
    /// The protocol's whole name, for messages.
    pub(crate) name: String,
    /// The number after the colon.
    pub(crate) parameter: Option<usize>,
    pub(crate) clock: Clock,
}

/// An algorithm that needs only registers.
pub(crate) trait FromRegisters: Sized {
    const FACTS: Facts;

    /// Places the shared variables. The shape may yet prove too large, so sizes must saturate,
    /// and what is allocated must not grow with the values' length.
    fn lay_out(space: &mut Space, shape: Shape, params: &Params) -> Result<Self>;
}

/// An algorithm that runs over another snapshot object, its base.
pub(crate) trait Transformation {
    const FACTS: Facts;

    type Base;

    fn base_shape(shape: Shape) -> Shape;

    /// Places its own shared variables after the base's, as [`FromRegisters::lay_out`] would.
    fn over(base: Self::Base, space: &mut Space, shape: Shape) -> Self;
}
