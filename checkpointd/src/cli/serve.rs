//! The flags of `serve`, with which a rank starts its daemon.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use clap::{Args, CommandFactory, Parser};

use super::options::RunOptions;
use super::run;
use crate::daemon::RunConfig;

/// Flags of `run` that are no settings of a job whose ranks start the daemon. Some would take effect
/// again at each launch.
const NO_SETTINGS: [&str; 8] =
    ["config", "dir", "workers", "fresh", "from", "manual", "launcher", "help"];

#[derive(Args)]
pub struct ServeOptions {
    #[arg(long)]
    dir: PathBuf,
    #[arg(long)]
    workers: usize,
    #[arg(long)]
    config: Option<PathBuf>,
    #[arg(long, value_name = "NAME=VALUE")]
    set: Vec<String>,
    /// The command of the rank that starts the daemon.
    #[arg(last = true)]
    words: Vec<OsString>,
}

#[derive(Parser)]
struct Settings {
    #[command(flatten)]
    options: RunOptions,
}

pub fn configure(options: ServeOptions) -> Result<RunConfig> {
    let mut arguments = vec!["checkpointd".to_owned()];
    for setting in &options.set {
        let (name, value) = setting.split_once('=').unwrap_or((setting, ""));
        arguments.extend(as_flag(name, value)?);
    }
    let parsed = Settings::try_parse_from(arguments).map_err(|error| {
        let text = error.to_string();
        anyhow!("{}", text.lines().next().unwrap_or_default().trim_start_matches("error: "))
    })?;
    run::configure_for_ranks(RunOptions {
        dir: Some(options.dir),
        workers: Some(options.workers),
        config: options.config,
        words: options.words,
        ..parsed.options
    })
}

/// `None` for a switch that is off.
fn as_flag(name: &str, value: &str) -> Result<Option<String>> {
    let name = if name == "metrics-keys" { "metrics-key" } else { name };
    let command = Settings::command();
    let is_setting =
        |flag: &&clap::Arg| flag.get_long().is_some_and(|it| !NO_SETTINGS.contains(&it));
    let settings = || command.get_arguments().filter(is_setting);
    let Some(flag) = settings().find(|flag| flag.get_long() == Some(name)) else {
        let likeness = |flag: &&clap::Arg| strsim::jaro(name, flag.get_long().unwrap_or_default());
        let closest = settings().max_by(|one, other| likeness(one).total_cmp(&likeness(other)));
        match closest.filter(|flag| likeness(flag) > 0.8).and_then(clap::Arg::get_long) {
            Some(closest) => bail!("there is no setting `{name}`: did you mean `{closest}`?"),
            None => bail!("there is no setting `{name}`: they are those of job.toml"),
        }
    };
    if flag.get_action().takes_values() {
        return Ok(Some(format!("--{name}={value}")));
    }
    match value.to_lowercase().as_str() {
        "true" | "1" => Ok(Some(format!("--{name}"))),
        "false" | "0" => Ok(None),
        _ => bail!("the setting `{name}` is true or false, not {value:?}"),
    }
}
