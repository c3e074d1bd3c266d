//! What `checkpointd` and `ctl` both have: the `completions` and `man` commands, times in flags, and
//! the text of an error.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Command, Subcommand};
use clap_complete::Shell;
use clap_mangen::Man;

/// Long enough to mean never, and short enough to add to any instant.
const CENTURY: Duration = Duration::from_secs(100 * 365 * 24 * 3600);

/// Reads a time like `500ms`, or a bare number of seconds.
pub fn parse_time(text: &str) -> Result<Duration, String> {
    let time = match text.trim().parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text.trim()).ok(),
    };
    time.map(|time| time.min(CENTURY))
        .ok_or_else(|| format!("{text:?} is not a time: write it like 500ms, 5s or 2min"))
}

/// An error and its causes on one line. A cause that the text before it quotes is not repeated.
pub fn describe_error(error: &anyhow::Error) -> String {
    let mut text = error.to_string();
    for cause in error.chain().skip(1) {
        let cause = cause.to_string();
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

#[derive(Subcommand)]
pub enum Help {
    /// Print a script that completes this program's commands and flags
    Completions {
        /// The shell that will read it
        shell: Shell,
    },
    /// Print the man page, or write one for each command
    Man {
        /// Where to write the pages, such as ~/.local/share/man/man1
        folder: Option<PathBuf>,
    },
}

impl Help {
    /// Returns what to print: the script, the page, or the paths of the pages, one a line.
    pub fn render(self, mut program: Command) -> Result<String> {
        let mut text = Vec::new();
        match self {
            Self::Completions { shell } => {
                let name = program.get_name().to_owned();
                clap_complete::generate(shell, &mut program, name, &mut text);
            }
            Self::Man { folder } => {
                let mut program = program.disable_help_subcommand(true);
                program.build();
                match folder {
                    Some(folder) => return write_pages(&program, &folder),
                    None => Man::new(program).render(&mut text)?,
                }
            }
        }
        Ok(String::from_utf8(text)?)
    }
}

fn write_pages(program: &Command, folder: &Path) -> Result<String> {
    let commands = program.get_subcommands().filter(|command| !command.is_hide_set());
    let write = |command: &Command| {
        fs::create_dir_all(folder)?;
        Ok(format!("{}\n", Man::new(command.clone()).generate_to(folder)?.display()))
    };
    let paths: Result<_> = [program].into_iter().chain(commands).map(write).collect();
    paths.with_context(|| format!("cannot write man pages to {}", folder.display()))
}
