//! The step clocks, and what the conformance suite does not ask of the protocols that run on them.

mod barrier;
mod bounds;
mod clocks;
mod errata;
mod segment;
mod stamps;

use snapshot::Protocol;
use snapshot::catalogue::Model;
use verify::explore::Scenario;

use crate::conformance::{passes, programs};

fn all() -> impl Iterator<Item = Protocol> {
    Protocol::all().filter(|protocol| protocol.facts().model == Model::Synchronous)
}

/// Random programs for `n` processes over `m` components.
fn scenario(name: &str, n: usize, m: usize, seed: u64) -> Scenario {
    let protocol = name.parse().unwrap();
    let programs = programs(&protocol, n, m, 10, seed);
    Scenario::new(protocol, m, &programs)
}

/// Many writers for each component, trees of uneven depth, and a kill in most operations.
#[test]
fn crowds_with_many_kills_are_linearizable() {
    for name in all().map(|protocol| protocol.to_string()) {
        for (seed, (n, m)) in (0..120).zip([(6, 2), (7, 3), (5, 5)].into_iter().cycle()) {
            passes(scenario(&name, n, m, seed).seeded(seed, 30));
        }
    }
}

#[test]
fn hybrids_are_linearizable_for_every_c() {
    for (c, seed) in (1..=7).flat_map(|c| (0..40).map(move |seed| (c, seed))) {
        passes(scenario(&format!("bf-hybrid:{c}"), 8, 7, seed).seeded(seed, 10));
        passes(scenario(&format!("bf-hybrid-process:{c}"), 7, 3, seed).seeded(seed, 10));
    }
}
