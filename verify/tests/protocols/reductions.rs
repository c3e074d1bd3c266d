//! The two reductions of the survey's section 4: lattice agreement from a snapshot, and back.

use std::cell::RefCell;
use std::collections::BTreeSet;
use std::rc::Rc;

use shm_registers::Fault;
use shm_registers::registers::Space;
use snapshot::catalogue::{Progress, Steps};
use snapshot::{
    Agreement, AgreementFromSnapshot, Error, OneShot, Protocol, Result, Shape, Snapshot,
};
use verify::explore::Action::{Scan, Update};
use verify::explore::{Budget, Flaw, Grain, Move, Omission, Probe, Scenario, Subject};
use verify::sim::{RandomSchedule, Sim, SimMemory};

use crate::conformance::passes;
use crate::misuse::assert_refused;

/// An element of the lattice of sets. Each input is a process and the number of its life.
type Inputs = BTreeSet<Vec<u8>>;

fn propose(
    protocol: &Protocol,
    memory: SimMemory,
    shape: Shape,
    process: usize,
    input: &[u8],
) -> Result<Inputs> {
    let object = protocol.join(memory, shape, process)?;
    let mut output = Inputs::new();
    AgreementFromSnapshot::new(object, shape, process).propose(input, |input| {
        output.insert(input.to_vec());
        Ok(())
    })?;
    Ok(output)
}

/// Four processes propose. Some are killed, and their successors come with other inputs.
fn outputs_under_kills(protocol: &Protocol, seed: u64) -> Vec<Inputs> {
    let shape = AgreementFromSnapshot::shape(4, 2);
    let mut sim = Sim::new(protocol.footprint(shape).unwrap());
    protocol.init(&sim.memory(), shape).unwrap();
    let outputs = Rc::new(RefCell::new(Vec::new()));
    let spawn = |sim: &mut Sim, process: usize, life: u8| {
        let protocol = protocol.clone();
        let outputs = outputs.clone();
        sim.spawn(move |memory| {
            match propose(&protocol, memory, shape, process, &[process as u8, life]) {
                Ok(output) => {
                    let own =
                        output.iter().filter(|input| input[0] == process as u8 && input[1] <= life);
                    assert_eq!(own.count(), 1, "seed {seed}: {output:?}");
                    outputs.borrow_mut().push(output);
                }
                Err(error) => assert_eq!(error, Error::Memory(Fault::CutOff)),
            }
        })
    };
    let mut pids = [0, 1, 2, 3].map(|process| spawn(&mut sim, process, 0));
    let mut schedule = RandomSchedule::new(seed);
    let mut kills = 0;
    while pids.iter().any(|&pid| sim.is_running(pid)) {
        let (process, steps) = schedule.next_turn(pids.len());
        sim.run(pids[process], 16 * steps);
        if kills < 4 && schedule.once_in(6) {
            kills += 1;
            sim.kill(pids[process]);
            pids[process] = spawn(&mut sim, process, kills);
        }
    }
    outputs.take()
}

#[test]
fn outputs_from_a_snapshot_form_a_chain_even_if_successors_bring_other_inputs() {
    let mut unequal_outputs = 0;
    for name in ["stamped", "afek", "doba-multi-scanner", "attiya-rachman"] {
        for seed in 0..200 {
            let mut outputs = outputs_under_kills(&name.parse().unwrap(), seed);
            outputs.sort_by_key(Inputs::len);
            assert!(outputs.len() >= 4);
            assert!(outputs.is_sorted_by(Inputs::is_subset), "{name}, seed {seed}: {outputs:?}");
            unequal_outputs += usize::from(outputs.first() != outputs.last());
        }
    }
    assert!(unequal_outputs > 100, "{unequal_outputs}");
}

