//! Which of a cut's values a command is about.

use std::fmt;

use anyhow::Result;
use clap::Args;
use job::{Cut, Item, State};
use job_core::AT_VARIABLE;
use serde::Serialize;
use wildmatch::WildMatch;

use crate::context::{At, state_of};

#[derive(Args)]
pub struct CutOption {
    /// Read a checkpoint, or the newest step that all ranks hold, instead of the last commits
    #[arg(long, value_name = "ID|latest|line", env = AT_VARIABLE, hide_env_values = true)]
    at: Option<At>,
}

impl CutOption {
    pub fn at(&self) -> At {
        self.at.unwrap_or_default()
    }

    pub fn at_or(&self, default: At) -> At {
        self.at.unwrap_or(default)
    }
}

/// Whose key. In JSON it is the rank, or null.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(untagged)]
pub enum Owner {
    Rank(usize),
    Shared,
}

impl fmt::Display for Owner {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Rank(rank) => rank.fmt(f),
            Self::Shared => f.write_str("shared"),
        }
    }
}

/// Everyone, unless a flag names someone.
#[derive(Args, Default)]
pub struct Owners {
    /// Only these ranks' keys
    #[arg(long, short, value_delimiter = ',')]
    rank: Vec<usize>,
    /// Only the shared keys; with --rank, those too
    #[arg(long)]
    shared: bool,
}

impl Owners {
    pub fn is_everyone(&self) -> bool {
        self.rank.is_empty() && !self.shared
    }

    /// In order of rank, and then the shared keys.
    pub fn states<'a>(&self, cut: &'a Cut) -> Result<Vec<(Owner, &'a State)>> {
        for &rank in &self.rank {
            state_of(cut, rank)?;
        }
        let workers = cut.workers().iter().enumerate();
        let workers = workers.filter(|(rank, _)| self.is_everyone() || self.rank.contains(rank));
        let shared = (self.is_everyone() || self.shared).then_some((Owner::Shared, cut.shared()));
        Ok(workers.map(|(rank, state)| (Owner::Rank(rank), state)).chain(shared).collect())
    }
}

#[derive(Args, Default)]
pub struct Filter {
    #[command(flatten)]
    pub owners: Owners,
    /// Only keys that match; * stands for any text, and ? for one character
    #[arg(long, short, value_name = "PATTERN", value_parser = pattern, allow_hyphen_values = true)]
    key: Vec<WildMatch>,
}

fn pattern(text: &str) -> Result<WildMatch, std::convert::Infallible> {
    Ok(WildMatch::new(text))
}

impl Filter {
    pub fn names_keys(&self) -> bool {
        !self.key.is_empty()
    }

    pub fn is_everything(&self) -> bool {
        self.owners.is_everyone() && !self.names_keys()
    }

    pub fn matches(&self, key: &str) -> bool {
        !self.names_keys() || self.key.iter().any(|wild| wild.matches(key))
    }

    pub fn items<'a>(&self, state: &'a State) -> Result<impl Iterator<Item = Item<'a>>> {
        Ok(state.items()?.filter(|item| self.matches(item.key())))
    }

    /// In order of owner, and then of key.
    pub fn select<'a>(&self, cut: &'a Cut) -> Result<Vec<(Owner, Item<'a>)>> {
        let mut selected = Vec::new();
        for (owner, state) in self.owners.states(cut)? {
            selected.extend(self.items(state)?.map(|item| (owner, item)));
        }
        Ok(selected)
    }
}
