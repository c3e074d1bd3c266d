//! The scans of Do Ba's figures 2 and 5 with their mistakes, one at a time. They run on the
//! registers of the shipped protocols, beside the shipped updates.

use std::time::Duration;

use shm_registers::OsServices;
use shm_registers::registers::{Link, Linked, Port, Space, Wide, Words, bits_for};
use snapshot::{Protocol, Result, Shape, Snapshot};
use verify::explore::{Probe, Subject};

#[derive(Clone, Copy, PartialEq)]
pub enum Variant {
    /// No mistake: figure 2 as the first release has it, in the processes of even number.
    Figure2OfFirstRelease,
    Figure2Line11OutsideIf,
    Figure2ReusedNumbers,
    /// No mistake.
    Figure5,
    Figure5Line14OverwritesP,
    Figure5Line16TestsS,
    Figure5Lines18To22InsideLoop,
    Figure5Line20StoresOldToggle,
}

use Variant::*;

impl Variant {
    fn is_figure_2(self) -> bool {
        matches!(self, Figure2OfFirstRelease | Figure2Line11OutsideIf | Figure2ReusedNumbers)
    }

    pub fn shipped(self) -> Protocol {
        let name = if self.is_figure_2() { "doba-obstruction-free" } else { "doba-multi-scanner" };
        name.parse().unwrap()
    }
}

impl Subject for Variant {
    fn footprint(&self, shape: Shape) -> Result<u64> {
        self.shipped().footprint(shape)
    }

    fn join(&self, memory: Probe, shape: Shape, process: usize) -> Result<Box<dyn Snapshot>> {
        let shipped = self.shipped().join(memory.clone(), shape, process)?;
        if *self == Figure2OfFirstRelease && process % 2 == 1 {
            return Ok(shipped);
        }
        let me = Port { memory, process };
        Ok(Box::new(WithOtherScan { shipped, variant: *self, me, shape }))
    }
}

struct WithOtherScan {
    shipped: Box<dyn Snapshot>,
    variant: Variant,
    me: Port<Probe>,
    shape: Shape,
}

impl Snapshot for WithOtherScan {
    fn update(&mut self, component: usize, value: &[u8]) -> Result<()> {
        self.shipped.update(component, value)
    }

    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()> {
        if self.variant.is_figure_2() {
            Figure2Registers::lay_out(self.shape).scan(&self.me, self.variant, view)
        } else {
            Figure5Registers::lay_out(self.shape).scan(&self.me, self.variant, view)
        }
    }
}

/// The least number that no entry of `C` has.
fn unused_number(m: usize, number_in_c: impl Fn(usize) -> Result<u64>) -> Result<u64> {
    let taken = (0..m).map(number_in_c).collect::<Result<Vec<_>>>()?;
    Ok((0..).find(|number| !taken.contains(number)).unwrap())
}

fn read_all(me: &Port<Probe>, registers: &Wide, view: &mut [Vec<u8>]) -> Result<()> {
    for (i, value) in view.iter_mut().enumerate() {
        registers.read(me, i, value)?;
    }
    Ok(())
}

struct Figure2Registers {
    c: Words,
    x: Words,
    s: Words,
    counter: Words,
    sleep_word: Words,
    a: Wide,
    b: Wide,
}

impl Figure2Registers {
    fn lay_out(Shape { processes: n, components: m, value_bytes }: Shape) -> Self {
        let space = &mut Space::default();
        Self {
            c: Words::new(space, m),
            x: Words::new(space, 1),
            s: Words::new(space, 1),
            counter: Words::new(space, 1),
            sleep_word: Words::new(space, 1),
            a: Wide::new(space, m, value_bytes, n),
            b: Wide::new(space, m, value_bytes, n),
        }
    }

    fn scan(&self, me: &Port<Probe>, variant: Variant, view: &mut [Vec<u8>]) -> Result<()> {
        const NAMES: u64 = Shape::MOST_PROCESSES as u64;
        let p = me.process as u64;
        loop {
            self.x.write(me, 0, NAMES + p)?;
            let s = match variant {
                Figure2ReusedNumbers => unused_number(view.len(), |i| Ok(self.c.read(me, i)?))?,
                _ => self.counter.increment(me, 0)?,
            };
            self.s.write(me, 0, s * NAMES + p)?;
            read_all(me, &self.a, view)?;
            let is_undisturbed = self.x.read(me, 0)? % NAMES == p;
            if is_undisturbed {
                self.x.write(me, 0, p)?;
                for (i, value) in view.iter_mut().enumerate() {
                    if self.c.read(me, i)? == s {
                        self.b.read(me, i, value)?;
                    }
                }
            } else {
                view.fill(Vec::new());
            }
            let reaches_line_11 = is_undisturbed || variant == Figure2Line11OutsideIf;
            if reaches_line_11 && self.s.read(me, 0)? % NAMES == p {
                return Ok(());
            }
            me.memory.sleep(self.sleep_word.offset(0)?, 0, Duration::ZERO)?;
        }
    }
}

