//! The subcommands, and which module runs each.

use std::ffi::OsString;

use clap::{CommandFactory, Parser, Subcommand};

use crate::commands::*;
use crate::context::Context;
use crate::exit;

/// Inspect and steer a checkpointd job.
#[derive(Parser)]
#[command(version, after_help = exit::HELP)]
struct Cli {
    #[command(flatten)]
    context: Context,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// The job at a glance
    Status,
    /// Watch workers, commit rates and values, live
    Top(top::Options),
    /// All workers' values at one instant
    Snapshot(cut::Options),
    /// Print one value
    Get(get::Options),
    /// What changed between two cuts
    Diff(diff::Options),
    /// One key across the retained checkpoints
    History(history::Options),
    /// Write a cut to a folder, as .npy, .json and text files, or a model as safetensors
    Export(export::Options),
    /// Copy a checkpoint to another directory, safely while the job runs
    Copy(copy::Options),
    /// Find the first checkpoint that breaks an invariant
    #[command(after_help = check::HELP)]
    Check(check::Options),
    /// Commit text values, as the rank in the environment
    Put(put::Options),
    /// Print the step to go on from, or nothing before the first
    Step(step::Options),
    /// Take a checkpoint, and wait until it is durable
    Checkpoint(steer::CheckpointOptions),
    /// The retained checkpoints, oldest first
    List,
    /// Check every stored byte
    Verify,
    /// End the job with a last checkpoint
    Stop,
    /// Send SIGKILL to a worker, to test the job's recovery
    Kill(steer::KillOptions),
    /// Run one rank by hand, or under a debugger
    #[command(after_help = exec::HELP)]
    Exec(exec::Options),
    /// Remove the segments of dead jobs, saving their last commits first
    Clean(clean::Options),
    /// The catalogue of snapshot protocols
    Protocols,
    /// Run a protocol on real processes under kill -9, and check what they saw
    Torture(torture::Options),
    #[command(name = torture::CHILD, hide = true)]
    TortureChild,
    #[command(flatten)]
    Help(cli_help::Help),
}

impl Command {
    fn reads_checkpoints(&self) -> bool {
        use Command::*;
        matches!(
            self,
            List | Verify
                | Snapshot(_)
                | Get(_)
                | Step(_)
                | Diff(_)
                | History(_)
                | Export(_)
                | Copy(_)
                | Check(_)
        )
    }
}

/// Runs the program, whose name is the first of `arguments`, and returns its exit code.
pub fn main(arguments: impl IntoIterator<Item = OsString>) -> u8 {
    let Cli { context, command } = Cli::parse_from(arguments);
    let result = match command {
        _ if context.replica.is_some() && !command.reads_checkpoints() => Err(exit::error(
            job::ErrorKind::Invalid,
            "--replica is for commands that read checkpoints, such as list, verify, snapshot and get",
        )),
        Command::Status => status::run(&context),
        Command::Top(options) => top::run(&context, &options),
        Command::Diff(options) => diff::run(&context, &options),
        Command::History(options) => history::run(&context, &options),
        Command::Export(options) => export::run(&context, &options),
        Command::Copy(options) => copy::run(&context, &options),
        Command::Check(options) => check::run(&context, &options),
        Command::Exec(options) => exec::run(&context, &options),
        Command::Help(help) => help.render(Cli::command()).and_then(|text| {
            context.print(&serde_json::json!({ "text": text }), || text.trim_end().into())
        }),
        Command::Snapshot(options) => cut::run(&context, &options),
        Command::Get(options) => get::run(&context, &options),
        Command::Put(options) => put::run(&context, &options),
        Command::Step(options) => step::run(&context, &options),
        Command::Checkpoint(options) => steer::checkpoint(&context, options),
        Command::List => stored::list(&context),
        Command::Verify => stored::verify(&context),
        Command::Stop => steer::stop(&context),
        Command::Kill(options) => steer::kill(&context, &options),
        Command::Clean(options) => clean::run(&context, &options),
        Command::Protocols => protocols::run(&context),
        Command::Torture(options) => torture::run(&context, options),
        Command::TortureChild => torture::child(),
    };
    result.map_or_else(|error| exit::report(&error), |()| 0)
}
