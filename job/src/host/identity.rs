//! The environment that tells a process which worker it is.

use std::ffi::OsString;
use std::path::PathBuf;
use std::str::FromStr;

use crate::{Error, ErrorKind, Result, Worker};

pub const DIR_VARIABLE: &str = "CHECKPOINTD_DIR";
pub const RANK_VARIABLE: &str = "CHECKPOINTD_RANK";
const WORKERS_VARIABLE: &str = "CHECKPOINTD_WORKERS";
const INCARNATION_VARIABLE: &str = "CHECKPOINTD_INCARNATION";
const RUN_VARIABLE: &str = "CHECKPOINTD_RUN";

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
        numbers.chain([(DIR_VARIABLE, self.directory.clone().into())]).collect()
    }

    pub fn attach(&self) -> Result<Worker> {
        Worker::attach(self)
    }
}

fn number<T: FromStr>(variable: &str) -> Result<Option<T>> {
    let parse = |text: OsString| {
        let invalid =
            || Error::new(ErrorKind::Invalid, format!("{variable} is {text:?}, not a number"));
        text.to_str().and_then(|text| text.parse().ok()).ok_or_else(invalid)
    };
    std::env::var_os(variable).map(parse).transpose()
}
