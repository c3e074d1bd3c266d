//! Each fix to a printed algorithm is needed: without it, some run is not linearizable.
//!
//! In a schedule, `2×5` is five steps of process 2. When it ends, the rest run one after another.

use snapshot::Protocol;
use verify::explore::Action::{self, Scan, Update};
use verify::explore::{Budget, Failure, Flaw, Move, Scenario};

use crate::conformance::passes;

const U0: Action = Update(0);
const U1: Action = Update(1);

/// A protocol, as we run it and as it was printed.
struct Erratum {
    fixed: Scenario,
    printed: Scenario,
}

fn erratum(protocol: &str, fix: &'static str, programs: &[&[Action]]) -> Erratum {
    erratum_with(2, protocol, fix, programs)
}

fn erratum_with(m: usize, protocol: &str, fix: &'static str, programs: &[&[Action]]) -> Erratum {
    let programs: Vec<_> = programs.iter().map(|program| program.to_vec()).collect();
    let fixed = Scenario::new(protocol.parse::<Protocol>().unwrap(), m, &programs);
    Erratum { printed: fixed.clone().without_fix(fix), fixed }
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
    erratum("doba-obstruction-free", "nested-line-11", &[&[U0, Scan], &[Scan]]).shows_within(2, 0);
}

/// A forward for process 2's scan stalls before `C`, and lands after process 3 has read `C`. The
/// next update sees two names and does not forward. Process 3 picks the stalled forward's number.
#[test]
fn doba_2_returns_a_stale_forward_when_it_reuses_a_number() {
    erratum("doba-obstruction-free", "fresh-scan-numbers", &[&[U0, U0], &[U1], &[Scan], &[Scan]])
        .shows_under("2×4 0×4 2×20 3×3 0×4 1×3 3×20");
}

/// The successor picks the killed scan's number, and its write to `X` voids the second forward.
#[test]
fn doba_4_cancels_a_forward_unless_a_new_scanner_ends_the_old_scan() {
    erratum("doba-multi-writer", "end-scan-on-restart", &[&[U0, U0], &[U1], &[Scan, Scan]])
        .shows_under("2×3 kill-2 2×3 0×22 2×1 0×20 1×20");
}

#[test]
fn doba_5_line_14_must_not_overwrite_p() {
    let programs: &[&[_]] = &[&[U0, U1, U0, U1, U0, U1], &[Scan, Scan], &[Scan, Scan]];
    erratum("doba-multi-scanner", "line-14-variable", programs).shows_under(
        "2×10 0×2 1×14 2×8 1×2 2×3 0×9 1×10 0×1 1×9 0×1 2×2 0×4 1×8 0×7 2×1 1×3 0×5 2×4 1×4 0×1 \
         2×3 0×2 1×3 2×12 1×3 2×1 0×10",
    );
}

#[test]
fn doba_5_line_16_must_test_the_number_in_x() {
    erratum("doba-multi-scanner", "line-16-number", &[&[U0, U1, U0], &[Scan], &[Scan]])
        .shows_under("0×1 1×23 0×35 1×6 0×2 2×15 1×5 2×1 0×18 2×13");
}

#[test]
fn doba_5_line_20_must_store_the_new_toggle() {
    erratum("doba-multi-scanner", "line-20-toggle", &[&[U0], &[Scan], &[Scan]]).shows_within(1, 0);
}

#[test]
fn doba_5_lines_18_to_22_must_follow_the_loop() {
    erratum("doba-multi-scanner", "lines-18-22-after-loop", &[&[U1], &[Scan]]).shows_within(1, 0);
}

#[test]
fn doba_surfaces_a_killed_update_late_unless_it_is_forwarded_again() {
    for figure in ["basic", "obstruction-free", "announce", "multi-writer", "multi-scanner"] {
        erratum(&format!("doba-{figure}"), "forward-on-restart", &[&[U0], &[U1], &[Scan]])
            .shows_within(1, 1);
    }
}

#[test]
fn afek_borrows_an_old_view_when_sequence_numbers_restart() {
    erratum("afek", "shared-sequence-number", &[&[U0, U0, U0, U0, U0], &[U1], &[Scan]])
        .shows_under("1×3 0×9 1×2 2×1 0×1 kill-0 2×3 0×5 2×2 0×5");
}

/// Both writers restart and write under the tags that the scan has seen already.
#[test]
fn imbs_raynal_misses_a_write_when_sequence_numbers_restart() {
    erratum("imbs-raynal", "shared-sequence-number", &[&[U0, U0], &[U1, U1], &[Scan]])
        .shows_under("0×1 kill-0 1×1 kill-1 2×3 0×20 1×20");
}

#[test]
fn imbs_raynal_borrows_a_stale_view_unless_a_successor_helps() {
    erratum("imbs-raynal", "help-on-restart", &[&[U0, U0], &[U1], &[Scan]])
        .shows_under("1×7 2×1 0×2 kill-0 2×3 0×2 2×1 0×1 2×2 0×4");
}

#[test]
fn a_restarted_regular_reader_goes_back_unless_its_result_is_shared() {
    erratum("kirousis-regular", "shared-last-result", &[&[U0], &[], &[Scan, Scan, Scan]])
        .shows_within(1, 1);
}

#[test]
fn a_killed_regular_write_flickers_unless_a_successor_settles_it() {
    erratum("kirousis-regular", "settle-on-restart", &[&[U0, U0], &[], &[Scan]]).shows_within(1, 1);
}

#[test]
fn kirousis_is_not_linearizable_with_two_scanners() {
    let Erratum { fixed, printed } =
        erratum("kirousis", "single-scanner", &[&[U0], &[U1], &[Scan], &[Scan]]);
    assert_not_linearizable(printed.explore(Budget { preemptions: 2, kills: 0 }));
    assert!(fixed.replay(Vec::new()).unwrap_err().to_string().contains("single scanner"));
}

#[test]
fn the_lattice_protocols_surface_a_killed_update_late_unless_a_successor_scans() {
    let programs: &[&[_]] = &[&[U0], &[U1], &[], &[Scan]];
    erratum_with(3, "lattice-inoue", "scan-on-restart", programs)
        .shows_under("3×2 0×1 kill-0 0×2 1×1 3×99");
    erratum_with(3, "attiya-rachman", "scan-on-restart", programs)
        .shows_under("3×4 0×2 kill-0 0×1 1×2 3×99");
}

#[test]
fn israeli_fast_scan_surfaces_a_killed_update_late_unless_a_successor_publishes() {
    erratum("israeli-fast-scan", "publish-on-restart", &[&[U0], &[U1], &[Scan]]).shows_within(0, 1);
}
