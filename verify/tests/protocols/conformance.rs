//! What every protocol must pass. In each run the history must be linearizable, a
//! killed update must take effect by the end of recovery or never, and no operation may take more
//! steps than the catalogue allows.

use fastrand::Rng;
use snapshot::Protocol;
use snapshot::catalogue::Role;
use verify::explore::Action::{self, Scan, Update};
use verify::explore::{Budget, Coverage, Failure, Grain, Scenario, measure_steps};

macro_rules! enrol {
    ($($module:ident: $name:literal,)*) => {
        const ENROLLED: &[&str] = &[$($name,)*];

        $(mod $module {
            enrol!(@test $name, small_shapes_under_every_schedule);
            enrol!(@test $name, a_kill_and_restart_at_every_step);
            enrol!(@test $name, larger_shapes_from_seeds);
            enrol!(@test $name, bounds_hold_for_a_process_that_is_overtaken_at_every_step);
        })*
    };
    (@test $name:literal, $test:ident) => {
        #[test]
        fn $test() {
            super::$test(&$name.parse().unwrap());
        }
    };
}

enrol! {
    stamped: "stamped",
    afek: "afek",
    imbs_raynal: "imbs-raynal",
    kirousis: "kirousis",
    kirousis_regular: "kirousis-regular",
    doba_basic: "doba-basic",
    doba_obstruction_free: "doba-obstruction-free",
    doba_announce: "doba-announce",
    doba_multi_writer: "doba-multi-writer",
    doba_multi_scanner: "doba-multi-scanner",
    anderson: "anderson",
    lattice_inoue: "lattice-inoue",
    attiya_rachman: "attiya-rachman",
    israeli_fast_scan: "israeli-fast-scan",
    israeli_fast_update: "israeli-fast-update",
    neiger_singh: "neiger-singh",
    neiger_singh_halved: "neiger-singh-halved",
    neiger_singh_history: "neiger-singh-history",
    one_register: "one-register",
    bf_phased: "bf-phased",
    bf_phased_packed: "bf-phased-packed",
    bf_phased_process: "bf-phased-process",
    bf_tree: "bf-tree",
    bf_tree_process: "bf-tree-process",
    bf_hybrid: "bf-hybrid",
    bf_hybrid_process: "bf-hybrid-process",
}

#[test]
fn every_protocol_is_enrolled() {
    for protocol in Protocol::all() {
        assert!(ENROLLED.contains(&protocol.facts().name), "{protocol} is not enrolled");
    }
}

#[track_caller]
pub fn passes<T>(result: Result<T, Box<Failure>>) -> T {
    result.unwrap_or_else(|failure| panic!("{failure}"))
}

/// Two components and three processes, doing all that the protocol's roles allow.
fn small(protocol: &Protocol) -> Scenario {
    let facts = protocol.facts();
    let mut programs = [vec![Update(0), Update(0)], vec![Update(1)], vec![Scan, Scan]];
    if facts.writers == Role::Multi {
        programs[0][1] = Update(1);
    }
    if facts.scanners == Role::Multi {
        programs[1].push(Scan);
    }
    Scenario::new(protocol.clone(), 2, &programs)
}

/// How many times the usual effort to spend. A soak sets `SOAK`.
fn effort() -> u64 {
    std::env::var("SOAK").map_or(1, |factor| factor.parse().expect("SOAK is a whole number"))
}

/// Allows one more preemption at a time, for as long as the next search is likely to be short.
/// A preempted process is frozen while the others run, so this also shows that nobody waits.
fn deepen(scenario: &Scenario, kills: u32) -> (u32, Coverage) {
    let mut last = None;
    for preemptions in 0.. {
        let coverage = passes(scenario.explore(Budget { preemptions, kills }));
        let growth = coverage.moves.div_ceil(last.unwrap_or(coverage.runs));
        last = Some(coverage.moves);
        if growth == 1 || coverage.moves * growth > 2_000_000 * effort() {
            return (preemptions, coverage);
        }
    }
    unreachable!()
}

fn small_shapes_under_every_schedule(protocol: &Protocol) {
    let (preemptions, coverage) = deepen(&small(protocol), 0);
    println!("{protocol}: {preemptions} preemptions, {coverage:?}");
    assert!(preemptions > 0);
}

fn a_kill_and_restart_at_every_step(protocol: &Protocol) {
    let (preemptions, coverage) = deepen(&small(protocol), 1);
    println!("{protocol}: a kill and {preemptions} preemptions, {coverage:?}");
    // And at every access inside the operations on registers.
    let scenario = Scenario::new(protocol.clone(), 1, &[vec![Update(0); 2], vec![Scan; 2]]);
    let budget = Budget { preemptions: 0, kills: 1 };
    assert!(passes(scenario.at_grain(Grain::Words).explore(budget)).killed_operations > 0);
}

fn bounds_hold_for_a_process_that_is_overtaken_at_every_step(protocol: &Protocol) {
    for processes in [2, 3, 5] {
        println!("{protocol}, {processes}: {:?}", passes(measure_steps(protocol, processes)));
    }
}

/// Random programs within the protocol's roles.
pub fn programs(
    protocol: &Protocol,
    n: usize,
    m: usize,
    length: usize,
    seed: u64,
) -> Vec<Vec<Action>> {
    let facts = protocol.facts();
    let mut rng = Rng::with_seed(seed);
    let mut action = |process: usize| {
        let component = if facts.writers == Role::Multi { rng.usize(..m) } else { process };
        let may_scan = facts.scanners == Role::Multi || process == n - 1;
        let wants_scan = component >= m || rng.u8(..4) < if process == n - 1 { 3 } else { 1 };
        if may_scan && wants_scan {
            Some(Scan)
        } else {
            (component < m).then_some(Update(component))
        }
    };
    (0..n).map(|process| (0..length).filter_map(|_| action(process)).collect()).collect()
}

fn larger_shapes_from_seeds(protocol: &Protocol) {
    for (n, m, seeds) in [(1, 1, 5), (2, 1, 40), (3, 2, 100), (3, 3, 40), (5, 3, 20), (7, 5, 8)] {
        for seed in 0..seeds * effort() {
            let scenario = Scenario::new(protocol.clone(), m, &programs(protocol, n, m, 8, seed));
            passes(scenario.seeded(seed, 0));
            passes(scenario.seeded(seed, 4));
            if seed % 4 == 0 {
                passes(scenario.at_grain(Grain::Words).seeded(seed, 4));
            }
        }
    }
}

#[test]
fn transformations_run_over_any_base() {
    for transformation in Protocol::all().filter(|it| it.facts().base.is_some()) {
        let over = |base| format!("{transformation}/{base}").parse::<Protocol>().ok();
        let protocols: Vec<_> = Protocol::all().filter_map(over).collect();
        assert!(protocols.len() >= 9);
        for (protocol, seed) in protocols.iter().flat_map(|it| (0..10).map(move |seed| (it, seed)))
        {
            let programs = programs(protocol, 3, 2, 6, seed);
            passes(Scenario::new(protocol.clone(), 2, &programs).seeded(seed, 3));
        }
    }
}
