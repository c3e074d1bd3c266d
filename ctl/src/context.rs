//! What every command shares: which job, which cut of it, and how to print.

use std::io::{self, BufWriter, Write};
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::Result;
use clap::Args;
use job::{Cut, ErrorKind, Job, State};
use job_core::{DIR_VARIABLE, Directory, REPLICA_VARIABLE};
use serde::Serialize;
use store::Archive;

use crate::exit;

#[derive(Args)]
pub struct Context {
    /// The job's directory
    #[arg(long, global = true, env = DIR_VARIABLE, hide_env_values = true, default_value = "checkpoints")]
    pub dir: PathBuf,
    /// Read the checkpoints in object storage instead of the directory
    #[arg(long, global = true, value_name = "s3://BUCKET/PREFIX", env = REPLICA_VARIABLE, hide_env = true)]
    pub replica: Option<String>,
    /// Print JSON
    #[arg(long, global = true)]
    pub json: bool,
}

impl Context {
    pub fn job(&self) -> Result<Job> {
        match &self.replica {
            Some(url) => Ok(job::internal::open_archive(self.archive()?, url.clone())),
            None => Ok(job::open(&self.dir)?),
        }
    }

    pub fn archive(&self) -> Result<Archive> {
        let Some(url) = &self.replica else { return Ok(self.directory()?.archive()?) };
        let bucket = bucket::connect(url).map_err(|cause| {
            exit::error(ErrorKind::Invalid, format!("cannot use --replica: {cause}"))
        })?;
        let missing = format!("there is no job in {url}: check the bucket and the prefix");
        let archive = store::replica::archive(bucket).map_err(job::Error::from)?;
        archive.ok_or_else(|| exit::error(ErrorKind::NotFound, missing))
    }

    pub fn directory(&self) -> Result<Directory> {
        let directory = Directory::open(&self.dir)?;
        directory.expect_job()?;
        Ok(directory)
    }

    /// In a rank of `run --launcher`, its number. The job is back on its line when this returns.
    pub fn rank_under_launcher(&self) -> Result<Option<usize>> {
        match job_core::Parentage::of_this_process() {
            Ok(job_core::Parentage::Launched { directory })
                if directory == self.dir && job_core::launcher::placement()?.is_some() =>
            {
                Ok(Some(job::internal::own_identity()?.rank))
            }
            _ => Ok(None),
        }
    }

    /// Prints a command's result: `data` with `--json`, and otherwise what `text` makes.
    pub fn print(&self, data: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        self.print_text(&if self.json { crate::show::json(data)? } else { text() })
    }

    pub fn print_text(&self, text: &str) -> Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        if !text.is_empty() {
            writeln!(out, "{text}")?;
        }
        Ok(out.flush()?)
    }
}

/// Which cut to read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum At {
    #[default]
    Live,
    Line,
    Latest,
    Checkpoint(u64),
}

impl FromStr for At {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "live" => Ok(Self::Live),
            "line" => Ok(Self::Line),
            "latest" => Ok(Self::Latest),
            id => id
                .parse()
                .map(Self::Checkpoint)
                .or(Err("give an id from `ctl list`, or latest, or live, or line")),
        }
    }
}

impl At {
    pub fn cut(self, job: &Job) -> job::Result<Cut> {
        match self {
            Self::Live => job.snapshot(),
            Self::Line => job.snapshot_at_line(),
            Self::Latest => job.latest_checkpoint(),
            Self::Checkpoint(id) => job.snapshot_at(id),
        }
    }
}

pub fn state_of(cut: &Cut, rank: usize) -> Result<&State> {
    let workers = cut.workers();
    Ok(workers.get(rank).ok_or_else(|| job_core::no_rank(rank, workers.len()))?)
}
