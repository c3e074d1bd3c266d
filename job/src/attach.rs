//! Becoming a worker, whoever has started this process.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use job_core::control::{Arrival, Errand};
use job_core::launcher::{self, Placement};
use job_core::{Directory, Identity, Parentage};

use crate::arrival::{self, Admission, Door};
use crate::daemon_command::DaemonCommand;
use crate::presence::Presence;
use crate::{Error, ErrorKind, Result, Worker};

/// Becomes the worker that `checkpointd run` started this process as, with or without `--launcher`.
/// [`Attach`] also works in a process that no daemon started.
///
/// A rank has one worker at a time. While attached, the process is killed if its daemon dies or
/// replaces it, so that no orphan goes on writing.
///
/// # Errors
/// `NotInJob` if no daemon started this process, `NoDaemon` if it has gone since, and `NotOwner` if
/// the rank has a worker already or has been started again. Under `--launcher`, those of
/// [`Attach::attach`] too.
pub fn attach() -> Result<Worker> {
    Attach::new(None).attach()
}

/// How to become a worker under any launcher, or under none.
///
/// ```no_run
/// let mut w = job::Attach::to("checkpoints").setting("interval", "30s").attach()?;
/// # Ok::<(), job::Error>(())
/// ```
///
/// The first rank to arrive starts the daemon, which ends after the last has left. In a process that
/// `checkpointd run` started, that daemon's directory and settings count instead.
#[must_use = "nothing happens until `attach` is called"]
pub struct Attach<'a> {
    directory: Option<PathBuf>,
    rank: Option<(usize, usize)>,
    settings: Vec<(String, String)>,
    daemon: Option<Vec<OsString>>,
    is_interrupted: Box<dyn FnMut() -> bool + Send + 'a>,
}

impl<'a> Attach<'a> {
    /// To the job in a directory, which is made if need be.
    pub fn to(directory: impl AsRef<Path>) -> Self {
        Self::new(Some(directory.as_ref().into()))
    }

    /// As [`attach`], with the options of this type.
    #[doc(hidden)]
    pub fn new(directory: Option<PathBuf>) -> Self {
        let is_interrupted = Box::new(|| false);
        Self { directory, rank: None, settings: Vec::new(), daemon: None, is_interrupted }
    }

    /// As this rank of so many. Without it they come from torchrun, mpirun or srun, and a process
    /// that has no launcher is the only rank.
    pub fn rank(mut self, rank: usize, workers: usize) -> Self {
        self.rank = Some((rank, workers));
        self
    }

    /// A setting of `job.toml`, written as its flag takes it: `true` or `false` for a switch. It
    /// overrides the file that `CHECKPOINTD_CONFIG` names.
    pub fn setting(mut self, name: &str, value: impl ToString) -> Self {
        self.settings.push((name.replace('_', "-"), value.to_string()));
        self
    }

    /// The words that run `checkpointd`.
    #[doc(hidden)]
    pub fn daemon_command(mut self, words: Vec<OsString>) -> Self {
        self.daemon = Some(words);
        self
    }

    /// It is asked every now and then during a wait, and true ends that with an error.
    #[doc(hidden)]
    pub fn interrupted_by(mut self, is_interrupted: impl FnMut() -> bool + Send + 'a) -> Self {
        self.is_interrupted = Box::new(is_interrupted);
        self
    }

