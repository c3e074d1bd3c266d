//! Each fix to a printed algorithm is needed: without it, some run is not linearizable.
//!
//! In a schedule, `2×5` is five steps of process 2. When it ends, the rest run one after another.

use snapshot::{Protocol, Shape, Snapshot};
use verify::explore::Action::{self, Scan, Update};
use verify::explore::Omission::{self, RecoveryOf, RecoveryWritesOf, SharedCounters};
use verify::explore::{Budget, Failure, Flaw, Move, Probe, Scenario, Subject};

use crate::conformance::{passes, programs};
use crate::doba_as_printed::Variant::{self, *};

const U0: Action = Update(0);
const U1: Action = Update(1);

/// A protocol, as we run it and as it was printed.
struct Erratum {
    fixed: Scenario,
    printed: Scenario,
}

fn erratum(protocol: &str, fix: Omission, programs: &[&[Action]]) -> Erratum {
    erratum_with(2, protocol, fix, programs)
}

fn erratum_with(m: usize, protocol: &str, fix: Omission, programs: &[&[Action]]) -> Erratum {
    let programs: Vec<_> = programs.iter().map(|program| program.to_vec()).collect();
    let fixed = Scenario::new(protocol.parse::<Protocol>().unwrap(), m, &programs);
    Erratum { printed: fixed.clone().without(fix), fixed }
}

fn misprint(variant: Variant, programs: &[&[Action]]) -> Erratum {
    let programs: Vec<_> = programs.iter().map(|program| program.to_vec()).collect();
    Erratum {
        fixed: Scenario::new(variant.shipped(), 2, &programs),
        printed: Scenario::new(variant, 2, &programs),
    }
}

impl Erratum {
    #[track_caller]
    fn shows_within(&self, preemptions: u32, kills: u32) {
        let budget = Budget { preemptions, kills };
        assert_not_linearizable(self.printed.explore(budget));
        passes(self.fixed.explore(budget));
    }

    /// For those that lie too deep for a quick search.
    #[track_caller]
    fn shows_under(&self, schedule: &str) {
        let moves = Move::parse_all(schedule).unwrap();
        assert_not_linearizable(self.printed.replay(moves.clone()));
        // A fix may cost steps, so also stretch each turn.
        for (at, &repeated) in moves.iter().enumerate().filter(|it| matches!(it.1, Move::Step(_))) {
            for more in 0..8 {
                passes(
                    self.fixed.replay([&moves[..at], &vec![repeated; more], &moves[at..]].concat()),
                );
            }
        }
    }
}

#[track_caller]
fn assert_not_linearizable<T>(result: Result<T, Box<Failure>>) {
    let failure = result.err().expect("a failure without the fix");
    assert!(matches!(failure.flaw, Flaw::NotLinearizable(_)), "{failure}");
}

#[test]
fn doba_2_returns_an_unset_view_with_line_11_outside_the_if() {
    misprint(Figure2Line11OutsideIf, &[&[U0, Scan], &[Scan]]).shows_within(2, 0);
}

/// A forward for process 2's scan stalls before `C`, and lands after process 3 has read `C`. The
/// next update sees two names and does not forward. Process 3 picks the stalled forward's number.
#[test]
fn doba_2_returns_a_stale_forward_when_it_reuses_a_number() {
    misprint(Figure2ReusedNumbers, &[&[U0, U0], &[U1], &[Scan], &[Scan]])
        .shows_under("2×4 0×4 2×20 3×3 0×4 1×3 3×20");
}

#[test]
fn doba_2_reuses_a_number_unless_a_successor_reads_its_count_of_scans() {
    erratum("doba-obstruction-free", RecoveryOf(2), &[&[U0, U0], &[], &[Scan, Scan]])
        .shows_within(2, 1);
}

#[test]
fn doba_2_shares_an_object_with_scanners_of_the_first_release() {
    for seed in 0..300 {
        let programs = programs(&Figure2OfFirstRelease.shipped(), 4, 2, 24, seed);
        passes(Scenario::new(Figure2OfFirstRelease, 2, &programs).seeded(seed, 4));
    }
}

/// Process 0 stalls before the SC of its `ForwardC`. In the next scan that SC lands inside process
/// 1's first `AnnounceC`, so only the second one can announce the new number.
#[test]
fn doba_4_needs_its_second_announce_c() {
    let protocol: Protocol = "doba-multi-writer".parse().unwrap();
    let scenario = Scenario::new(protocol, 2, &[vec![U0], vec![U0, U1], vec![Scan, Scan]]);
    let mut longest_update = 0;
    // The stall has another place in an update that makes fewer calls.
    for stall in 12..20 {
        let schedule = format!("2×3 0×{stall} 2×9 1×13 0×1 1×99 2×99");
        let run = passes(scenario.replay(Move::parse_all(&schedule).unwrap()));
        let updates = run.history.iter().zip(run.steps).filter(|(op, _)| op.process == 1);
        longest_update = updates.map(|(_, steps)| steps).fold(longest_update, u64::max);
    }
    assert_eq!(longest_update, 20, "no schedule made both calls try their SC");
}

/// So what the next tests show is due to their one change.
#[test]
fn doba_5_as_these_tests_have_it_is_the_shipped_one() {
    for seed in 0..100 {
        let programs = programs(&Figure5.shipped(), 3, 2, 8, seed);
        let copy = passes(Scenario::new(Figure5, 2, &programs).seeded(seed, 2));
        let shipped = passes(Scenario::new(Figure5.shipped(), 2, &programs).seeded(seed, 2));
        assert_eq!(copy.history, shipped.history);
        assert_eq!(copy.trace, shipped.trace);
    }
}

