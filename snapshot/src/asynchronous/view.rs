//! Views in which each value has a tag that grows with every update of its component. They form a
//! lattice: the join takes the higher tag in each component.

use super::prelude::*;

pub(crate) struct View(Vec<(u64, Vec<u8>)>);

impl View {
    /// The least view.
    pub(crate) fn new(components: usize) -> Self {
        Self(vec![(0, Vec::new()); components])
    }

    /// The room for an encoded view.
    pub(crate) fn room(shape: Shape) -> usize {
        record::room(shape.components, shape.value_bytes)
    }

    /// The shape of a base in which each process has a component that holds an encoded view.
    pub(crate) fn one_for_each_process(shape: Shape) -> Shape {
        Shape { components: shape.processes, value_bytes: Self::room(shape), ..shape }
    }

    pub(crate) fn clear(&mut self) {
        for component in 0..self.0.len() {
            self.set(component, 0, &[]);
        }
    }

    pub(crate) fn tag(&self, component: usize) -> u64 {
        self.0[component].0
    }

    pub(crate) fn set(&mut self, component: usize, tag: u64, value: &[u8]) {
        self.0[component].0 = tag;
        value.clone_into(&mut self.0[component].1);
    }

    /// Gives a component a new value, under its next tag.
    pub(crate) fn advance(&mut self, component: usize, value: &[u8]) {
        self.set(component, self.tag(component).wrapping_add(1), value);
    }

    /// Joins an encoded view into this one. Between equal tags, this one's value stays.
    pub(crate) fn join(&mut self, mut encoded: &[u8]) -> Result<()> {
        for component in 0..self.0.len() {
            let (tag, value) = record::take(&mut encoded)?;
            if tag > self.tag(component) {
                self.set(component, tag, value);
            }
        }
        Ok(())
    }

    /// Becomes the join of some encoded views.
    pub(crate) fn join_of(&mut self, views: &[Vec<u8>]) -> Result<()> {
        self.clear();
        views.iter().try_for_each(|view| self.join(view))
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let room = self.0.iter().map(|(_, value)| record::room(1, value.len())).sum();
        let mut encoded = Vec::with_capacity(room);
        for (tag, value) in &self.0 {
            record::push(&mut encoded, *tag, value);
        }
        encoded
    }

    pub(crate) fn copy_to(&self, values: &mut [Vec<u8>]) {
        for (to, (_, value)) in values.iter_mut().zip(&self.0) {
            to.clone_from(value);
        }
    }
}

/// One single-writer register for each component, holding an encoded view.
pub(super) struct ViewRegisters {
    registers: Wide,
    copies: Vec<Cached>,
}

impl ViewRegisters {
    pub(super) fn new(space: &mut Space, shape: Shape) -> Self {
        let Shape { processes: n, components: m, .. } = shape;
        let registers = Wide::compact(space, m, View::room(shape), n);
        Self { registers, copies: vec![Cached::default(); m] }
    }

    /// The steps of a collect.
    pub(super) fn count(&self) -> u64 {
        self.copies.len() as u64
    }

    /// Reads every register, and makes `view` their join.
    pub(super) fn collect(&mut self, me: &Port<impl Memory>, view: &mut View) -> Result<()> {
        view.clear();
        for (index, copy) in self.copies.iter_mut().enumerate() {
            view.join(self.registers.refresh(me, index, copy)?)?;
        }
        Ok(())
    }

    pub(super) fn write_own(&self, me: &Port<impl Memory>, view: &View) -> Result<()> {
        Ok(self.registers.write(me, me.process, &view.encode())?)
    }
}
