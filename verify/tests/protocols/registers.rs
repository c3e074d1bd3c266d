//! The registers, one word access at a time. A register is a snapshot object with one component.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use shm_registers::Fault;
use shm_registers::registers::{Cached, Linked, Port, Regular, Space, Wide};
use snapshot::{Result, Shape, Snapshot};
use verify::explore::Action::{Scan, Update};
use verify::explore::{Budget, Flaw, Grain, Probe, Scenario, Subject};
use verify::history::{Call, Operation};
use verify::sim::{RandomSchedule, Sim, SimMemory};

use crate::conformance::passes;

#[derive(Clone, Copy)]
enum RegisterKind {
    WithSpares,
    /// The least pool that the proof allows.
    Compact,
    /// Two registers that compete for one pool. Only the second is the component.
    Crowded,
    Regular,
}

enum AnyRegister {
    Wide(Wide, usize, Cached),
    Regular(Regular),
}

impl RegisterKind {
    fn lay_out(self, shape: Shape) -> (AnyRegister, u64) {
        let space = &mut Space::default();
        let bytes = shape.value_bytes;
        let n = shape.processes;
        let wide = |wide, index| AnyRegister::Wide(wide, index, Cached::default());
        let register = match self {
            Self::WithSpares => wide(Wide::new(space, 1, bytes, n), 0),
            Self::Compact => wide(Wide::compact(space, 1, bytes, n), 0),
            Self::Crowded => wide(Wide::compact(space, 2, bytes, n), 1),
            Self::Regular => AnyRegister::Regular(Regular::new(space, 1, bytes, n)),
        };
        (register, space.size().unwrap())
    }
}

impl Subject for RegisterKind {
    fn footprint(&self, shape: Shape) -> Result<u64> {
        Ok(self.lay_out(shape).1)
    }

    fn join(&self, memory: Probe, shape: Shape, process: usize) -> Result<Box<dyn Snapshot>> {
        Ok(Box::new(RegisterHandle(self.lay_out(shape).0, Port { memory, process })))
    }
}

struct RegisterHandle(AnyRegister, Port<Probe>);

impl Snapshot for RegisterHandle {
    fn update(&mut self, _: usize, value: &[u8]) -> Result<()> {
        Ok(match &self.0 {
            AnyRegister::Wide(wide, last, _) => (0..=*last).try_for_each(|index| {
                wide.write(&self.1, index, if index == *last { value } else { b"noise" })
            }),
            AnyRegister::Regular(regular) => regular.write(&self.1, 0, value),
        }?)
    }

    fn scan(&mut self, view: &mut [Vec<u8>]) -> Result<()> {
        match &mut self.0 {
            AnyRegister::Wide(wide, index, copy) => {
                view[0] = wide.refresh(&self.1, *index, copy)?.into()
            }
            AnyRegister::Regular(regular) => regular.read(&self.1, 0, &mut view[0])?,
        }
        Ok(())
    }
}

#[test]
fn a_wide_register_is_atomic_under_every_small_schedule() {
    let programs = [vec![Update(0); 4], vec![Scan, Update(0), Scan]];
    for kind in [RegisterKind::WithSpares, RegisterKind::Compact] {
        let scenario = Scenario::new(kind, 1, &programs).at_grain(Grain::Words);
        passes(scenario.explore(Budget { preemptions: 2, kills: 0 }));
        passes(scenario.explore(Budget { preemptions: 1, kills: 1 }));
    }
}

#[test]
fn a_wide_register_stays_whole_and_never_runs_out_of_buffers_under_kills() {
    for kind in [RegisterKind::WithSpares, RegisterKind::Compact, RegisterKind::Crowded] {
        for n in 1..=4 {
            let program = |process| [Update(0), Scan, if process == 0 { Update(0) } else { Scan }];
            let programs: Vec<_> = (0..n).map(|process| program(process).repeat(8)).collect();
            let scenario = Scenario::new(kind, 1, &programs).at_grain(Grain::Words);
            assert!(passes(scenario.sample(0..600, 8)).killed_operations > 600);
        }
    }
}