struct Figure5Registers {
    /// From the lowest bit: the toggle, two bits of phase, `seq` and `proc`.
    x: Linked,
    a: Wide,
    b: Wide,
    c: Linked,
    a_p: Wide,
    ss: Wide,
    seq_bits: u32,
}

impl Figure5Registers {
    fn lay_out(Shape { processes: n, components: m, value_bytes }: Shape) -> Self {
        let space = &mut Space::default();
        let seq_bits = bits_for(m);
        let view_bytes = m * (HEADER + value_bytes);
        let x = Linked::new(space, 1, 3 + seq_bits + bits_for(n - 1));
        let a = Wide::new(space, m, value_bytes, n);
        let b = Wide::new(space, m, value_bytes, n);
        let _last_components = Words::new(space, n);
        let c = Linked::new(space, m, 1 + seq_bits);
        let a_p = Wide::compact(space, n, view_bytes, n);
        let ss = Wide::compact(space, 1, HEADER + view_bytes, n);
        Self { x, a, b, c, a_p, ss, seq_bits }
    }

    fn scan(&self, me: &Port<Probe>, variant: Variant, view: &mut [Vec<u8>]) -> Result<()> {
        let mut p = me.process;
        self.push(me, variant, &mut p, view)?;
        self.push(me, variant, &mut p, view)?;
        let mut ss = Vec::new();
        self.ss.read(me, 0, &mut ss)?;
        decode(ss.get(HEADER..).unwrap_or_default(), view);
        Ok(())
    }

    fn link_in_phase(&self, me: &Port<Probe>, phase: u64) -> Result<Option<Link>> {
        let x = self.x.load_linked(me, 0)?;
        Ok((x.value >> 1 & 3 == phase).then_some(x))
    }

    fn push(
        &self,
        me: &Port<Probe>,
        variant: Variant,
        p: &mut usize,
        view: &mut [Vec<u8>],
    ) -> Result<()> {
        let proc_shift = 3 + self.seq_bits;
        let mut s = 0;
        if let Some(x) = self.link_in_phase(me, 0)? {
            s = unused_number(view.len(), |i| Ok(self.c.load_linked(me, i)?.value >> 1))?;
            self.x.store_conditional(me, 0, x, s << 3 | 1 << 1 | x.value & 1)?;
        }
        if let Some(x) = self.link_in_phase(me, 1)? {
            read_all(me, &self.a, view)?;
            self.a_p.write(me, *p, &encode(view))?;
            let in_next_phase = x.value + (1 << 1);
            self.x.store_conditional(me, 0, x, (*p as u64) << proc_shift | in_next_phase)?;
        }
        let Some(x) = self.link_in_phase(me, 2)? else { return Ok(()) };
        let toggle = x.value & 1;
        let proc = (x.value >> proc_shift) as usize;
        if variant == Figure5Line14OverwritesP {
            *p = proc;
        }
        if variant != Figure5Line16TestsS {
            s = (x.value >> 3) % (1 << self.seq_bits);
        }
        let mut bytes = Vec::new();
        self.a_p.read(me, proc, &mut bytes)?;
        decode(&bytes, view);
        for (i, value) in view.iter_mut().enumerate() {
            if self.c.load_linked(me, i)?.value == s << 1 | 1 {
                self.b.read(me, i, value)?;
            }
        }
        // Inside the loop, the first pass would publish one component and end the phase.
        let compiled = if variant == Figure5Lines18To22InsideLoop { &view[..1] } else { &*view };
        let version = self.ss.read(me, 0, &mut bytes)?;
        // As in the shipped protocol, `SS` holds the complement of the figure's toggle.
        let stored_toggle = u64::from(bytes.first().copied().unwrap_or(0));
        if stored_toggle == toggle && self.x.validate(me, 0, x)? {
            let new_toggle =
                if variant == Figure5Line20StoresOldToggle { toggle } else { toggle ^ 1 };
            self.ss.store_conditional(me, 0, version, &record(new_toggle, &encode(compiled)))?;
        }
        let in_first_phase = x.value - (2 << 1);
        self.x.store_conditional(me, 0, x, in_first_phase ^ 1)?;
        Ok(())
    }
}

/// Of a record: its tag and its length.
const HEADER: usize = 16;

fn record(tag: u64, bytes: &[u8]) -> Vec<u8> {
    [&tag.to_le_bytes()[..], &(bytes.len() as u64).to_le_bytes(), bytes].concat()
}

fn encode(view: &[Vec<u8>]) -> Vec<u8> {
    view.iter().flat_map(|value| record(0, value)).collect()
}

fn decode(mut records: &[u8], view: &mut [Vec<u8>]) {
    view.fill(Vec::new());
    for value in view {
        let Some((header, rest)) = records.split_first_chunk::<HEADER>() else { return };
        let len = u64::from_le_bytes(*header.last_chunk().unwrap()) as usize;
        *value = rest[..len].to_vec();
        records = &rest[len..];
    }
}
