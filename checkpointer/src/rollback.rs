//! What a supervisor needs of a job with steps.

use job_core::Result;

use crate::run::Run;

impl Run {
    /// Whether some rank has committed a step.
    pub fn has_steps(&self) -> Result<bool> {
        Ok(self.segment.steps()?.is_some())
    }

    /// The newest step that all ranks hold.
    pub fn line(&self) -> Result<Option<u64>> {
        self.segment.line()
    }

    /// The highest step that a rank has committed, even if that was rolled back. So a step that is
    /// done again does not raise it.
    pub fn furthest_step(&self, rank: usize) -> Result<Option<u64>> {
        self.segment.steps()?.map_or(Ok(None), |steps| Ok(steps.furthest(rank)?))
    }

    /// Takes every rank back to the line, and returns that. Their processes must have been killed,
    /// and none may start until this has succeeded.
    ///
    /// A rank that had finished above the line is unfinished again, unless all have finished on one
    /// step. A job without steps stays as it is.
    pub fn roll_back(&mut self) -> Result<Option<u64>> {
        let segment = self.segment.clone();
        let Some(steps) = segment.steps()? else { return Ok(None) };
        let ranks = 0..self.ranks.count();
        let _leases =
            ranks.clone().map(|rank| segment.take_rank(rank)).collect::<Result<Vec<_>>>()?;
        let line = steps.fix_line()?;
        let mut is_complete = true;
        for rank in ranks.clone() {
            is_complete &= self.ranks.is_finished(rank) && steps.newest(rank)? == line;
        }
        if is_complete {
            return Ok(line);
        }
        // First, so that neither a kill nor a checkpoint finds a rank both finished and rolled back.
        for rank in ranks {
            if self.ranks.is_finished(rank) && !steps.rests_on(rank, line)? {
                self.ranks.mark_unfinished(rank);
            }
        }
        steps.roll_back().map_err(|error| segment.explain(error))
    }
}
