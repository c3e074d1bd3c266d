//! The contenders. Each keeps one value that one process rewrites and another reads.

mod blackboard;
mod contender;
mod databases;
mod mapped;
mod ours;

use std::path::Path;

use anyhow::Result;
use clap::ValueEnum;

pub use self::contender::{KEY, Scanner, Writer};
pub use self::databases::Redis;
pub use self::mapped::PlainCopy;
use crate::rig::{self, MIB, Rig};

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Peer {
    Checkpointd,
    Copy,
    Seqlock,
    Mutex,
    Lmdb,
    Sqlite,
    Iceoryx2,
    Redis,
}

impl Peer {
    /// The ones that take a value of this size. Ours is first.
    pub fn for_size(size: usize) -> Vec<Self> {
        // A blackboard's first value is passed on the stack.
        Self::value_variants()
            .iter()
            .copied()
            .filter(|&peer| peer != Self::Iceoryx2 || size <= MIB)
            .collect()
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Checkpointd => "checkpointd",
            Self::Copy => "plain copy",
            Self::Seqlock => "seqlock",
            Self::Mutex => "robust mutex",
            Self::Lmdb => "LMDB",
            Self::Sqlite => "SQLite",
            Self::Iceoryx2 => "iceoryx2",
            Self::Redis => "Redis",
        }
    }

    pub fn argument(self) -> String {
        self.to_possible_value().expect("none is hidden").get_name().into()
    }

    pub fn writer(self, rig: &Rig, size: usize) -> Result<Box<dyn Writer>> {
        Ok(match self {
            Self::Checkpointd => Box::new(ours::Checkpointd::start(rig)?),
            Self::Copy => Box::new(PlainCopy::create(size)?),
            Self::Seqlock => Box::new(mapped::Seqlock::create(size)?),
            Self::Mutex => Box::new(mapped::Mutex::create(size)?),
            Self::Lmdb => Box::new(databases::Lmdb::create(size)?),
            Self::Sqlite => Box::new(databases::Sqlite::create(size)?),
            Self::Iceoryx2 => blackboard::writer(size)?,
            Self::Redis => Box::new(Redis::start(rig::in_memory()?)?),
        })
    }

    pub fn scanner(self, path: &Path, size: usize) -> Result<Scanner> {
        match self {
            Self::Checkpointd => ours::scanner(path),
            Self::Copy => PlainCopy::scanner(path),
            Self::Seqlock => mapped::Seqlock::scanner(path),
            Self::Mutex => mapped::Mutex::scanner(path),
            Self::Lmdb => databases::Lmdb::scanner(path, size),
            Self::Sqlite => databases::Sqlite::scanner(path),
            Self::Iceoryx2 => blackboard::scanner(path, size),
            Self::Redis => Redis::scanner(path),
        }
    }
}
