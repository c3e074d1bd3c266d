//! What processes asked for and got, and when. One operation is one line of a history file.

use serde::{Deserialize, Serialize};

/// One operation. It precedes another if its `end` is less than the other's `start`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operation {
    pub process: usize,
    #[serde(flatten)]
    pub call: Call,
    pub start: u64,
    /// `None` if its process was killed first.
    pub end: Option<u64>,
    /// When a killed operation's successor had recovered. An update has taken effect by then, or
    /// never does. Without this, it may take effect at any time.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub recovered: Option<u64>,
}

/// Values are unique and positive. Every component starts at 0.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(tag = "op", rename_all = "lowercase")]
pub enum Call {
    Update {
        component: usize,
        value: u64,
    },
    /// A killed scan's view is empty.
    Scan {
        view: Vec<u64>,
    },
}

impl Operation {
    /// The last moment at which it can have taken effect.
    pub fn deadline(&self) -> u64 {
        self.end.or(self.recovered).unwrap_or(u64::MAX)
    }
}
