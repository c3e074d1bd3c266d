//! The registers that an algorithm asks for. Every process makes the same plan.

use crate::Shape;

/// The most bytes that an encoded list, set or map takes.
pub(super) fn list_size(items: usize, item_size: usize) -> usize {
    size_of::<u32>() + items * item_size
}

pub(super) fn value_size(shape: Shape) -> usize {
    list_size(shape.value_bytes, 1)
}

/// RegisterAccess of one size, which share their spare buffers.
pub(super) struct Class {
    pub(super) size: usize,
    pub(super) count: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Register {
    pub(super) class: usize,
    pub(super) index: usize,
}

/// Consecutive registers.
#[derive(Clone, Copy)]
pub(super) struct Array {
    first: Register,
    len: usize,
}

impl Array {
    pub(super) fn len(self) -> usize {
        self.len
    }

    pub(super) fn at(self, index: usize) -> Register {
        assert!(index < self.len, "register {index} of {}", self.len);
        Register { index: self.first.index + index, ..self.first }
    }

    pub(super) fn iter(self) -> impl Iterator<Item = Register> {
        (0..self.len).map(move |index| self.at(index))
    }
}

#[derive(Default)]
pub(crate) struct Plan {
    pub(super) classes: Vec<Class>,
}

impl Plan {
    pub(super) fn array(&mut self, len: usize, size: usize) -> Array {
        let class = self.classes.iter().position(|class| class.size == size).unwrap_or_else(|| {
            self.classes.push(Class { size, count: 0 });
            self.classes.len() - 1
        });
        let first = Register { class, index: self.classes[class].count };
        self.classes[class].count += len;
        Array { first, len }
    }

    pub(super) fn register(&mut self, size: usize) -> Register {
        self.array(1, size).at(0)
    }
}
