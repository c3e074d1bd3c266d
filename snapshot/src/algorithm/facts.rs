//! What the catalogue says about a protocol.

use std::fmt;

/// A protocol's promises and limits. In bounds, `n` counts processes and `m` components.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Facts {
    /// What [`Protocol`](crate::Protocol) parses, without a base or a parameter.
    pub name: &'static str,
    /// The paper that it comes from.
    pub source: &'static str,
    /// What it assumes about time.
    pub model: Model,
    /// How many processes may update one component.
    pub writers: Role,
    /// How many processes may scan.
    pub scanners: Role,
    /// What can delay an operation.
    pub progress: Progress,
    /// The source's bound on the steps of an update. [`Protocol::bounds`](crate::Protocol::bounds)
    /// has ours, as numbers.
    pub update: &'static str,
    /// The source's bound on the steps of a scan.
    pub scan: &'static str,
    /// What else a user must know, as sentences. May be empty.
    pub limits: &'static str,
    /// For a transformation, the protocol that it runs over unless told otherwise.
    pub base: Option<&'static str>,
    /// What the number after a colon stands for in the bounds, if the name may have one.
    pub parameter: Option<&'static str>,
}

impl Facts {
    /// The common case, for entries to start from.
    pub(crate) const WAIT_FREE: Self = Self {
        name: "",
        source: "",
        model: Model::Asynchronous,
        writers: Role::Multi,
        scanners: Role::Multi,
        progress: Progress::WaitFree,
        update: "",
        scan: "",
        limits: "",
        base: None,
        parameter: None,
    };
}

/// The most register operations, or steps of the clock, that an update and a scan take. Where scans
/// are only obstruction-free, theirs holds while no other scan runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Steps {
    /// Of an update.
    pub update: u64,
    /// Of a scan.
    pub scan: u64,
}

/// What a protocol assumes about time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Model {
    /// Nothing: any process may be delayed for any time.
    Asynchronous,
    /// Processes move in step with a clock.
    Synchronous,
}

/// How many processes may play a role. [`Shape`](crate::Shape) says which.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// Exactly one.
    Single,
    /// Any number.
    Multi,
}

/// What can delay an operation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// Nothing that another process does or fails to do.
    WaitFree,
    /// Updates are wait-free. A scan starts again when another scan runs into it.
    ObstructionFree,
    /// A process that is stopped inside an operation.
    Blocking,
}

impl fmt::Display for Model {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Asynchronous => "asynchronous",
            Self::Synchronous => "synchronous",
        })
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Single => "single",
            Self::Multi => "multi",
        })
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::WaitFree => "wait-free",
            Self::ObstructionFree => "obstruction-free",
            Self::Blocking => "blocking",
        })
    }
}
