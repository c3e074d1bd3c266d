//! What single papers promise beyond linearizability, checked on the trace of register operations.

use std::collections::{HashMap, HashSet};

use shm_registers::registers::Access;
use snapshot::Protocol;
use verify::explore::Action::{self, Scan, Update};
use verify::explore::{Move, Run, Scenario, TraceEntry};
use verify::history::{Call, Operation};

use crate::conformance::{passes, programs};

const FIGURES_1_TO_4: [&str; 4] =
    ["doba-basic", "doba-obstruction-free", "doba-announce", "doba-multi-writer"];

fn scenario(name: &str, components: usize, programs: &[Vec<Action>]) -> Scenario {
    Scenario::new(name.parse::<Protocol>().unwrap(), components, programs)
}

/// Each scheduled operation of a run without kills, with the positions of its steps in the trace.
fn steps_by_operation(run: &Run) -> Vec<(&Operation, Vec<usize>)> {
    let mut unclaimed: HashMap<usize, Vec<usize>> = HashMap::new();
    for (position, step) in run.trace.iter().enumerate() {
        unclaimed.entry(step.process).or_default().push(position);
    }
    let before_closing_scan = run.history.iter().zip(&run.steps).take(run.history.len() - 1);
    before_closing_scan
        .map(|(op, &steps)| {
            (op, unclaimed.get_mut(&op.process).unwrap().drain(..steps as usize).collect())
        })
        .collect()
}

fn is_scan(op: &Operation) -> bool {
    matches!(op.call, Call::Scan { .. })
}

/// A scan that an update helps returns that update's value, or one written after it.
#[test]
fn imbs_raynal_gives_a_helped_scan_a_fresh_value() {
    let protocol = "imbs-raynal".parse().unwrap();
    let mut helped = 0;
    for seed in 0..1500 {
        let run = passes(
            scenario("imbs-raynal", 3, &programs(&protocol, 4, 3, 12, seed)).seeded(seed, 0),
        );
        let operations = steps_by_operation(&run);
        // An update raises its sequence number, writes `REG`, scans, and ends with `HELPSNAP`.
        let mut written_at = HashMap::from([(0, None)]);
        let mut helps = Vec::new();
        for (op, steps) in &operations {
            if let Call::Update { component, value } = op.call {
                written_at.insert(value, Some(steps[1]));
                helps.push((*steps.last().unwrap(), component, value));
            }
        }
        for (op, steps) in &operations {
            let Call::Scan { view } = &op.call else { continue };
            let last = *steps.last().unwrap();
            let read =
                |help: &&(usize, _, _)| help.0 < last && run.trace[help.0].at == run.trace[last].at;
            if let Some((_, component, value)) = helps.iter().filter(read).max() {
                assert!(written_at[&view[*component]] >= written_at[value], "seed {seed}");
                helped += 1;
            }
        }
    }
    assert!(helped > 300, "only {helped} scans were helped");
}

/// Schedules that lie too deep for the searches, and that each need one of the repeated collects.
#[test]
fn attiya_rachman_survives_collects_that_straddle_other_operations() {
    let survives = |programs: &[Vec<Action>], schedule: &str| {
        passes(scenario("attiya-rachman", 3, programs).replay(Move::parse_all(schedule).unwrap()));
    };
    let writers = |updates: [usize; 3]| (0..3).map(move |i| vec![Update(i); updates[i]]);
    // The scan's first collect weighs enough for round 1, but lacks an update of round 0.
    let programs: Vec<_> = writers([1, 2, 2]).chain([vec![Scan]]).collect();
    for (one, two) in (20..36).flat_map(|one| (20..36).map(move |two| (one, two))) {
        survives(&programs, &format!("3×1 0×99 1×{one} 2×{two} 1×2 2×2 3×99"));
    }
    // Process 4's first join at the root is heavy, but lacks process 3, which then goes left.
    let programs: Vec<_> = writers([1; 3]).chain(vec![vec![Scan]; 3]).collect();
    survives(&programs, "4×6 5×4 0×2 3×6 1×2 2×2 5×2 4×5 3×7 5×1 4×99 3×99");
}

#[test]
fn a_doba_scan_makes_a_constant_number_of_writes() {
    for (name, expected) in FIGURES_1_TO_4.into_iter().zip([3, 4, 2, 2]) {
        for (m, seed) in [1, 4, 40].into_iter().flat_map(|m| (0..20).map(move |seed| (m, seed))) {
            let mut programs: Vec<_> = (0..m).map(|i| vec![Update(i); 3]).collect();
            programs.push(vec![Scan; 3]);
            let run = passes(scenario(name, m, &programs).seeded(seed, 0));
            for (_, steps) in steps_by_operation(&run).iter().filter(|(op, _)| is_scan(op)) {
                let writes = steps.iter().filter(|&&at| run.trace[at].access != Access::Read);
                assert_eq!(writes.count(), expected, "{name}, {m} components");
            }
        }
    }
}

