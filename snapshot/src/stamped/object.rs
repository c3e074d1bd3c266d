//! `stamped` as the papers' object: worker `i` keeps component `i` under one key.

use shm_registers::{LINE, Memory, OsServices, WORD};

use super::heap::block_size;
use super::{Cut, Layout, Writer};
use crate::keyed::{Keyed, Tag};
use crate::{Error, Result, Shape, Snapshot};

/// One process's handle. Process `i` scans from seat `i`.
pub struct Object<M> {
    memory: M,
    layout: Layout,
    shape: Shape,
    process: usize,
    writer: Option<Writer<M>>,
}

impl<M: Memory + OsServices + Clone> Object<M> {
    pub fn footprint(shape: Shape) -> Result<u64> {
        Ok(layout(shape)?.size())
    }

    pub fn init(memory: &M, shape: Shape) -> Result<()> {
        layout(shape)?.init(memory)
    }

    pub fn join(memory: M, shape: Shape, process: usize) -> Result<Self> {
        let layout = layout(shape)?;
        Cut::free_seat(&memory, &layout, process)?;
        let writer =
            (process < shape.components).then(|| Writer::join(memory.clone(), layout, process));
        Ok(Self { writer: writer.transpose()?, memory, layout, shape, process })
    }
}

/// Every version takes the same room, its length and the longest value, so that the heap cannot
/// fragment and one block a seat, and two more, are always enough.
fn layout(shape: Shape) -> Result<Layout> {
    let block = block_size((shape.value_bytes as u64).min(1 << 60) + WORD);
    let heap = block.saturating_mul((shape.processes as u64).saturating_add(2));
    let arena =
        heap.saturating_add(heap / 3 + LINE).max(Layout::least_arena(shape.processes.min(1 << 20)));
    Layout::new(shape.components, shape.processes, arena, LINE)
}

impl<M: Memory + OsServices + Clone> Snapshot for Object<M> {
    fn update(&mut self, component: usize, value: &[u8]) -> Result<()> {
        let process = self.process;
        let most = self.shape.value_bytes;
        let Some(writer) = self.writer.as_mut().filter(|_| component == process) else {
            return Err(Error::Refused(format!(
                "stamped has a single writer for each component: process {process} cannot update \
                 component {component}"
            )));
        };
        if value.len() > most {
            let len = value.len();
            return Err(Error::Refused(format!(
                "a value of {len} bytes is over the limit of {most}"
            )));
        }
        writer.abort();
        let at = writer.reserve(b"", Tag::default(), WORD + most as u64)?;
        self.memory.write(at, &(value.len() as u64).to_le_bytes())?;
        self.memory.write(at + WORD, value)?;
        writer.commit().map(drop)
    }

    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()> {
        let cut = Cut::take(self.memory.clone(), self.layout, self.process)?;
        for (component, value) in view.iter_mut().enumerate() {
            value.clear();
            if let Some(version) = cut.locate(component, b"")? {
                let mut len = [0; WORD as usize];
                self.memory.read(version.at, &mut len)?;
                let len = u64::from_le_bytes(len);
                if len > self.shape.value_bytes as u64 {
                    return Err(Error::Damaged("a value's length is overwritten"));
                }
                value.resize(len as usize, 0);
                self.memory.read(version.at + WORD, value)?;
            }
        }
        Ok(())
    }
}
