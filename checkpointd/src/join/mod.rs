//! `checkpointd join`: runs some of a job's workers on this host.
//!
//! The daemon decides when each starts, restarts and stops. Workers get a private directory whose
//! control socket leads to it, so they need neither its address nor the token.

mod crew;
mod uplink;

use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::Args;
use job::host::{Directory, MAX_WORKERS, Status};
use shm_registers::fabric;
use tracing::{debug, error};

use self::crew::Crew;
use self::uplink::Caller;
use crate::events::Events;
use crate::output::Output;
use crate::remote::{self, Token};
use crate::settings::{self, LogFormat, LogLevel, Span};
use crate::{Exit, logging, process};

#[derive(Args)]
pub struct Options {
    /// Where the daemon listens, as HOST:PORT
    #[arg(value_name = "ADDR")]
    address: String,
    /// How many workers to run here
    #[arg(short = 'n', long, value_name = "N", default_value_t = 1)]
    workers: usize,
    /// A file with the same secret as the daemon's
    #[arg(long, value_name = "FILE")]
    token_file: PathBuf,
    /// How long to keep calling a daemon that does not answer
    #[arg(long, value_name = "TIME", default_value = "10min")]
    retry: Span,
    /// How to write logs, which go to standard error
    #[arg(long, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
    /// The least that is logged
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LogLevel,
    /// The workers' program and its arguments
    #[arg(value_name = "COMMAND", trailing_var_arg = true, required = true)]
    words: Vec<OsString>,
}

/// An error means bad settings. Later ones are logged.
pub fn run(options: Options) -> Result<Exit> {
    let Options { address, workers, token_file, retry, log_format, log_level, words } = options;
    ensure!((1..=MAX_WORKERS).contains(&workers), "a host runs 1 to {MAX_WORKERS} workers (-n)");
    remote::resolve(&address)?;
    settings::check_program(&words[0], None)?;
    let caller =
        Caller { address, token: Token::read(&token_file)?, room: workers, retry: retry.0 };
    fabric::load()?;

    let output = Output::start();
    logging::start(output.stderr.clone(), log_format, log_level);
    caller.token.warn_if_exposed();
    process::prepare_daemon();
    let exit = serve(caller, &words, &output).unwrap_or_else(|cause| {
        error!("{cause:#}");
        Exit::Failed
    });
    output.drain();
    Ok(exit)
}

fn serve(caller: Caller, words: &[OsString], output: &Output) -> Result<Exit> {
    let stand_in = StandIn::create()?;
    let directory = &stand_in.0;
    debug!("the job's directory on this host is {}", directory.path().display());
    let events = Events::listen(directory.clone(), Status::default())?;
    events.set_starting(false);
    events.catch_signals(|| {})?;
    let news = caller.keep_calling(events.sender.clone());
    Crew::new(directory.path(), words, output).serve(&events.receiver, &news)
}

/// The job's directory on this host. Files that workers leave in it are kept.
struct StandIn(Arc<Directory>);

impl StandIn {
    fn create() -> Result<Self> {
        let path =
            std::env::temp_dir().join(format!("checkpointd-join-{:016x}", fastrand::u64(..)));
        let directory = Directory::create_stand_in(&path)
            .context("set TMPDIR to a directory that this user can write")?;
        Ok(Self(Arc::new(directory)))
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.0.remove_stand_in();
    }
}
