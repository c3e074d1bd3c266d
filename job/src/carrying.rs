//! When a worker next looks for pieces of the old job that it need not carry any longer.

#[derive(Default)]
pub(crate) struct Carrying {
    is_over: bool,
    commits_begun: u64,
}

impl Carrying {
    #[inline(always)]
    pub(crate) fn is_over(&self) -> bool {
        self.is_over
    }

    pub(crate) fn end(&mut self) {
        self.is_over = true;
    }

    pub(crate) fn count_commit(&mut self) {
        self.commits_begun += 1;
    }

    /// Ever more rarely, since an array that never changes may never be committed again.
    pub(crate) fn is_time_to_look(&self) -> bool {
        self.commits_begun.is_power_of_two()
    }
}
