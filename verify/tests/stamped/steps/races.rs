//! The narrow races, with a process stopped at each of its accesses while the others go on.

use std::cell::RefCell;
use std::rc::Rc;

use snapshot::Result;
use snapshot::keyed::{Keyed, Tag};
use snapshot::stamped::{Approach, Cut, Layout, Steps, Writer};
use verify::sim::{Pid, Sim};

use super::sabotage::{Flaw, SEATS, Saboteur};
use crate::counting::CountingMemory;

struct World {
    sim: Sim,
    layout: Layout,
    flaw: Option<Flaw>,
}

impl World {
    fn new(flaw: Option<Flaw>) -> Self {
        let layout = Layout::new(2, SEATS, 8 << 10, 128).unwrap();
        let sim = Sim::new(layout.size());
        layout.init(&sim.memory()).unwrap();
        Self { sim, layout, flaw }
    }

    fn saboteur(&self, worker: Option<usize>) -> Option<Rc<Saboteur>> {
        self.flaw.map(|flaw| Rc::new(Saboteur::new(flaw, worker, 2)))
    }

    fn memory(&self, worker: Option<usize>) -> CountingMemory {
        CountingMemory {
            saboteur: self.saboteur(worker),
            ..CountingMemory::plain(self.sim.memory())
        }
    }

    fn spawn(&mut self, worker: Option<usize>, body: impl FnOnce(CountingMemory) + 'static) -> Pid {
        let saboteur = self.saboteur(worker);
        self.sim.spawn(|memory| body(CountingMemory { saboteur, ..CountingMemory::plain(memory) }))
    }

    fn commit(&self, worker: usize, steps: &[u64]) -> Result<()> {
        commit(self.memory(Some(worker)), self.layout, worker, steps)
    }

    fn finish(&mut self, pid: Pid) {
        while self.sim.step(pid) {}
    }

    fn line_is_whole(&self) -> bool {
        Cut::take_line(self.memory(None), self.layout, 3).is_ok_and(|cut| is_one_step(&cut))
    }
}

fn commit(memory: CountingMemory, layout: Layout, worker: usize, steps: &[u64]) -> Result<()> {
    let mut writer = Writer::join(memory, layout, worker)?;
    for &step in steps {
        writer.put(b"key", Tag::default(), &[step as u8])?;
        writer.commit_step(step)?;
    }
    Ok(())
}

fn is_one_step(cut: &Cut<CountingMemory>) -> bool {
    let value = |worker| {
        let versions = cut.versions(worker).ok()?;
        cut.read(versions.iter().find(|version| version.name == b"key")?).ok()
    };
    value(0).is_some() && value(0) == value(1)
}

/// `race(flaw, n)` stops a process after `n` accesses, and says whether the outcome is right. It
/// returns `None` if the process has fewer.
#[track_caller]
fn right_only_without(flaws: &[Flaw], race: impl Fn(Option<Flaw>, u64) -> Option<bool>) {
    let first_wrong = |flaw| (0..).map_while(|accesses| race(flaw, accesses)).position(|ok| !ok);
    assert_eq!(first_wrong(None), None);
    for &flaw in flaws {
        assert!(first_wrong(Some(flaw)).is_some(), "{flaw:?} was not caught");
    }
}

#[test]
fn a_step_that_is_wanted_as_a_worker_lets_it_go_is_kept_or_refused() {
    // A review lets the first go, and the next step's commit the second.
    for step in [3, 5] {
        right_only_without(&[Flaw::NoAnnouncement, Flaw::NoSecondLook], |flaw, accesses| {
            want_as_it_goes(step, flaw, accesses)
        });
    }
}

fn want_as_it_goes(step: u64, flaw: Option<Flaw>, accesses: u64) -> Option<bool> {
    let mut world = World::new(flaw);
    let layout = world.layout;
    // Worker 0 reaches the goal, step 1, and goes on. Worker 1 commits only the wanted step.
    world.commit(0, &[1, 2, 3]).unwrap();
    let leader = world.spawn(Some(0), move |memory| drop(commit(memory, layout, 0, &[4, 5, 6, 7])));
    if !world.sim.run(leader, accesses) {
        return None;
    }
    world.commit(1, &[step]).unwrap();
    let memory = world.memory(None);
    let steps = Steps::new(&memory, &layout);
    let was_refused = steps.approach(step).unwrap() == Approach::LetGo(0);
    world.finish(leader);
    Some(match steps.approach(step).unwrap() {
        Approach::Reached => !was_refused && world.line_is_whole(),
        Approach::LetGo(worker) => worker == 0,
        Approach::Waiting => false,
    })
}

#[test]
fn a_reader_that_stalls_while_it_takes_the_line_still_holds_one() {
    right_only_without(&[Flaw::NoHelpForPendingHold], |flaw, accesses| {
        let mut world = World::new(flaw);
        let layout = world.layout;
        let go_through = |world: &World, steps: std::ops::Range<u64>| {
            for step in steps {
                world.commit(0, &[step]).unwrap();
                world.commit(1, &[step]).unwrap();
            }
        };
        go_through(&world, 1..3);
        let is_right = Rc::new(RefCell::new(false));
        let verdict = is_right.clone();
        let reader = world.spawn(None, move |memory| {
            let cut = Cut::take_line(memory, layout, 1);
            verdict.replace(cut.is_ok_and(|cut| is_one_step(&cut)));
        });
        if !world.sim.run(reader, accesses) {
            return None;
        }
        go_through(&world, 3..7);
        world.finish(reader);
        Some(is_right.take())
    });
}

#[test]
fn a_reader_that_stalls_across_a_rollback_does_not_move_the_line_to_an_undone_step() {
    right_only_without(&[Flaw::RollbackNotCounted], |flaw, accesses| {
        let mut world = World::new(flaw);
        let layout = world.layout;
        world.commit(1, &[1]).unwrap();
        world.commit(0, &[1, 2]).unwrap();
        let reader = world.spawn(None, move |memory| drop(Steps::new(&memory, &layout).line()));
        if !world.sim.run(reader, accesses) {
            return None;
        }
        assert_eq!(Steps::new(&world.memory(None), &layout).roll_back(), Ok(Some(1)));
        world.commit(1, &[2]).unwrap();
        world.finish(reader);
        Some(world.line_is_whole())
    });
}
