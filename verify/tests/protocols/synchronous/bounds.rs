//! Measured steps and registers against the sources' formulas, or ours where a fix costs steps.

use std::collections::BTreeSet;

use snapshot::Protocol;
use snapshot::catalogue::Role;
use verify::explore::WorstCase;

use crate::conformance::passes;

fn log(count: usize) -> usize {
    count.next_power_of_two().ilog2() as usize
}

/// The steps of an update and of a scan, and the number of registers.
fn formulas(name: &str, n: usize, m: usize, c: usize) -> (usize, usize, usize) {
    let half = m.div_ceil(2);
    // The time-stamp object has one register for each owner and two more.
    let stamped = |owners| 2 * owners + owners + 2;
    match name {
        "neiger-singh" => (m + 1, m + 1, m),
        "neiger-singh-halved" => (half + 1, m + half + 1, m),
        "neiger-singh-history" => (1, m, m),
        "one-register" => (2 * m + 1, 1, 1),
        "bf-phased" => (5, (6 * m - 1).max(7), 3 * m),
        "bf-phased-packed" => (3, (3 * m - 1).max(4), m),
        "bf-phased-process" => (14, 3 * n + 2, stamped(n)),
        "bf-tree" => (2 * log(m) + 6, 1, 2 * m - 1),
        "bf-tree-process" => (4 * log(n) + 5, 1, 2 * n - 1),
        "bf-hybrid" => {
            let update = if c == m { 3 } else { 2 * log(m.div_ceil(c)) + 8 };
            (update, (3 * c - 1).max(4), 2 * m - c)
        }
        "bf-hybrid-process" => {
            let update = if c == n { 14 } else { 4 * log(n.div_ceil(c)) + 22 };
            (update, 3 * c + 2, 2 * (n - c) + stamped(c))
        }
        _ => panic!("{name} has no formulas"),
    }
}

fn measure(protocol: &Protocol, n: usize, m: usize, c: usize) {
    let worst = passes(WorstCase::measure(protocol, n, m));
    let name = protocol.facts().name;
    let case = format!("{protocol}, n = {n}, m = {m}");
    let (update, scan, registers) = formulas(name, n, m, c);
    // An update is shorter if its tag is right already, if it need not wait at the centre, or if its
    // round is the first or last of the time stamps' cycle.
    let slack = match name {
        "bf-phased" | "bf-hybrid" => 1,
        "bf-phased-process" | "bf-hybrid-process" => 3,
        _ => 0,
    };
    let measured = worst.steps.update as usize;
    assert!((update - slack..=update).contains(&measured), "{case}: {measured} steps");
    assert_eq!(worst.steps.scan as usize, scan, "{case}");

    let trace = worst.runs.iter().flat_map(|run| &run.trace);
    let touched: BTreeSet<_> = trace.map(|step| step.at).collect();
    // Each updater also has a private word, for its successor.
    let updaters: BTreeSet<_> = worst.runs[1].trace.iter().map(|step| step.process).collect();
    let touched = touched.len() - updaters.len();
    // With one owner, the time-stamp object never needs its marks.
    let unused = usize::from(name == "bf-hybrid-process" && c == 1);
    assert_eq!(touched, registers - unused, "{case}");
}

/// Every n and every m from 2 to 64, against each other, and together at both ends.
fn shapes() -> impl Iterator<Item = (usize, usize)> {
    (2..=64).map(|m| (66 - m, m)).chain((2..=12).chain([64]).map(|size| (size, size)))
}

#[test]
fn worst_steps_and_registers_are_as_stated_from_2_to_64() {
    for protocol in super::all().filter(|protocol| protocol.facts().parameter.is_none()) {
        let single_writer = protocol.facts().writers == Role::Single;
        for (n, m) in shapes() {
            measure(&protocol, if single_writer { n.max(m) } else { n }, m, 0);
        }
    }
}

#[test]
fn the_hybrids_are_as_stated_from_2_to_64() {
    let mut rng = fastrand::Rng::with_seed(1);
    for (n, m) in shapes() {
        for (name, most) in [("bf-hybrid", m), ("bf-hybrid-process", n)] {
            let choices =
                if n.max(m) <= 12 { (1..=most).collect() } else { vec![rng.usize(1..=most)] };
            for c in choices {
                measure(&format!("{name}:{c}").parse().unwrap(), n, m, c);
            }
        }
    }
}

#[test]
fn one_component_costs_the_stated_steps_for_its_longer_phases() {
    for name in ["bf-phased", "bf-phased-packed"] {
        measure(&name.parse().unwrap(), 2, 1, 0);
    }
}