#[test]
fn a_regular_register_goes_from_new_to_old_but_only_during_the_write() {
    let scenario = Scenario::new(RegisterKind::Regular, 1, &[vec![Update(0); 3], vec![Scan; 6]]);
    let scenario = scenario.at_grain(Grain::Words);
    let mut inversions = 0;
    for failure in (0..2000).filter_map(|seed| scenario.seeded(seed, 0).err()) {
        let Flaw::NotLinearizable(violation) = &failure.flaw else { panic!("{failure}") };
        let shown = violation.operations();
        let (updates, scans): (Vec<_>, Vec<_>) =
            shown.iter().partition(|op| matches!(op.call, Call::Update { .. }));
        let newest = updates.last().unwrap_or_else(|| panic!("{failure}"));
        let overlaps = |scan: &&_| overlap(scan, newest);
        assert!(scans.len() == 2 && scans.iter().all(overlaps), "{failure}");
        inversions += 1;
    }
    assert!(inversions > 10, "{inversions}");
}

fn overlap(a: &Operation, b: &Operation) -> bool {
    a.start < b.deadline() && b.start < a.deadline()
}

fn ports(sim: &Sim) -> [Port<SimMemory>; 2] {
    [0, 1].map(|process| Port { memory: sim.memory(), process })
}

#[test]
fn a_link_breaks_when_the_value_changes_and_changes_back() -> Result<(), Fault> {
    let space = &mut Space::default();
    let word = Linked::new(space, 1, 4);
    let wide = Wide::compact(space, 1, 8, 2);
    let [me, other] = &ports(&Sim::new(space.size().unwrap()));
    wide.write(other, 0, b"a")?;
    let word_link = word.load_linked(me, 0)?;
    let wide_link = wide.read(me, 0, &mut Vec::new())?;
    assert!(word.validate(me, 0, word_link)? && wide.version(me, 0)? == wide_link);
    // Long enough for every buffer, and every 4-bit value, to come round again.
    for _ in 0..64 {
        assert!(word.store_conditional(other, 0, word.load_linked(other, 0)?, 15)?);
        word.write(other, 0, 0)?;
        wide.write(other, 0, b"a")?;
        assert!(!word.validate(me, 0, word_link)? && !word.store_conditional(me, 0, word_link, 1)?);
        assert!(!wide.store_conditional(me, 0, wide_link, b"b")?);
    }
    assert_eq!(word.load_linked(me, 0)?.value, 0);
    Ok(())
}

#[test]
fn of_all_who_link_to_one_wide_value_at_most_one_replaces_it() {
    for seed in 0..300 {
        let space = &mut Space::default();
        let counter = Wide::compact(space, 1, 100, 3);
        let mut sim = Sim::new(space.size().unwrap());
        let replaced = Rc::new(RefCell::new(HashSet::new()));
        let spawn = |sim: &mut Sim, process| {
            let replaced = replaced.clone();
            let count = move |me: Port<SimMemory>| -> Result<(), Fault> {
                let mut value = Vec::new();
                loop {
                    let link = counter.read(&me, 0, &mut value)?;
                    let len = value.len();
                    assert_eq!(value, vec![len as u8; len]);
                    let next = vec![len as u8 + 1; len + 1];
                    let stored = counter.store_conditional(&me, 0, link, &next)?;
                    if stored {
                        assert!(replaced.borrow_mut().insert(len), "seed {seed}");
                    }
                }
            };
            sim.spawn(move |memory| assert_eq!(count(Port { memory, process }), Err(Fault::CutOff)))
        };
        let mut pids = [0, 1, 2].map(|it| spawn(&mut sim, it));
        let mut schedule = RandomSchedule::new(seed);
        while replaced.borrow().len() < 20 {
            let (process, steps) = schedule.next_turn(3);
            sim.run(pids[process], steps);
            if schedule.once_in(30) {
                sim.kill(pids[process]);
                pids[process] = spawn(&mut sim, process);
            }
        }
    }
}
