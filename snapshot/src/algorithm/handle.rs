//! What stands between a caller and any algorithm: the checks, and recovery after a failure.

use shm_registers::registers::Port;

use super::facts::{Facts, Role};
use super::traits::Algorithm;
use crate::error::refuse;
use crate::{Result, Shape, Snapshot};

pub(crate) struct Handle<M, A> {
    algorithm: A,
    me: Port<M>,
    shape: Shape,
    facts: &'static Facts,
    /// An operation that fails half-way leaves what a kill would, and needs the same recovery.
    recovered: bool,
}

impl<M, A: Algorithm<M>> Handle<M, A> {
    pub(crate) fn join(
        algorithm: A,
        me: Port<M>,
        shape: Shape,
        facts: &'static Facts,
    ) -> Result<Self> {
        if me.process >= shape.processes {
            let process = me.process;
            let last = shape.processes - 1;
            return refuse(format!("there is no process {process}: they count from 0 to {last}"));
        }
        let mut handle = Self { algorithm, me, shape, facts, recovered: false };
        handle.run(|_, _| Ok(()))?;
        Ok(handle)
    }

    fn run(&mut self, operation: impl FnOnce(&mut A, &Port<M>) -> Result<()>) -> Result<()> {
        if !self.recovered {
            self.algorithm.recover(&self.me)?;
        }
        self.recovered = false;
        operation(&mut self.algorithm, &self.me)?;
        self.recovered = true;
        Ok(())
    }
}

impl<M, A: Algorithm<M>> Snapshot for Handle<M, A> {
    fn update(&mut self, component: usize, value: &[u8]) -> Result<()> {
        let name = self.facts.name;
        let process = self.me.process;
        let Shape { components, value_bytes, .. } = self.shape;
        if component >= components {
            let last = components - 1;
            return refuse(format!(
                "there is no component {component}: they count from 0 to {last}"
            ));
        }
        if self.facts.writers == Role::Single && component != process {
            return refuse(format!(
                "{name} has a single writer for each component: only process {component} may \
                 update component {component}, and this is process {process}"
            ));
        }
        if value.len() > value_bytes {
            let len = value.len();
            return refuse(format!("a value of {len} bytes is over the limit of {value_bytes}"));
        }
        self.run(|algorithm, me| algorithm.update(me, component, value))
    }

    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()> {
        let name = self.facts.name;
        let process = self.me.process;
        let last = self.shape.processes - 1;
        if self.facts.scanners == Role::Single && process != last {
            return refuse(format!(
                "{name} has a single scanner: only process {last} may scan, and this is process \
                 {process}"
            ));
        }
        if view.len() != self.shape.components {
            let len = view.len();
            let components = self.shape.components;
            return refuse(format!("the view has {len} entries, for {components} components"));
        }
        self.run(|algorithm, me| algorithm.scan(me, view))
    }
}
