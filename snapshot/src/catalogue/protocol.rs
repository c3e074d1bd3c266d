//! A choice from the catalogue: its name, and how to make and join an object of it.

use std::fmt;
use std::str::FromStr;

use shm_registers::fabric::Remote;
use shm_registers::registers::{Port, Space};
use shm_registers::{Mapped, Memory, OsServices};

use super::entries::{AnyAlgorithm, Entry};
use crate::algorithm::{Algorithm, Clock, Facts, Handle, Model, Params, Progress, Role, Steps};
use crate::error::refuse;
use crate::{Error, Result, Shape, Snapshot};

/// A protocol of the catalogue. Parse one from its name.
///
/// A transformation runs over the base in its [`Facts`], or over the one named after a slash:
/// `anderson/lattice-inoue`. A parameter follows a colon: `bf-hybrid:4`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Protocol {
    entry: Entry,
    base: Option<Box<Protocol>>,
    parameter: Option<usize>,
    clock: Clock,
}

impl Protocol {
    /// The catalogue, starting with the default protocol.
    pub fn all() -> impl Iterator<Item = Self> {
        Entry::ALL.iter().map(|&entry| Self {
            entry,
            base: None,
            parameter: None,
            clock: Clock::LockStep,
        })
    }

    /// Its promises and limits.
    pub fn facts(&self) -> &'static Facts {
        self.entry.facts()
    }

    /// The same protocol on another clock, which is no part of its name.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if the protocol is not synchronous.
    pub fn on_clock(self, clock: Clock) -> Result<Self> {
        if self.facts().model != Model::Synchronous {
            return refuse(format!("{self} is not synchronous, so it runs on no clock"));
        }
        Ok(Self { clock, ..self })
    }

    /// The bytes of memory that an object of this shape takes, however long it is used.
    ///
    /// # Errors
    ///
    /// [`Error::Refused`] if the shape is too large, or does not suit the protocol or its parameter.
    pub fn footprint(&self, shape: Shape) -> Result<u64> {
        Ok(self.lay_out::<Mapped>(shape)?.1)
    }

    /// The most steps that its operations take in an object of this shape.
    ///
    /// # Errors
    ///
    /// Those of [`Protocol::footprint`].
    pub fn bounds(&self, shape: Shape) -> Result<Steps> {
        Ok(self.lay_out::<Mapped>(shape)?.0.bounds())
    }

    /// Makes an object at the start of zeroed, committed memory, before any process joins.
    ///
    /// # Errors
    ///
    /// Those of [`Protocol::footprint`]. [`Error::Refused`] if the memory is too small, and
    /// [`Error::Memory`] if an access fails.
    pub fn init<M: Memory + OsServices + Clone>(&self, memory: &M, shape: Shape) -> Result<()> {
        self.lay_out_in(memory, shape)?.init(memory)
    }

    /// Takes over a process's slot, and finishes or undoes what its last holder left.
    ///
    /// The caller sees to it that this holder is gone, for example with a lease. A synchronous
    /// protocol requires that: the lease whose number is `process`.
    ///
    /// # Errors
    ///
    /// Those of [`Protocol::init`]. [`Error::Refused`] if there is no such process or its lease is
    /// not held, and [`Error::Damaged`] if recovery finds memory overwritten.
    pub fn join<M: Memory + OsServices + Clone + 'static>(
        &self,
        memory: M,
        shape: Shape,
        process: usize,
    ) -> Result<Box<dyn Snapshot>> {
        Ok(Box::new(self.handle(memory, shape, process)?))
    }

    /// [`Protocol::join`] for a segment on this machine. It is compiled once, in this crate.
    ///
    /// # Errors
    ///
    /// Those of [`Protocol::join`].
    pub fn join_mapped(
        &self,
        memory: Mapped,
        shape: Shape,
        process: usize,
    ) -> Result<Box<dyn Snapshot + Send>> {
        Ok(Box::new(self.handle(memory, shape, process)?))
    }

    /// [`Protocol::join`] for a segment on another host.
    #[doc(hidden)]
    pub fn join_remote(
        &self,
        memory: Remote,
        shape: Shape,
        process: usize,
    ) -> Result<Box<dyn Snapshot + Send>> {
        self.check_remote()?;
        Ok(Box::new(self.handle(memory, shape, process)?))
    }

    /// Refuses a protocol that cannot run across hosts.
    #[doc(hidden)]
    pub fn check_remote(&self) -> Result<()> {
        if self.facts().model == Model::Synchronous {
            return refuse(format!(
                "{self} is synchronous, so one slow or lost host would stop all others: across \
                 hosts, use stamped or another asynchronous protocol"
            ));
        }
        Ok(())
    }

    /// What a transformation runs over.
    fn base(&self) -> Result<Self> {
        match &self.base {
            Some(base) => Ok((**base).clone()),
            None => self.facts().base.unwrap_or_default().parse(),
        }
    }

    fn handle<M>(
        &self,
        memory: M,
        shape: Shape,
        process: usize,
    ) -> Result<Handle<M, AnyAlgorithm<M>>>
    where
        M: Memory + OsServices + Clone,
    {
        let algorithm = self.lay_out_in(&memory, shape)?;
        Handle::join(algorithm, Port { memory, process }, shape, self.facts())
    }

    fn lay_out_in<M: Memory + OsServices + Clone>(
        &self,
        memory: &M,
        shape: Shape,
    ) -> Result<AnyAlgorithm<M>> {
        let (algorithm, needed) = self.lay_out(shape)?;
        let size = memory.size();
        if size < needed {
            return refuse(format!(
                "{self} needs {needed} bytes for {shape}, and was given {size}"
            ));
        }
        Ok(algorithm)
    }

    fn lay_out<M: Memory + OsServices + Clone>(
        &self,
        shape: Shape,
    ) -> Result<(AnyAlgorithm<M>, u64)> {
        shape.check()?;
        if self.facts().writers == Role::Single && shape.processes < shape.components {
            return refuse(format!(
                "{self} has a single writer for each component, so it cannot have {shape}: give \
                 it at least as many processes as components"
            ));
        }
        let mut space = Space::default();
        let algorithm = self.place(&mut space, shape)?;
        match space.size() {
            Some(size) => Ok((algorithm, size)),
            None => refuse(format!(
                "{self} cannot fit {shape} in memory: choose a smaller shape or another protocol"
            )),
        }
    }

    /// Places the shared variables: for a transformation, first those of its base.
    fn place<M: Memory + OsServices + Clone>(
        &self,
        space: &mut Space,
        shape: Shape,
    ) -> Result<AnyAlgorithm<M>> {
        let params =
            Params { name: self.to_string(), parameter: self.parameter, clock: self.clock };
        let place_base = |space: &mut Space, shape| self.base()?.place(space, shape);
        self.entry.lay_out(space, shape, &params, &place_base)
    }
}

