//! A worker's steps, and the checkpoints that it asks for.

use job_core::Directory;
use job_core::control::{self, Request};
use snapshot::keyed::reserved;

use crate::access::Access;
use crate::engine::Engine;
use crate::{Error, ErrorKind, Result, Worker};

impl Worker {
    /// This worker's newest [step](crate::Commit::step), which after a restart is the one to go on
    /// from. `None` before the first.
    pub fn step(&self) -> Option<u64> {
        let keyed = self.engine.keyed();
        let version = keyed.find(reserved::STEP).ok()??;
        reserved::decode_step(&keyed.read(&version).ok()?).ok()
    }

    /// Returns once this worker's last commit is on disk, with the id of that checkpoint.
    ///
    /// In a job with steps it is this worker's newest step that gets there, so this waits for the
    /// other ranks to commit that. It always works if every rank calls it after the same step.
    ///
    /// # Errors
    /// `Io` if the checkpoint fails, and `NoDaemon` if the daemon ends first. `Invalid`, at once, if
    /// another rank has already let that step go, or has finished short of it.
    pub fn checkpoint(&self) -> Result<u64> {
        self.check_lease()?;
        checkpoint(&self.access, &self.directory, self.rank, None)
    }

    /// As [`Worker::checkpoint`], but the checkpoint has a label and is never pruned. Ranks that give
    /// the same label after the same step share one.
    ///
    /// # Errors
    /// The same as there, and `Invalid` unless the label has 1 to 256 bytes.
    pub fn checkpoint_with_label(&self, label: &str) -> Result<u64> {
        self.check_lease()?;
        checkpoint(&self.access, &self.directory, self.rank, Some(label))
    }

    #[inline]
    pub(crate) fn publish_step(&mut self, step: u64) -> Result<u64> {
        self.check_lease()?;
        let commit = match &mut self.engine {
            Engine::Native(writer) if self.daemon_knows_steps => writer.commit_step(step),
            _ => return Err(self.refuse_steps()),
        };
        let commit = commit.map_err(|error| self.explain(error))?;
        Ok(self.announced(commit))
    }

    #[cold]
    fn refuse_steps(&self) -> Error {
        let reason = match (&self.engine, &self.access) {
            (_, Access::Remote(_)) => {
                "a worker on a joined host cannot commit steps: run all ranks on the daemon's"
                    .into()
            }
            (Engine::Native(_), _) => {
                "this job's daemon is too old for steps: run the job with a newer checkpointd"
                    .into()
            }
            (_, Access::Local(segment)) => format!(
                "the protocol {} has no steps: run the job with --protocol stamped, the default",
                segment.setup().sizing.protocol
            ),
        };
        Error::new(ErrorKind::Invalid, reason)
    }
}

pub(crate) fn checkpoint(
    access: &Access,
    directory: &Directory,
    rank: usize,
    label: Option<&str>,
) -> Result<u64> {
    let checked = label.map_or(Ok(()), control::check_label);
    checked.map_err(|reason| Error::new(ErrorKind::Invalid, reason))?;
    let step = match access {
        Access::Local(segment) => segment.await_line(rank)?,
        Access::Remote(_) => None,
    };
    let request = match (label.map(str::to_owned), step) {
        (None, _) => Request::MakeDurable,
        (Some(label), Some(step)) => Request::CheckpointOfStep { label, step },
        (label, None) => Request::Checkpoint { label },
    };
    Ok(control::checkpoint(directory, &request)?.id)
}
