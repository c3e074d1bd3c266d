//! The daemon: it launches a job's workers, checkpoints them, restarts them and resumes the job.

mod checkpointer;
mod demo;
mod events;
mod join;
mod logging;
mod metrics;
mod output;
mod process;
mod rank;
mod remote;
mod replica;
mod run;
mod settings;
mod start;
mod supervisor;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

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
    Run(Box<settings::Options>),
    /// Run some of the workers of a job whose daemon is on another host
    #[command(
        after_help = "Exit codes: 0 the job is complete, 1 it failed or cannot be reached, 2 bad flags, \
                      3 it was stopped, or this host was."
    )]
    Join(join::Options),
    /// Watch four workers move money while they are killed, and audit every checkpoint
    Demo(demo::Options),
    #[command(flatten)]
    Help(cli_help::Help),
    #[command(hide = true)]
    DemoWorker,
}

/// How the program ends.
#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
enum Exit {
    Complete = 0,
    Failed = 1,
    BadSettings = 2,
    Stopped = 3,
}

fn main() -> ExitCode {
    let outcome = match Cli::parse().command {
        Command::Run(options) => match options.resolve() {
            Ok(settings) => Ok(run::run(settings)),
            Err(error) => Err((error, Exit::BadSettings)),
        },
        Command::Join(options) => join::run(options).map_err(|error| (error, Exit::BadSettings)),
        Command::Demo(options) => {
            demo::run(&options).map(|()| Exit::Complete).map_err(|error| (error, Exit::Failed))
        }
        Command::Help(help) => {
            print_help(help).map(|()| Exit::Complete).map_err(|error| (error, Exit::Failed))
        }
        Command::DemoWorker => {
            demo::work().map(|()| Exit::Complete).map_err(|error| (error.into(), Exit::Failed))
        }
    };
    let exit = outcome.unwrap_or_else(|(error, exit)| {
        eprintln!("error: {error:#}");
        exit
    });
    ExitCode::from(exit as u8)
}

fn print_help(help: cli_help::Help) -> anyhow::Result<()> {
    match io::stdout().write_all(help.render(Cli::command())?.as_bytes()) {
        Err(cause) if cause.kind() != io::ErrorKind::BrokenPipe => Err(cause.into()),
        _ => Ok(()),
    }
}
