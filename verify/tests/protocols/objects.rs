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
    let (body, results) = (Rc::new(body), Rc::new(RefCell::new(Vec::new())));
    let spawn = |sim: &mut Sim, process| {
        let (body, results) = (body.clone(), results.clone());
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
                let (round, mut inputs) = (agreement.round(&me)?, Vec::new());
                let join = |input: &[u8]| {
                    inputs.push(input.to_vec());
                    Ok(())
                };
                if agreement.propose(&me, round, &[me.process as u8, round as u8], join)? {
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
        outputs.into_iter().for_each(|(round, set)| rounds.entry(round).or_default().push(set));
        for sets in rounds.values_mut() {
            sets.sort_unstable();
            assert!(sets.windows(2).all(|pair| pair[0] & !pair[1] == 0), "seed {seed}: {sets:?}");
            partial_outputs += usize::from(sets.first() != sets.last());
        }
    }
    assert!(partial_outputs > 100, "{partial_outputs}");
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