impl FromStr for Protocol {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        const DEEPEST: usize = 4;
        if text.split('/').count() > DEEPEST {
            return refuse(format!("a protocol's name has at most {DEEPEST} parts"));
        }
        let (name, base) = text.split_once('/').map_or((text, None), |(n, base)| (n, Some(base)));
        let (name, parameter) = name.split_once(':').map_or((name, None), |(n, p)| (n, Some(p)));
        let Some(mut protocol) = Self::all().find(|protocol| protocol.facts().name == name) else {
            let names: Vec<_> = Self::all().map(|protocol| protocol.facts().name).collect();
            return refuse(format!(
                "there is no protocol {name:?}: choose from {}",
                names.join(", ")
            ));
        };
        if let Some(parameter) = parameter {
            let Some(letter) = protocol.facts().parameter else {
                return refuse(format!("{name} takes no parameter"));
            };
            let Ok(number @ 1..) = parameter.parse() else {
                return refuse(format!(
                    "{name}'s {letter} is a whole number from 1 up, not {parameter:?}"
                ));
            };
            protocol.parameter = Some(number);
        }
        if let Some(base) = base {
            let base: Self = base.parse()?;
            let Facts { model, scanners, progress, .. } = *base.facts();
            if protocol.facts().base.is_none() {
                return refuse(format!("{name} is not a transformation, so it takes no base"));
            }
            if (model, scanners, progress) != (Model::Asynchronous, Role::Multi, Progress::WaitFree)
            {
                return refuse(format!(
                    "{name} needs a base that is asynchronous, wait-free and has many scanners, \
                     which {base} is not"
                ));
            }
            protocol.base = Some(Box::new(base));
        }
        Ok(protocol)
    }
}

/// The name, which parses back to the same protocol.
impl fmt::Display for Protocol {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.base, self.parameter) {
            (Some(base), _) => f.pad(&format!("{}/{base}", self.facts().name)),
            (None, Some(parameter)) => f.pad(&format!("{}:{parameter}", self.facts().name)),
            (None, None) => f.pad(self.facts().name),
        }
    }
}
