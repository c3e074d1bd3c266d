//! Colour, which only a terminal gets.

use std::io::{self, IsTerminal};

use clap::builder::styling::{AnsiColor, Style};
use job_core::JobState;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tone {
    Strong,
    Good,
    Notable,
    Bad,
}

impl Tone {
    pub fn of_job(state: JobState) -> Self {
        match state {
            JobState::Running | JobState::Complete => Self::Good,
            JobState::Unresponsive | JobState::Interrupted => Self::Bad,
            _ => Self::Notable,
        }
    }

    /// For standard output. Users' text must be made printable before it is painted.
    pub fn paint(self, text: &str) -> String {
        self.paint_for(&io::stdout(), text)
    }

    pub fn paint_for(self, stream: &impl IsTerminal, text: &str) -> String {
        let style = match self {
            Self::Strong => Style::new().bold(),
            Self::Good => AnsiColor::Green.on_default(),
            Self::Notable => AnsiColor::Yellow.on_default(),
            Self::Bad => AnsiColor::Red.on_default().bold(),
        };
        if is_wanted(stream) { format!("{style}{text}{style:#}") } else { text.into() }
    }
}

pub fn is_wanted(stream: &impl IsTerminal) -> bool {
    is_capable(stream) && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty())
}

/// Whether the stream is a terminal that understands escape sequences.
pub fn is_capable(stream: &impl IsTerminal) -> bool {
    stream.is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb")
}
