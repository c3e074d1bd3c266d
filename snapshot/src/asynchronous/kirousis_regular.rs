//! `kirousis-regular`: Kirousis, Spirakis and Tsigas, section 3.3. One writer for each component,
//! one scanner.
//!
//! This is `kirousis` on buffers that are only regular: during a write, a read may return the new
//! view and the next read the old one. So the scanner remembers its last result, `a`, and joins it
//! in.
//!
//! **Linearization.** As for `kirousis`.
//!
//! **Steps.** An update takes m + 1. A scan takes m, and 1 to save `a`.
//!
//! **A kill** would take `a` with it, so `a` is kept in shared memory. A writer killed inside its
//! write leaves a buffer that flickers for ever, and its successor might read the old view and use
//! the same tag again. So the successor first completes that write.

use shm_registers::registers::Regular;

use super::prelude::*;
use super::view::View;

pub(crate) struct KirousisRegular {
    shape: Shape,
    b: Regular,
    saved_a: Wide,
    a: View,
}

impl FromRegisters for KirousisRegular {
    const FACTS: Facts = Facts {
        name: "kirousis-regular",
        source: "Kirousis, Spirakis and Tsigas, section 3.3",
        writers: Role::Single,
        scanners: Role::Single,
        update: "m+1",
        scan: "m",
        ..Facts::WAIT_FREE
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        Ok(Self {
            shape,
            b: Regular::new(space, shape.components, View::room(shape), shape.processes),
            saved_a: Wide::compact(space, 1, View::room(shape), 1),
            a: View::new(shape.components),
        })
    }
}

impl<M: Memory + Clone> Algorithm<M> for KirousisRegular {
    fn bounds(&self) -> Steps {
        let m = self.shape.components as u64;
        Steps { update: m + 1, scan: m + 1 }
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        if me.process < self.shape.components {
            self.b.settle(me, me.process)?;
        }
        if me.process == self.shape.processes - 1 {
            let mut saved = Vec::new();
            self.saved_a.read(&alone(me), 0, &mut saved)?;
            self.a.join_of(&[saved])?;
        }
        Ok(())
    }

    fn update(&mut self, me: &Port<M>, component: usize, value: &[u8]) -> Result<()> {
        let mut view = View::new(self.shape.components);
        join_buffers(me, &self.b, self.shape, &mut view)?;
        view.advance(component, value);
        Ok(self.b.write(me, component, &view.encode())?)
    }

    fn scan(&mut self, me: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        join_buffers(me, &self.b, self.shape, &mut self.a)?;
        self.saved_a.write(&alone(me), 0, &self.a.encode())?;
        self.a.copy_to(view);
        Ok(())
    }
}

fn join_buffers(me: &Port<impl Memory>, b: &Regular, shape: Shape, view: &mut View) -> Result<()> {
    let mut row = Vec::new();
    for index in 0..shape.components {
        b.read(me, index, &mut row)?;
        view.join(&row)?;
    }
    Ok(())
}

/// Only the scanner uses `saved_a`, which then needs no buffers for anyone else.
fn alone<M: Clone>(me: &Port<M>) -> Port<M> {
    Port { memory: me.memory.clone(), process: 0 }
}
