//! Lattice agreement and time stamps, under random schedules with kills.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;

use shm_registers::Fault;
use shm_registers::registers::{Port, Space};
use snapshot::{Agreement, Error, Protocol, Result, Timestamps};
use verify::sim::{RandomSchedule, Sim, SimMemory};

/// Runs processes that never end, restarting the killed, until there are enough `results`.
fn run<T: 'static>(
    mut sim: Sim,
    (seed, processes, enough): (u64, usize, usize),
    body: impl Fn(Port<SimMemory>, &RefCell<Vec<T>>) -> Result<()> + 'static,
) -> Vec<T> {
    let body = Rc::new(body);
    let results = Rc::new(RefCell::new(Vec::new()));
    let spawn = |sim: &mut Sim, process| {
        let body = body.clone();
        let results = results.clone();
        sim.spawn(move |memory| {
            let end = body(Port { memory, process }, &results);
            assert_eq!(end, Err(Error::Memory(Fault::CutOff)));
        })
    };
    let mut pids: Vec<_> = (0..processes).map(|process| spawn(&mut sim, process)).collect();
    let mut schedule = RandomSchedule::new(seed);
    while results.borrow().len() < enough {
        let (process, steps) = schedule.next_turn(processes);
        sim.run(pids[process], 4 * steps);
        if schedule.once_in(200) {
            sim.kill(pids[process]);
            pids[process] = spawn(&mut sim, process);
        }
    }
    results.take()
}

/// The lattice is that of sets of processes. An input is a process and the round that it is for.
#[test]
fn the_outputs_of_a_round_form_a_chain_and_hold_only_its_inputs() {
    let mut partial_outputs = 0;
    for (seed, n) in (0..240).zip([1, 2, 3, 5, 8, 9].into_iter().cycle()) {
        let space = &mut Space::default();
        let agreement = Agreement::new(space, n, 2);
        let outputs = run(Sim::new(space.size().unwrap()), (seed, n, 30), move |me, outputs| {
            loop {
                let round = agreement.round(&me)?;
                let mut inputs = Vec::new();
                let join = |input: &[u8]| {
                    inputs.push(input.to_vec());
                    Ok(())
                };
                let is_valid =
                    agreement.propose(&me, round, &[me.process as u8, round as u8], join)?;
                if is_valid {
                    assert!(inputs.iter().all(|input| input[1] == round as u8));
                    let set = inputs.iter().fold(0u32, |set, input| set | 1 << input[0]);
                    assert!(set >> me.process & 1 == 1, "an output lacks its own input");
                    outputs.borrow_mut().push((round, set));
                    if outputs.borrow().len().is_multiple_of(4) {
                        agreement.end_round(&me, round)?;
                    }
                }
            }
        });
        let mut rounds = BTreeMap::<_, Vec<_>>::new();
        for (round, set) in outputs {
            rounds.entry(round).or_default().push(set);
        }
        for sets in rounds.values_mut() {
            sets.sort_unstable();
            assert!(sets.windows(2).all(|pair| pair[0] & !pair[1] == 0), "seed {seed}: {sets:?}");
            partial_outputs += usize::from(sets.first() != sets.last());
        }
    }
    assert!(partial_outputs > 100, "{partial_outputs}");
}

/// Process 0 proposes while processes from earlier rounds wake up. Each of those is given by its
/// number, the accesses that it made in its own round, and those that process 0 makes before it
/// wakes. Afterwards the last process proposes, and must find process 0.
fn propose_among_latecomers(n: usize, latecomers: &[(usize, u64, u64)]) {
    let space = &mut Space::default();
    let agreement = Agreement::new(space, n, 1);
    let mut sim = Sim::new(space.size().unwrap());
    let last = Port { memory: sim.memory(), process: n - 1 };
    let start = |sim: &mut Sim, process| {
        let round = agreement.round(&last).unwrap();
        sim.spawn(move |memory| {
            agreement
                .propose(&Port { memory, process }, round, &[process as u8], |_| Ok(()))
                .unwrap();
        })
    };
    let mut sleepers = Vec::new();
    for (round, &(process, made, before_waking)) in (1..).zip(latecomers) {
        let pid = start(&mut sim, process);
        sim.run(pid, made);
        agreement.end_round(&last, round).unwrap();
        sleepers.push((pid, before_waking));
    }
    let first = start(&mut sim, 0);
    for (sleeper, before_waking) in sleepers {
        sim.run(first, before_waking);
        sim.run(sleeper, u64::MAX);
    }
    sim.run(first, u64::MAX);
    let mut found = false;
    let join = |input: &[u8]| {
        found |= input == [0];
        Ok(())
    };
    assert!(agreement.propose(&last, agreement.round(&last).unwrap(), &[9], join).unwrap());
    assert!(found, "{latecomers:?}");
}

#[test]
fn a_process_from_an_earlier_round_cannot_keep_a_cell_from_being_filled() {
    for (a, b) in (0..50).flat_map(|a| (0..50).map(move |b| (2 * a, 2 * b))) {
        propose_among_latecomers(3, &[(1, a, b)]);
        propose_among_latecomers(5, &[(2, 0, a + 40), (3, 0, b / 2)]);
    }
}

#[test]
fn a_time_stamp_is_larger_than_all_that_were_returned_before_it_began() {
    let shape = Timestamps::shape(3);
    for (seed, name) in (0..150).zip(["stamped", "afek", "doba-multi-scanner"].iter().cycle()) {
        let protocol: Protocol = name.parse().unwrap();
        let sim = Sim::new(protocol.footprint(shape).unwrap());
        protocol.init(&sim.memory(), shape).unwrap();
        run(sim, (seed, 3, 30), move |me, stamps| {
            let mut clock =
                Timestamps::new(protocol.join(me.memory, shape, me.process)?, shape, me.process);
            loop {
                let earlier = stamps.borrow().iter().copied().max().unwrap_or(1000);
                let stamp = clock.next_above(1000)?;
                assert!(stamp > earlier, "{name}, seed {seed}");
                stamps.borrow_mut().push(stamp);
            }
        });
    }
}
