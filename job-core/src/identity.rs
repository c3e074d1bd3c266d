//! The environment that tells a process which worker it is.

use std::ffi::{OsStr, OsString};
use std::fmt::Display;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::fingerprint::Fingerprint;
use crate::{Error, ErrorKind, Result};

pub const DIR_VARIABLE: &str = "CHECKPOINTD_DIR";
pub const RANK_VARIABLE: &str = "CHECKPOINTD_RANK";
const WORKERS_VARIABLE: &str = "CHECKPOINTD_WORKERS";
const INCARNATION_VARIABLE: &str = "CHECKPOINTD_INCARNATION";
const RUN_VARIABLE: &str = "CHECKPOINTD_RUN";
/// Which directory the path meant, since another job may take the path while a worker runs.
const JOB_VARIABLE: &str = "CHECKPOINTD_JOB";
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

impl Identity {
    pub fn from_environment() -> Result<Self> {
        let Some(rank) = number(RANK_VARIABLE)? else {
            let message = format!(
                "this process is not a worker of a job ({RANK_VARIABLE} is not set): start it with \
                 `checkpointd run -n 1 -- COMMAND`"
            );
            return Err(Error::new(ErrorKind::NotInJob, message));
        };
        let directory =
            std::env::var_os(DIR_VARIABLE).unwrap_or_else(|| "checkpoints".into()).into();
        Ok(Self {
            directory,
            rank,
            run: number(RUN_VARIABLE)?,
            incarnation: number(INCARNATION_VARIABLE)?,
        })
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
        let identity = self.directory.metadata().map(|there| Fingerprint::of(&there).to_string());
        let identity = identity.unwrap_or_default();
        let job = [identity.as_ref(), self.directory.as_os_str()].join(OsStr::new(" "));
        numbers
            .chain([(DIR_VARIABLE, self.directory.clone().into()), (JOB_VARIABLE, job)])
            .collect()
    }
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
