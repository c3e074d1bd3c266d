//! A job's steps: the line, waiting for it, and what keeps it from moving.

use std::collections::BTreeMap;
use std::time::Duration;

use shm_registers::Mapped;
use snapshot::keyed::reserved;
use snapshot::stamped::{Approach, Steps};
use store::Checkpoint;

use crate::{Error, ErrorKind, JobSegment, Plan, Result};

/// How long after another's first step a rank may commit without one, or not at all, before that
/// looks like a mistake.
const PATIENCE_WITH_COMMITS: Duration = Duration::from_secs(3);
const PATIENCE_WITHOUT_COMMITS: Duration = Duration::from_secs(30);
/// A message names this many steps, and this many ranks for each.
const MOST_NAMED: usize = 8;

impl JobSegment {
    /// `None` until some rank has committed a step.
    pub fn steps(&self) -> Result<Option<Steps<'_, Mapped>>> {
        let Plan::Stamped(layout) = &self.plan else { return Ok(None) };
        let steps = Steps::new(&self.memory, layout);
        Ok(steps.are_used()?.then_some(steps))
    }

    /// The newest step that all ranks hold.
    pub fn line(&self) -> Result<Option<u64>> {
        self.steps()?.map_or(Ok(None), |steps| Ok(steps.line()?))
    }

    /// A rank's newest step, outside any cut.
    pub fn newest_step(&self, rank: usize) -> Result<Option<u64>> {
        self.steps()?.map_or(Ok(None), |steps| Ok(steps.newest(rank)?))
    }

    /// Waits until the line has reached a rank's newest step, if it has one, and returns that step.
    /// The caller is one of that rank's processes.
    pub fn await_line(&self, rank: usize) -> Result<Option<u64>> {
        let Some(steps) = self.steps()? else { return Ok(None) };
        let Some(mut step) = steps.newest(rank)? else { return Ok(None) };
        // Each look reads every rank, and every rank may be looking.
        let longest_pause = Duration::from_micros(2000.max(20 * self.workers() as u64));
        let mut pause = Duration::from_micros(20);
        loop {
            match steps.approach(step)? {
                Approach::Reached => return Ok(Some(step)),
                Approach::Waiting => self.check_all_can_reach(step)?,
                // Another thread may have committed a later step, which does as well.
                Approach::LetGo(other) => match steps.newest(rank)? {
                    Some(later) if later > step => step = later,
                    _ => return Err(let_go(step, other, steps.newest(other)?)),
                },
            }
            std::thread::sleep(pause);
            pause = (pause * 2).min(longest_pause);
        }
    }

    fn check_all_can_reach(&self, step: u64) -> Result<()> {
        for rank in 0..self.workers() {
            if self.progress(rank)?.finished && self.newest_step(rank)? < Some(step) {
                let message = format!(
                    "there can be no checkpoint of step {step}, since rank {rank} has finished {}: \
                     all ranks must commit the same steps",
                    at_step(self.newest_step(rank)?)
                );
                return Err(Error::new(ErrorKind::Invalid, message));
            }
        }
        Ok(())
    }

    /// A warning if the ranks do not commit the same steps. `waited` is for how long the job is known
    /// to have had steps.
    pub fn step_warning(&self, waited: Duration) -> Result<Option<String>> {
        let Some(steps) = self.steps()? else { return Ok(None) };
        let mut ranks_by_step = BTreeMap::<_, Vec<_>>::new();
        let mut first_stuck = None;
        for rank in 0..self.workers() {
            // In this order, so that the step of a finished rank is its last.
            let has_finished = self.progress(rank)?.finished;
            let step = steps.newest(rank)?;
            let has_commits = self.latest_commit(rank)? > 0;
            let patience =
                if has_commits { PATIENCE_WITH_COMMITS } else { PATIENCE_WITHOUT_COMMITS };
            let is_stuck = has_finished || (step.is_none() && waited >= patience);
            if is_stuck && first_stuck.is_none_or(|first| step < first) {
                first_stuck = Some(step);
            }
            ranks_by_step.entry(step).or_default().push(rank);
        }
        let highest = ranks_by_step.keys().last().copied().flatten();
        if !steps.differ()? && first_stuck.is_none_or(|stuck| stuck == highest) {
            return Ok(None);
        }
        let line = steps.line()?;
        Ok(Some(format!(
            "the ranks share no step{}, so nothing later is saved or survives a restart: {}. All \
             ranks must commit the same steps",
            line.map(|line| format!(" after {line}")).unwrap_or_default(),
            describe(&ranks_by_step)
        )))
    }
}

fn let_go(step: u64, rank: usize, newest: Option<u64>) -> Error {
    let message = format!(
        "there can be no checkpoint of step {step}: rank {rank} is {} and has already let step \
         {step} go. Have every rank ask for the checkpoint, after the same step",
        at_step(newest)
    );
    Error::new(ErrorKind::Invalid, message)
}

fn at_step(step: Option<u64>) -> String {
    step.map_or("without a step".into(), |step| format!("at step {step}"))
}

fn describe(ranks_by_step: &BTreeMap<Option<u64>, Vec<usize>>) -> String {
    let mut groups = Vec::new();
    for (&step, ranks) in ranks_by_step.iter().take(MOST_NAMED) {
        let named: Vec<_> = ranks.iter().take(MOST_NAMED).map(usize::to_string).collect();
        let subject = match ranks.len() {
            1 => format!("rank {} is", named[0]),
            ..=MOST_NAMED => format!("ranks {} are", named.join(", ")),
            count => format!("ranks {} and {} more are", named.join(", "), count - MOST_NAMED),
        };
        groups.push(format!("{subject} {}", at_step(step)));
    }
    if ranks_by_step.len() > MOST_NAMED {
        groups.push("the rest are further on".into());
    }
    groups.join("; ")
}

/// The step that all ranks are on, given each one's.
pub fn common_step(steps: impl IntoIterator<Item = Result<Option<u64>>>) -> Result<Option<u64>> {
    let mut common = None;
    for step in steps {
        let step = step?;
        if step.is_none() || common.is_some_and(|common| step != Some(common)) {
            return Ok(None);
        }
        common = step;
    }
    Ok(common)
}

/// The step that a checkpoint is of.
pub fn stored_step(checkpoint: &Checkpoint) -> Result<Option<u64>> {
    common_step((0..checkpoint.summary().workers.len()).map(|rank| {
        let entries = checkpoint.entries(rank);
        let Ok(position) = entries.binary_search_by(|entry| entry.name().cmp(reserved::STEP))
        else {
            return Ok(None);
        };
        Ok(Some(reserved::decode_step(&checkpoint.read(&entries[position])?)?))
    }))
}
