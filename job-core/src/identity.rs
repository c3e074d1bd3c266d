//! The environment that tells a process which worker it is.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::fingerprint::Fingerprint;
use crate::launcher::{self, Placement};
use crate::{Error, ErrorKind, Result};

pub const DIR_VARIABLE: &str = "CHECKPOINTD_DIR";
pub const RANK_VARIABLE: &str = "CHECKPOINTD_RANK";
const WORKERS_VARIABLE: &str = "CHECKPOINTD_WORKERS";
const INCARNATION_VARIABLE: &str = "CHECKPOINTD_INCARNATION";
const RUN_VARIABLE: &str = "CHECKPOINTD_RUN";
/// Which directory the path meant, since another job may take the path while a worker runs.
const JOB_VARIABLE: &str = "CHECKPOINTD_JOB";
/// Set under `run --launcher`, whose ranks get their numbers from the launcher.
const LAUNCHER_VARIABLE: &str = "CHECKPOINTD_LAUNCHER";
/// The places that launchers have given the daemon itself, as `srun checkpointd run` does.
const OUTSIDE_VARIABLE: &str = "CHECKPOINTD_OUTSIDE";
/// Those of a daemon that is itself in a job must not reach its workers.
pub const WORKER_VARIABLES: [&str; 8] = [
    RANK_VARIABLE,
    WORKERS_VARIABLE,
    INCARNATION_VARIABLE,
    RUN_VARIABLE,
    LAUNCHER_VARIABLE,
    OUTSIDE_VARIABLE,
    AT_VARIABLE,
    REPLICA_VARIABLE,
];
/// `ctl check` sets these two, so that its command reads one checkpoint. No worker inherits them.
pub const AT_VARIABLE: &str = "CHECKPOINTD_AT";
pub const REPLICA_VARIABLE: &str = "CHECKPOINTD_AT_REPLICA";

/// One start of one rank. Without a run and an incarnation, it stands for the current ones.
#[derive(Clone, Debug)]
pub struct Identity {
    pub directory: PathBuf,
    pub rank: usize,
    pub run: Option<u64>,
    pub incarnation: Option<u64>,
}

/// What a daemon has told this process.
pub enum Parentage {
    /// It has started it as a rank.
    Worker {
        identity: Identity,
        workers: Option<usize>,
    },
    /// It has started its launcher.
    Launched {
        directory: PathBuf,
    },
    None,
}

impl Parentage {
    pub fn of_this_process() -> Result<Self> {
        let directory =
            std::env::var_os(DIR_VARIABLE).unwrap_or_else(|| "checkpoints".into()).into();
        let Some(rank) = number(RANK_VARIABLE)? else {
            let is_launched = std::env::var_os(LAUNCHER_VARIABLE).is_some();
            return Ok(if is_launched { Self::Launched { directory } } else { Self::None });
        };
        let run = number(RUN_VARIABLE)?;
        let incarnation = number(INCARNATION_VARIABLE)?;
        let identity = Identity { directory, rank, run, incarnation };
        Ok(Self::Worker { identity, workers: number(WORKERS_VARIABLE)? })
    }
}

/// The place that a launcher between the daemon and this worker gives it.
pub fn placement_below_daemon() -> Option<Placement> {
    let outside = std::env::var(OUTSIDE_VARIABLE).unwrap_or_default();
    let is_below = |placement: &Placement| outside.split(',').all(|it| it != placement.label());
    launcher::all_placements().into_iter().find(is_below)
}

impl Identity {
    pub fn not_in_job() -> Error {
        let message = format!(
            "this process is not a worker of a job ({RANK_VARIABLE} is not set): start it with \
             `checkpointd run -n 1 -- COMMAND`, or give the job's directory when it attaches"
        );
        Error::new(ErrorKind::NotInJob, message)
    }

    /// For the command of `run --launcher`.
    pub fn environment_of_launcher(directory: &Path) -> Vec<(&'static str, OsString)> {
        let mut environment = directory_variables(directory);
        environment.push((LAUNCHER_VARIABLE, "1".into()));
        environment
    }

    pub fn environment(&self, workers: usize) -> Vec<(&'static str, OsString)> {
        let numbers = [
            (RANK_VARIABLE, Some(self.rank as u64)),
            (WORKERS_VARIABLE, Some(workers as u64)),
            (RUN_VARIABLE, self.run),
            (INCARNATION_VARIABLE, self.incarnation),
        ];
        let numbers = numbers
            .into_iter()
            .filter_map(|(name, number)| Some((name, number?.to_string().into())));
        let mut environment = directory_variables(&self.directory);
        environment.extend(numbers);
        let outside: Vec<_> = launcher::all_placements().iter().map(Placement::label).collect();
        if !outside.is_empty() {
            environment.push((OUTSIDE_VARIABLE, outside.join(",").into()));
        }
        environment
    }
}

fn directory_variables(directory: &Path) -> Vec<(&'static str, OsString)> {
    let fingerprint = directory.metadata().map(|there| Fingerprint::of(&there).to_string());
    let fingerprint = fingerprint.unwrap_or_default();
    let job = [fingerprint.as_ref(), directory.as_os_str()].join(OsStr::new(" "));
    vec![(DIR_VARIABLE, directory.into()), (JOB_VARIABLE, job)]
}

pub fn no_rank(rank: impl Display, workers: usize) -> Error {
    let message = format!("there is no rank {rank}: this job has {workers} workers, from rank 0");
    Error::new(ErrorKind::Invalid, message)
}

/// Refuses a directory that has taken the path of this worker's own.
pub fn check_own_directory(path: &Path, identity: &Fingerprint) -> Result<()> {
    let job = std::env::var_os(JOB_VARIABLE).unwrap_or_default();
    let mut parts = job.as_bytes().splitn(2, |&byte| byte == b' ');
    if let (Some(own), Some(own_path)) = (parts.next(), parts.next())
        && own_path == path.as_os_str().as_bytes()
        && own != identity.to_string().as_bytes()
    {
        let message = format!(
            "{} is no longer this worker's job: its directory was moved or replaced",
            path.display()
        );
        return Err(Error::new(ErrorKind::NotOwner, message));
    }
    Ok(())
}

fn number<T: FromStr>(variable: &str) -> Result<Option<T>> {
    let parse = |text: OsString| {
        let invalid =
            || Error::new(ErrorKind::Invalid, format!("{variable} is {text:?}, not a number"));
        text.to_str().and_then(|text| text.parse().ok()).ok_or_else(invalid)
    };
    std::env::var_os(variable).map(parse).transpose()
}