#[test]
fn an_input_may_be_empty_but_not_too_long() {
    let protocol: Protocol = "afek".parse().unwrap();
    let shape = AgreementFromSnapshot::shape(2, 1);
    let sim = Sim::new(protocol.footprint(shape).unwrap());
    let propose = |process, input: &[u8]| propose(&protocol, sim.memory(), shape, process, input);
    assert_refused(propose(0, b"ab"), "over the limit");
    assert_eq!(propose(0, b""), Ok(Inputs::from([vec![]])));
    assert_eq!(propose(1, b"b"), Ok(Inputs::from([vec![], b"b".to_vec()])));
}

/// The last process of its scenarios has no program, and so is free for the closing scan.
struct OneShotSubject;

impl Subject for OneShotSubject {
    fn footprint(&self, shape: Shape) -> Result<u64> {
        OneShot::<Probe>::footprint(shape)
    }

    fn join(&self, memory: Probe, shape: Shape, process: usize) -> Result<Box<dyn Snapshot>> {
        Ok(Box::new(OneShot::join(memory, shape, process)?))
    }

    fn promise(&self, shape: Shape) -> Option<(Steps, Progress)> {
        let proposal = Agreement::new(&mut Space::default(), shape.processes, 0).most_steps();
        let steps = 1 + shape.components as u64 + proposal;
        Some((Steps { update: steps, scan: steps }, Progress::WaitFree))
    }
}

fn one_shot(writers: usize, scanners: usize) -> Scenario {
    let mut programs: Vec<_> = (0..writers).map(|process| vec![Update(process)]).collect();
    programs.resize(writers + scanners, vec![Scan]);
    programs.push(Vec::new());
    Scenario::new(OneShotSubject, writers, &programs)
}

#[test]
fn a_one_shot_snapshot_is_linearizable_and_bounded() {
    passes(one_shot(2, 1).explore(Budget { preemptions: 2, kills: 0 }));
    let coverage = passes(one_shot(2, 1).explore(Budget { preemptions: 1, kills: 1 }));
    assert!(coverage.killed_operations > 0);
    for (writers, scanners) in [(2, 2), (3, 3), (5, 3)] {
        passes(one_shot(writers, scanners).sample(0..400, 3));
        passes(one_shot(writers, scanners).at_grain(Grain::Words).sample(0..50, 3));
    }
}

/// The scan reads component 0 too early and component 1 after its write, and then runs alone.
#[test]
fn a_one_shot_snapshot_surfaces_a_killed_update_late_unless_a_successor_scans() {
    let moves = Move::parse_all("2×2 0×1 kill-0 0×99 1×1 2×99").unwrap();
    passes(one_shot(2, 1).replay(moves.clone()));
    let failure = one_shot(2, 1).without(Omission::RecoveryWritesOf(0)).replay(moves).unwrap_err();
    assert!(matches!(failure.flaw, Flaw::NotLinearizable(_)), "{failure}");
}

#[test]
fn a_one_shot_snapshot_refuses_a_second_operation_and_impossible_shapes() {
    let shape = Shape { processes: 3, components: 2, value_bytes: 4 };
    let footprint = OneShot::<SimMemory>::footprint;
    let sim = Sim::new(footprint(shape).unwrap());
    let join = |process| OneShot::join(sim.memory(), shape, process);
    let mut view = vec![Vec::new(); 2];
    let mut writer = join(0).unwrap();
    assert_refused(writer.update(1, b"b"), "single writer");
    writer.update(0, b"a").unwrap();
    assert_refused(writer.update(0, b"b"), "its one operation");
    join(1).unwrap().scan(&mut view).unwrap();
    assert_refused(join(1).unwrap().update(1, b"b"), "its one operation");
    assert_refused(join(0).unwrap().scan(&mut view), "its one operation");
    join(2).unwrap().scan(&mut view).unwrap();
    assert_eq!(view, [&b"a"[..], b""]);

    assert_refused(join(3), "no process 3");
    assert_refused(OneShot::join(Sim::new(128).memory(), shape, 0), "was given 128");
    assert_refused(footprint(Shape { processes: 1, ..shape }), "as many processes");
    assert_refused(footprint(Shape { value_bytes: usize::MAX, ..shape }), "cannot fit");
}
