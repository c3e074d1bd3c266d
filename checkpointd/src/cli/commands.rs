//! The program's subcommands.

use std::ffi::OsString;
use std::io::{self, Write};

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};

use super::demo::{self, DemoOptions};
use super::join::{self, JoinOptions};
use super::options::RunOptions;
use super::run;
use super::serve::{self, ServeOptions};
use crate::daemon;
use crate::exit::Exit;

/// Checkpoints for jobs made of many processes.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Start a job, or resume the one in the directory
    #[command(
        after_help = "Exit codes: 0 the job is complete, 1 it failed, 2 bad flags or settings, \
                            3 it was stopped and can be resumed."
    )]
    Run(Box<RunOptions>),
    /// Run some of the workers of a job whose daemon is on another host
    #[command(
        after_help = "Exit codes: 0 the job is complete, 1 it failed or cannot be reached, 2 bad flags, \
                      3 it was stopped, or this host was."
    )]
    Join(JoinOptions),
    /// Watch four workers move money while they are killed, and audit every checkpoint
    Demo(DemoOptions),
    #[command(flatten)]
    Help(cli_help::Help),
    #[command(hide = true)]
    DemoWorker,
    /// What a rank runs to start its daemon
    #[command(hide = true)]
    Serve(ServeOptions),
}

/// Runs the program, whose name is the first of `arguments`, and returns its exit code.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let done = |()| Exit::Complete;
    let exit = match Cli::parse_from(arguments).command {
        Command::Run(options) => {
            or_exit(run::configure(*options).map(daemon::run), Exit::BadSettings)
        }
        Command::Join(options) => {
            or_exit(join::configure(options).map(daemon::join), Exit::BadSettings)
        }
        Command::Serve(options) => or_exit(serve_ranks(options), Exit::BadSettings),
        Command::Demo(options) => or_exit(demo::run(&options).map(done), Exit::Failed),
        Command::Help(help) => or_exit(print_help(help).map(done), Exit::Failed),
        Command::DemoWorker => or_exit(demo::work().map(done).map_err(Into::into), Exit::Failed),
    };
    exit as u8
}

fn serve_ranks(options: ServeOptions) -> Result<Exit> {
    daemon::detach_from_launcher()?;
    serve::configure(options).map(daemon::run)
}

fn or_exit(outcome: Result<Exit>, on_error: Exit) -> Exit {
    outcome.unwrap_or_else(|error| {
        eprintln!("error: {}", cli_help::describe_error(&error));
        on_error
    })
}

fn print_help(help: cli_help::Help) -> Result<()> {
    match io::stdout().write_all(help.render(Cli::command())?.as_bytes()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(cause.into()),
        _ => Ok(()),
    }
}
