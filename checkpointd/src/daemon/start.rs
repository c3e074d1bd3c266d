//! What comes before and after either program's main loop.

use anyhow::Result;
use tracing::error;

use super::config::{JoinConfig, RunConfig};
use super::join::JoinedHost;
use super::logging::Logging;
use super::run::Daemon;
use crate::exit::Exit;
use crate::supervise::{self, Output};

pub fn run(config: RunConfig) -> Exit {
    with_log(config.logging, |output| Daemon::open(config, output)?.serve())
}

pub fn join(config: JoinConfig) -> Exit {
    with_log(config.logging, |output| JoinedHost::open(config, output)?.serve())
}

fn with_log(logging: Logging, work: impl FnOnce(Output) -> Result<Exit>) -> Exit {
    let output = Output::start();
    logging.start(output.stderr.clone());
    supervise::prepare_daemon();
    let exit = work(output.clone()).unwrap_or_else(|cause| {
        error!("{}", cli_help::describe_error(&cause));
        Exit::Failed
    });
    output.drain();
    exit
}
