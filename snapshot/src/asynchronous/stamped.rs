//! The catalogue's entry for [`crate::stamped`], which has a layout of its own.

use super::prelude::*;
use crate::Snapshot;
use crate::stamped::Object;

pub(crate) struct Stamped<M> {
    shape: Shape,
    joined: Option<Object<M>>,
}

impl<M: Memory + OsServices + Clone> Stamped<M> {
    fn object(&mut self) -> &mut Object<M> {
        self.joined.as_mut().expect("recovery comes before every operation")
    }
}

impl<M: Memory + OsServices + Clone> FromRegisters for Stamped<M> {
    const FACTS: Facts = Facts {
        name: "stamped",
        source: "after Do Ba 2006 and Wei et al. 2021",
        writers: Role::Single,
        update: "O(1), O(n) after a scan",
        scan: "O(m)",
        ..Facts::WAIT_FREE
    };

    fn lay_out(space: &mut Space, shape: Shape, _: &Params) -> Result<Self> {
        let at = space.reserve(1, Object::<M>::footprint(shape)?);
        assert_eq!(at, 0, "a transformation places its base first");
        Ok(Self { shape, joined: None })
    }
}

impl<M: Memory + OsServices + Clone> Algorithm<M> for Stamped<M> {
    /// It uses no wide registers, so these count every access to a word or a range of bytes. A
    /// scan reads each table twice: five words for each of up to `n + 2` versions.
    fn bounds(&self) -> Steps {
        let n = self.shape.processes as u64;
        let m = self.shape.components as u64;
        Steps { update: 30 + 8 * n, scan: 12 + m * (14 + 10 * (n + 2)) }
    }

    fn init(&self, memory: &M) -> Result<()> {
        Object::init(memory, self.shape)
    }

    fn recover(&mut self, me: &Port<M>) -> Result<()> {
        self.joined = None;
        self.joined = Some(Object::join(me.memory.clone(), self.shape, me.process)?);
        Ok(())
    }

    fn update(&mut self, _: &Port<M>, component: usize, value: &[u8]) -> Result<()> {
        self.object().update(component, value)
    }

    fn scan(&mut self, _: &Port<M>, view: &mut [Vec<u8>]) -> Result<()> {
        self.object().scan(view)
    }
}
