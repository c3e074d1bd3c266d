//! The `completions` and `man` commands, which `checkpointd` and `ctl` both have.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::{Command, Subcommand};
use clap_complete::Shell;
use clap_mangen::Man;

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