#[test]
fn doba_figures_1_to_3_only_read_and_write() {
    for name in &FIGURES_1_TO_4[..3] {
        let protocol = name.parse().unwrap();
        for seed in 0..50 {
            let run =
                passes(scenario(name, 2, &programs(&protocol, 4, 2, 8, seed)).seeded(seed, 3));
            assert!(run.trace.iter().all(|entry| entry.access != Access::Modify), "{name}");
        }
    }
}

/// Which steps are remote on a cache-coherent machine: every write, and a read of a register that
/// the process has not touched since another wrote it.
fn cache_misses(trace: &[TraceEntry]) -> Vec<bool> {
    let mut holders: HashMap<u64, HashSet<usize>> = HashMap::new();
    let is_miss = |step: &TraceEntry| {
        let holders = holders.entry(step.at).or_default();
        if step.access != Access::Read {
            holders.clear();
        }
        holders.insert(step.process)
    };
    trace.iter().map(is_miss).collect()
}

/// The scanner's second scan, and what it pays, when `k` updates land just after it has started.
fn misses_with_k_updated(name: &str, m: usize, k: usize, lead: usize) -> usize {
    let mut programs: Vec<_> = (0..m).map(|i| vec![Update(i); usize::from(i < k)]).collect();
    programs.push(vec![Scan; 2]);
    let scenario = scenario(name, m, &programs);
    let first_scan = passes(scenario.replay(vec![Move::Step(m); 10 * m])).steps[0] as usize;
    let run = passes(scenario.replay(vec![Move::Step(m); first_scan + lead]));
    let misses = cache_misses(&run.trace);
    let operations = steps_by_operation(&run);
    let (_, second) = operations.iter().rfind(|(op, _)| is_scan(op)).unwrap();
    second.iter().filter(|&&at| misses[at]).count()
}

#[test]
fn a_doba_scan_misses_the_cache_only_for_components_that_changed() {
    for name in FIGURES_1_TO_4 {
        for (m, k) in [(4, 0), (40, 0), (4, 3), (40, 3), (40, 30)] {
            let leads = [0, 1, m + 3, 2 * m + 1];
            let misses = leads.map(|lead| misses_with_k_updated(name, m, k, lead));
            // `A[i]`, `B[i]` and `C[i]`, and the scan's own writes.
            assert!(misses.iter().all(|&count| count <= 3 * k + 4), "{name}, {m}, {k}: {misses:?}");
            assert!(misses.iter().any(|&count| count >= 2 * k + 2), "{name}, {m}, {k}: {misses:?}");
        }
    }
}

/// On a machine with distributed shared memory each register lies at one process. A scan is free if
/// all that it touches can lie at its scanner, and the updates then pay for all of that.
fn distributed_costs(name: &str, m: usize, scanners: usize) -> [usize; 2] {
    let mut programs: Vec<_> = (0..m).map(|i| vec![Update(i); 3]).collect();
    programs.resize(m + scanners, vec![Scan; 3]);
    let mut worst = [0; 2];
    for seed in 0..20 {
        let run = passes(scenario(name, m, &programs).seeded(seed, 0));
        let mut home = HashMap::new();
        for step in run.trace.iter().filter(|step| step.process >= m).chain(&run.trace) {
            home.entry(step.at).or_insert(step.process);
        }
        for (op, steps) in steps_by_operation(&run) {
            let remote = steps.iter().filter(|&&at| home[&run.trace[at].at] != op.process).count();
            worst[usize::from(is_scan(op))] = worst[usize::from(is_scan(op))].max(remote);
        }
    }
    worst
}

#[test]
fn with_memory_at_the_scanner_a_doba_update_makes_a_constant_number_of_remote_references() {
    for (name, most) in FIGURES_1_TO_4.into_iter().zip([5, 5, 7, 19]) {
        for m in [4, 40] {
            let [update, scan] = distributed_costs(name, m, 1);
            assert!((2..=most).contains(&update) && scan == 0, "{name}, {m}: {update}, {scan}");
        }
    }
    // The same placement makes an update that collects pay for every component.
    assert!(distributed_costs("kirousis", 40, 1)[0] > 40);
    // Theorem 2.11 says zero for every scanner, but the registers can lie at only one of them.
    assert!(distributed_costs("doba-obstruction-free", 40, 2)[1] > 40);
}