    /// Returns once all ranks have arrived, and the job is back on its newest common step.
    ///
    /// # Errors
    /// `Invalid` for a bad setting, launcher variables that contradict each other or `checkpointd
    /// run`, and ranks on several hosts. `NotOwner` if the daemon refuses the launch: the job is
    /// running already or cannot be resumed, or a rank never arrives. `NoDaemon` if the daemon's
    /// program is missing.
    pub fn attach(mut self) -> Result<Worker> {
        let (path, is_supervised) = match Parentage::of_this_process()? {
            Parentage::Worker { identity, workers } => {
                check_agrees(&identity, workers, self.rank)?;
                return Worker::attach(&identity);
            }
            Parentage::Launched { directory } => (directory, true),
            Parentage::None => (self.directory.take().ok_or_else(Identity::not_in_job)?, false),
        };
        let placement = placement_of(self.rank)?;
        let mut arrival = arrival_of(&placement, Errand::Join);
        let door = if is_supervised {
            Door { directory: Arc::new(Directory::open(&path)?), daemon: None }
        } else {
            let daemon = DaemonCommand::new(self.daemon, &self.settings, placement.workers)?;
            arrival.settings = daemon.digest();
            Door {
                directory: Arc::new(Directory::create(&path)?.replacing_daemon()),
                daemon: Some(daemon),
            }
        };
        let admission = arrival::enter(&door, &arrival, &mut self.is_interrupted)?;
        let identity = admission.identity(&door, &arrival);
        let Admission { connection, dies_with_daemon, .. } = admission;
        let mut worker =
            Worker::attach_locally(door.directory.clone(), &identity, dies_with_daemon)?;
        worker.lifeline.presence = Some(Presence::keep(door, arrival, &identity, connection)?);
        Ok(worker)
    }
}

/// Who a short-lived process such as `ctl put` acts as. It does not wait for the other ranks.
///
/// # Errors
/// Those of [`attach`].
pub fn own_identity() -> Result<Identity> {
    match Parentage::of_this_process()? {
        Parentage::Worker { identity, workers } => {
            check_agrees(&identity, workers, None)?;
            Ok(identity)
        }
        Parentage::Launched { directory } => {
            let door = Door { directory: Arc::new(Directory::open(&directory)?), daemon: None };
            let arrival = arrival_of(&placement_of(None)?, Errand::Visit);
            Ok(arrival::enter(&door, &arrival, &mut || false)?.identity(&door, &arrival))
        }
        Parentage::None => Err(Identity::not_in_job()),
    }
}

fn placement_of(explicit: Option<(usize, usize)>) -> Result<Placement> {
    let placement = match explicit {
        Some((rank, workers)) => {
            let mut known = launcher::all_placements().into_iter();
            let same = known.find(|it| (it.rank, it.workers) == (rank, workers));
            same.unwrap_or(Placement::without_launcher(rank, workers))
        }
        None => launcher::placement()?.unwrap_or(Placement::without_launcher(0, 1)),
    };
    if placement.rank >= placement.workers {
        return Err(job_core::no_rank(placement.rank, placement.workers));
    }
    if placement.spans_hosts {
        let message = format!(
            "{} has spread the {} ranks over several hosts, and a job under another launcher has to \
             run on one: ask for one node",
            placement.launcher, placement.workers
        );
        return Err(Error::new(ErrorKind::Invalid, message));
    }
    Ok(placement)
}

fn arrival_of(placement: &Placement, errand: Errand) -> Arrival {
    Arrival {
        errand,
        rank: placement.rank,
        workers: placement.workers,
        launch: placement.launch.clone(),
        pid: std::process::id(),
        launcher: placement.has_lasting_parent().then(std::os::unix::process::parent_id),
        settings: 0,
    }
}

/// Refuses a worker of `checkpointd run` that takes itself for another rank, or the job for one of
/// another size. Its messages would go to other processes than the daemon's ranks.
fn check_agrees(
    identity: &Identity,
    workers: Option<usize>,
    explicit: Option<(usize, usize)>,
) -> Result<()> {
    let Some(workers) = workers else { return Ok(()) };
    let own = match explicit {
        Some((rank, workers)) => Some(Placement::without_launcher(rank, workers)),
        None => job_core::placement_below_daemon(),
    };
    let Some(own) = own.filter(|own| (own.rank, own.workers) != (identity.rank, workers)) else {
        return Ok(());
    };
    let message = format!(
        "checkpointd started this process as rank {} of {workers}, and {} says that it is rank {} of \
         {}: let the launcher start the ranks, as in `checkpointd run --launcher -- mpirun -n 4 PROGRAM`",
        identity.rank, own.launcher, own.rank, own.workers
    );
    Err(Error::new(ErrorKind::Invalid, message))
}