/// The successor picks the killed scan's number, and its write to `X` voids the second forward.
#[test]
fn doba_4_cancels_a_forward_unless_a_new_scanner_ends_the_old_scan() {
    erratum("doba-multi-writer", RecoveryWritesOf(2), &[&[U0, U0], &[U1], &[Scan, Scan]])
        .shows_under("2×3 kill-2 2×2 0×22 2×1 0×20 1×20");
}

#[test]
fn doba_5_line_14_must_not_overwrite_p() {
    let programs: &[&[_]] = &[&[U0, U1, U0, U1, U0, U1], &[Scan, Scan], &[Scan, Scan]];
    misprint(Figure5Line14OverwritesP, programs).shows_under(
        "2×10 0×2 1×14 2×8 1×2 2×3 0×9 1×10 0×1 1×9 0×1 2×2 0×4 1×8 0×7 2×1 1×3 0×5 2×4 1×4 0×1 \
         2×3 0×2 1×3 2×12 1×3 2×1 0×10",
    );
}

#[test]
fn doba_5_line_16_must_test_the_number_in_x() {
    misprint(Figure5Line16TestsS, &[&[U0, U1, U0], &[Scan], &[Scan]])
        .shows_under("0×1 1×23 0×35 1×6 0×2 2×15 1×5 2×1 0×18 2×13");
}

#[test]
fn doba_5_line_20_must_store_the_new_toggle() {
    misprint(Figure5Line20StoresOldToggle, &[&[U0], &[Scan], &[Scan]]).shows_within(1, 0);
}

#[test]
fn doba_5_lines_18_to_22_must_follow_the_loop() {
    misprint(Figure5Lines18To22InsideLoop, &[&[U1], &[Scan]]).shows_within(1, 0);
}

#[test]
fn doba_surfaces_a_killed_update_late_unless_it_is_forwarded_again() {
    for figure in ["basic", "obstruction-free", "announce", "multi-writer", "multi-scanner"] {
        erratum(&format!("doba-{figure}"), RecoveryWritesOf(0), &[&[U0], &[U1], &[Scan]])
            .shows_within(1, 1);
    }
}

#[test]
fn afek_borrows_an_old_view_when_sequence_numbers_restart() {
    erratum("afek", SharedCounters, &[&[U0, U0, U0, U0, U0], &[U1], &[Scan]])
        .shows_under("1×3 0×9 1×2 2×1 0×1 kill-0 2×3 0×5 2×2 0×5");
}

/// Both writers restart and write under the tags that the scan has seen already.
#[test]
fn imbs_raynal_misses_a_write_when_sequence_numbers_restart() {
    erratum("imbs-raynal", SharedCounters, &[&[U0, U0], &[U1, U1], &[Scan]])
        .shows_under("0×1 kill-0 1×1 kill-1 2×3 0×20 1×20");
}

#[test]
fn imbs_raynal_borrows_a_stale_view_unless_a_successor_helps() {
    erratum("imbs-raynal", RecoveryWritesOf(0), &[&[U0, U0], &[U1], &[Scan]])
        .shows_under("1×7 2×1 0×2 kill-0 2×3 0×2 2×1 0×1 2×2 0×4");
}

#[test]
fn a_restarted_regular_reader_goes_back_unless_its_result_is_shared() {
    erratum("kirousis-regular", RecoveryOf(2), &[&[U0], &[], &[Scan, Scan, Scan]])
        .shows_within(1, 1);
}

#[test]
fn a_killed_regular_write_flickers_unless_a_successor_settles_it() {
    erratum("kirousis-regular", RecoveryWritesOf(0), &[&[U0, U0], &[], &[Scan]]).shows_within(1, 1);
}

/// Lets every process that has no component join as the one scanner.
struct ManyScanners(Protocol);

impl Subject for ManyScanners {
    fn footprint(&self, shape: Shape) -> snapshot::Result<u64> {
        self.0.footprint(shape)
    }

    fn join(
        &self,
        memory: Probe,
        shape: Shape,
        process: usize,
    ) -> snapshot::Result<Box<dyn Snapshot>> {
        let slot = if process < shape.components { process } else { shape.processes - 1 };
        self.0.join(memory, shape, slot)
    }
}

#[test]
fn kirousis_is_not_linearizable_with_two_scanners() {
    let kirousis: Protocol = "kirousis".parse().unwrap();
    let programs = [vec![U0], vec![U1], vec![Scan], vec![Scan]];
    let fixed = Scenario::new(kirousis.clone(), 2, &programs);
    let printed = Scenario::new(ManyScanners(kirousis), 2, &programs);
    assert_not_linearizable(printed.explore(Budget { preemptions: 2, kills: 0 }));
    assert!(fixed.replay(Vec::new()).unwrap_err().to_string().contains("single scanner"));
}

#[test]
fn the_lattice_protocols_surface_a_killed_update_late_unless_a_successor_scans() {
    let programs: &[&[_]] = &[&[U0], &[U1], &[], &[Scan]];
    erratum_with(3, "lattice-inoue", RecoveryWritesOf(0), programs)
        .shows_under("3×2 0×1 kill-0 1×1 3×99");
    erratum_with(3, "attiya-rachman", RecoveryWritesOf(0), programs)
        .shows_under("3×4 0×2 kill-0 1×2 3×99");
}

#[test]
fn israeli_fast_scan_surfaces_a_killed_update_late_unless_a_successor_publishes() {
    // `afek` has no recovery of its own that would be missed too.
    for name in ["israeli-fast-scan", "israeli-fast-scan/afek"] {
        erratum(name, RecoveryWritesOf(0), &[&[U0], &[U1], &[Scan]]).shows_within(0, 1);
    }
}
