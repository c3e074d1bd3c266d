//! What each rank runs.

use std::ffi::OsString;

use anyhow::{Context, Result, bail, ensure};
use job_core::MAX_WORKERS;
use serde::Deserialize;

/// A program and its arguments. In the file it is a list of words, or a string for `sh -c`.
#[derive(Clone, Debug, Deserialize)]
#[serde(from = "Written")]
pub struct CommandLine(pub Vec<OsString>);

impl CommandLine {
    /// Whether it is like `sh -c ""`, which exits 0 at once.
    pub fn is_empty_script(&self) -> bool {
        let [_, flag, script] = &self.0[..] else { return false };
        let says_nothing = |line: &str| line.trim().is_empty() || line.trim().starts_with('#');
        flag == "-c" && script.to_string_lossy().lines().all(says_nothing)
    }
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "a command is a list of strings, or one string for the shell")]
enum Written {
    Words(Vec<String>),
    Shell(String),
}

impl From<Written> for CommandLine {
    fn from(written: Written) -> Self {
        Self(match written {
            Written::Words(words) => words.into_iter().map(OsString::from).collect(),
            Written::Shell(line) => vec!["sh".into(), "-c".into(), line.into()],
        })
    }
}

/// A `[[worker]]` table: the next `count` ranks.
#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Group {
    pub command: Option<CommandLine>,
    pub count: Option<usize>,
}

/// One for each rank.
pub fn commands(
    workers: Option<usize>,
    common: Option<CommandLine>,
    mut groups: Vec<Group>,
) -> Result<Vec<Vec<OsString>>> {
    if groups.is_empty() {
        groups.push(Group { command: None, count: workers });
    }
    let total =
        groups.iter().fold(0usize, |sum, group| sum.saturating_add(group.count.unwrap_or(1)));
    ensure!(
        (1..=MAX_WORKERS).contains(&total),
        "a job has 1 to {MAX_WORKERS} workers (-n), not {total}"
    );
    if let Some(workers) = workers.filter(|&workers| workers != total) {
        bail!(
            "{workers} workers are asked for, but the [[worker]] tables add up to {total}: change one of them"
        );
    }
    let mut commands = Vec::new();
    for Group { command, count } in groups {
        let command = command.or(common.clone()).filter(|command| !command.0.is_empty()).context(
            "no command to run: put it after --, as in `checkpointd run -n 4 -- ./worker`, or set \
             `command` in a --config file",
        )?;
        ensure!(
            !command.is_empty_script(),
            "the command is empty, so it would only mark the job as complete: name the workers' program"
        );
        commands.extend(std::iter::repeat_n(command.0, count.unwrap_or(1)));
    }
    Ok(commands)
}

/// Each rank's command as people read it; only one if they are all the same.
pub fn shown(commands: &[Vec<OsString>]) -> Vec<Vec<String>> {
    let all_same = commands.iter().all(|command| *command == commands[0]);
    let shown = if all_same { &commands[..1] } else { commands };
    let as_text =
        |words: &Vec<OsString>| words.iter().map(|it| it.to_string_lossy().into()).collect();
    shown.iter().map(as_text).collect()
}
