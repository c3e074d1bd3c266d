//! The flags of `join`.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
use job_core::MAX_WORKERS;
use shm_registers::fabric;

use super::program::check_program;
use super::units::Span;
use crate::cluster::{self, Caller, Token};
use crate::daemon::{JoinConfig, LogFormat, LogLevel, Logging};
use crate::supervise::Programs;

#[derive(Args)]
pub struct JoinOptions {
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

pub fn configure(options: JoinOptions) -> Result<JoinConfig> {
    let JoinOptions { address, workers, token_file, retry, log_format, log_level, words } = options;
    ensure!((1..=MAX_WORKERS).contains(&workers), "a host runs 1 to {MAX_WORKERS} workers (-n)");
    cluster::resolve(&address)?;
    check_program(&words[0], None)?;
    let token = Token::read(&token_file)?;
    fabric::load()?;
    Ok(JoinConfig {
        caller: Caller { address, token, room: workers, retry: retry.0 },
        programs: Programs { commands: vec![words], working_dir: None },
        logging: Logging { format: log_format, level: log_level },
    })
}
