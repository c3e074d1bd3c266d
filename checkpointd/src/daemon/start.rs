//! What comes before and after either program's main loop.

use anyhow::Result;
use tracing::error;

use super::config::{JoinConfig, RunConfig};
use super::join::JoinedHost;
use super::logging::{Logging, Warnings};
use super::run::Daemon;
use crate::exit::Exit;
use crate::supervise::{self, Output};

pub fn run(config: RunConfig) -> Exit {
    let warnings = config.checkpointer.is_started_by_ranks.then(Warnings::default);
    with_log(config.logging, warnings.clone(), |output| {
        Daemon::open(config, warnings, output)?.serve()
    })
}

pub fn join(config: JoinConfig) -> Exit {
    with_log(config.logging, None, |output| JoinedHost::open(config, output)?.serve())
}

fn with_log(
    logging: Logging,
    warnings: Option<Warnings>,
    work: impl FnOnce(Output) -> Result<Exit>,
) -> Exit {
    let output = Output::start();
    logging.start(output.stderr.clone(), warnings);
    supervise::prepare_daemon();
    let exit = work(output.clone()).unwrap_or_else(|cause| {
        error!("{}", cli_help::describe_error(&cause));
        Exit::Failed
    });
    output.drain();
    exit
}
