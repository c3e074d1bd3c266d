//! Each fix is needed: without it some schedule fails, and with it the same schedules pass.
//! Those of the time-stamp object by itself are beside its other tests.

use snapshot::synchronous::Misprint;
use verify::explore::Omission::{self, CorrectionOf, Recovery};
use verify::explore::{Flaw, Scenario};

use super::scenario;
use crate::conformance::passes;

/// Looks for a run with up to `kills` kills that has the expected flaw without the fix.
#[track_caller]
pub fn is_needed(
    fix: Omission,
    kills: u32,
    scenario: impl Fn(u64) -> Scenario,
    expected: impl Fn(&Flaw) -> bool,
) {
    let fails = |seed| {
        passes(scenario(seed).seeded(seed, kills));
        let as_printed = scenario(seed).without(fix).seeded(seed, kills);
        as_printed.is_err_and(|failure| expected(&failure.flaw))
    };
    assert!((0..10_000).any(fails), "nothing fails without {fix:?}");
}

#[track_caller]
fn is_not_linearizable_without(fix: Omission, name: &str, (n, m): (usize, usize), kills: u32) {
    let expected = |flaw: &Flaw| matches!(flaw, Flaw::NotLinearizable(_));
    is_needed(fix, kills, |seed| scenario(name, n, m, seed), expected);
}

/// A scan finds a value whose stamp has been dropped.
#[track_caller]
fn loses_a_stamp_without(fix: Omission, (n, m): (usize, usize), kills: u32) {
    let expected = |flaw: &Flaw| flaw.to_string().contains("not in the history");
    is_needed(fix, kills, |seed| scenario("bf-phased-process", n, m, seed), expected);
}

#[test]
fn a_second_writer_of_a_leaf_must_not_start_in_the_first_ones_idle_step() {
    is_not_linearizable_without(CorrectionOf(Misprint::ClimbSpacing), "bf-tree", (5, 2), 0);
}

#[test]
fn the_leftmost_leaf_is_a_power_of_two() {
    is_not_linearizable_without(CorrectionOf(Misprint::LeafExponent), "bf-tree", (2, 5), 0);
}

#[test]
fn an_update_must_not_straddle_short_phases() {
    is_not_linearizable_without(CorrectionOf(Misprint::ShortPhases), "bf-phased-packed", (4, 1), 0);

    loses_a_stamp_without(CorrectionOf(Misprint::ShortPhases), (4, 2), 0);
}

#[test]
fn waves_of_one_group_must_not_overlap_at_the_centre() {
    is_not_linearizable_without(
        CorrectionOf(Misprint::WaveSpacing),
        "bf-hybrid-process:1",
        (4, 4),
        0,
    );
}

#[test]
fn phased_processes_must_not_release_while_a_round_marks() {
    loses_a_stamp_without(CorrectionOf(Misprint::ReleaseWhileMarking), (4, 1), 0);
}

#[test]
fn a_successor_must_keep_the_stamps_in_its_registers() {
    loses_a_stamp_without(Recovery, (3, 3), 4);
}

#[test]
fn a_half_climbed_update_surfaces_late_unless_the_successor_climbs_again() {
    for name in ["bf-tree", "bf-tree-process", "bf-hybrid:2", "bf-hybrid-process:2"] {
        is_not_linearizable_without(Recovery, name, (4, 4), 6);
    }
}

#[test]
fn a_dead_process_undoes_later_updates_unless_its_sibling_erases_its_entry() {
    // The last of a level's four steps.
    let erasure = Omission::WritesInSlot { slot: 3, period: 4 };
    is_not_linearizable_without(erasure, "bf-tree-process", (4, 1), 6);
}
