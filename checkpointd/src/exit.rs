//! How the program ends.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Exit {
    Complete = 0,
    Failed = 1,
    BadSettings = 2,
    Stopped = 3,
}
