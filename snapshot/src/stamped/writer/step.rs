//! Committing a step.
//!
//! The step goes into a reserved key and into a pledge, both before `head` moves. So it takes effect
//! with its commit, in every cut and whenever a kill comes.
//!
//! **The quick way.** A review may find that the newest step and the next few have no part to play:
//! none is the line, at the goal or wanted. While the job's words stay as it saw them, another review
//! would only withdraw the previous step. So the commit does that itself, with the same mark and
//! second look as in `review.rs`, and the next commit needs no review. That takes 7 accesses, none
//! of them to another worker's words, and no fence but the commit's own.

use std::sync::atomic::Ordering::Release;

use shm_registers::{Memory, OsServices, WORD};

use super::commit::switch_to;
use super::state::{NO_STAMP, Writer};
use crate::keyed::{Keyed, Tag, reserved};
use crate::stamped::arena::Buffer;
use crate::stamped::steps::line::Steps;
use crate::stamped::steps::words::{MAX_STEP, ORIGIN, Pledge, step_of};
use crate::{Error, Result};

impl<M: Memory + OsServices> Writer<M> {
    /// As [`Keyed::commit`], as the step `step`. It must be above this worker's last.
    ///
    /// It reads other workers' heads, and so needs more than `Layout::used_by_writer`.
    #[doc(hidden)]
    #[inline(always)]
    pub fn commit_step(&mut self, step: u64) -> Result<u64> {
        let commit = self.head + 1;
        let previous = match self.pledges.kept.last() {
            Some(&last) if (last.mark..=MAX_STEP).contains(&step) => last,
            _ => self.pledge_origin(step)?,
        };
        self.review_pledges()?;
        self.write_step(step, commit)?;
        let mark = step + 1;
        let pledge = Pledge { mark, commit, place: self.pledges.free_place()?, leaving: false };
        self.head_words.pledge(&self.memory, &pledge)?;
        self.quiet_stamp = self.stamp;
        if mark < self.pledges.quick_below {
            return self.commit_in_place_of(previous, pledge);
        }
        self.pledges.kept.push(pledge);
        self.pin(previous.commit);
        self.commit_as_step()
    }

    /// The usual step of a worker that drifts: the previous one is not needed, and goes at once.
    /// Moving the head stands between marking it and the second look.
    #[inline(always)]
    fn commit_in_place_of(&mut self, previous: Pledge, pledge: Pledge) -> Result<u64> {
        self.head_words.announce_leaving(&self.memory, &previous, Release)?;
        self.pledges.kept.push(pledge);
        let commit = self.commit_as_step()?;
        if self.pledges.quick_below > 0 && self.pledges.agreed.stands(&self.memory, &self.layout)? {
            self.head_words.withdraw(&self.memory, &previous)?;
            let count = self.pledges.kept.len();
            self.pledges.kept[count - 2] = pledge;
            self.pledges.kept.truncate(count - 1);
            self.pledges.reviewed_at = Some(commit);
        } else {
            self.head_words.renew(&self.memory, &previous)?;
            self.pin(previous.commit);
        }
        Ok(commit)
    }

    #[inline(always)]
    fn commit_as_step(&mut self) -> Result<u64> {
        let commit = self.commit()?;
        self.quiet_stamp = NO_STAMP;
        Ok(commit)
    }

    #[inline(always)]
    fn pin(&mut self, commit: u64) {
        self.pins.push(commit);
        self.newest_pin = self.newest_pin.max(commit);
    }

    /// Writes the reserved key, so that the step is part of the state in every cut.
    #[inline(always)]
    fn write_step(&mut self, step: u64, commit: u64) -> Result<()> {
        let key = self.pledges.step_key.and_then(|number| self.keys.all.get_mut(number));
        let key = key.filter(|key| !key.touched);
        let is_free = |next: &Buffer| next.from > self.newest_pin;
        let Some((current, next)) =
            key.and_then(|key| key.ready_pair(is_free, Tag::default(), WORD))
        else {
            return self.stage_step(step);
        };
        let at = switch_to(next, current, &self.memory, commit)?;
        Ok(self.memory.write(at, &step.to_le_bytes())?)
    }

    #[inline(never)]
    fn stage_step(&mut self, step: u64) -> Result<()> {
        // A key that has a value keeps its number.
        let number = self.keys.number(reserved::STEP);
        self.pledges.step_key = number.filter(|&number| self.keys.all[number].current().is_some());
        self.put(reserved::STEP, Tag::default(), &step.to_le_bytes())
    }

    /// Unless `step` is wrong, it is this worker's first.
    #[cold]
    fn pledge_origin(&mut self, step: u64) -> Result<Pledge> {
        if step > MAX_STEP || !self.pledges.kept.is_empty() {
            self.abort();
            return Err(self.refuse_step(step));
        }
        // If there is no room for this, the job must not have begun to have steps.
        self.stage_step(step)?;
        Steps::new(&self.memory, &self.layout).begin()?;
        let origin = Pledge { mark: ORIGIN, commit: self.head, place: 0, leaving: false };
        self.head_words.pledge(&self.memory, &origin)?;
        self.pledges.kept.push(origin);
        self.pledges.reviewed_at = Some(self.head);
        Ok(origin)
    }

    #[cold]
    fn refuse_step(&self, step: u64) -> Error {
        Error::Refused(match step_of(self.pledges.newest_mark()) {
            Some(newest) if step <= newest => format!(
                "step {step} does not rise: this worker is at step {newest}, so go on from there. \
                 Nothing was committed"
            ),
            _ => format!("step {step} is over the limit of {MAX_STEP}. Nothing was committed"),
        })
    }
}
