//! What ties a worker to its process and to its daemon.

use shm_registers::{Generation, Lifeline};

use crate::presence::Presence;

pub(crate) struct Tether {
    process: Generation,
    /// Under another launcher.
    pub presence: Option<Presence>,
    /// `None` if the process outlives its daemon.
    _lifeline: Option<Lifeline>,
}

impl Tether {
    pub fn new(lifeline: Option<Lifeline>) -> Self {
        Self { process: Generation::current(), presence: None, _lifeline: lifeline }
    }

    /// False in a forked child.
    #[inline(always)]
    pub fn is_ours(&self) -> bool {
        self.process.is_current()
    }
}
