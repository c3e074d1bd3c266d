//! Resuming on another number of ranks.

use job::{ArrayType, ErrorKind, Part, Typed};
use tests::grid::{self, check, check_previous};
use tests::{Daemon, Sandbox};

/// Only the checkpoints that a test asks for, and only the last of them.
fn start<'a>(sandbox: &'a Sandbox, flags: &str) -> Daemon<'a> {
    sandbox.start_idle(&format!("--interval 0 --keep 1 {flags}"))
}

/// A job of 4 ranks at step 2.
fn old_job(sandbox: &Sandbox) -> Daemon<'_> {
    let daemon = start(sandbox, "-n 4");
    sandbox.put(3, &["--shared", "phase=early"]).ok();
    sandbox.put(1, &["--shared", "phase=late"]).ok();
    grid::run(sandbox, 2);
    daemon
}

fn phase(sandbox: &Sandbox) -> String {
    sandbox.ctl(&["get", "--shared", "phase"]).ok()
}

#[test]
fn four_ranks_resume_as_three_as_six_and_as_one() {
    for workers in [3, 6, 1] {
        let sandbox = Sandbox::default();
        old_job(&sandbox).stop();
        let daemon = start(&sandbox, &format!("-n {workers} --resize"));
        let log = daemon.log();
        assert!(log.contains("single ranks of the old 4: \"seed\". Workers can read"), "{log}");
        assert_eq!(phase(&sandbox), "late");
        assert!(grid::attach_all(&sandbox).iter().all(|w| w.keys().is_empty()));
        check(&sandbox, 2);
        grid::run(&sandbox, 6);
        check(&sandbox, 6);
        check_previous(&sandbox, 4, 2);
        sandbox.put(0, &["--shared", "phase=resized"]).ok();
        assert_eq!(phase(&sandbox), "resized");
    }
}

#[test]
fn without_the_flag_the_refusal_names_it_and_the_file_can_set_it() {
    let sandbox = Sandbox::default();
    drop(old_job(&sandbox));
    sandbox.run("-n 3", &["true"]).expect(1, &["has 4 workers, not 3", "on 3 with --resize"]);
    sandbox.write("job.toml", "resize = true");
    let _daemon = start(&sandbox, "-n 3 --config job.toml");
    check(&sandbox, 2);
}

#[test]
fn a_surviving_segment_is_resized_from_its_line() {
    let sandbox = Sandbox::default();
    let daemon = old_job(&sandbox);
    grid::run_rank(&mut sandbox.attach(2).unwrap(), 5);
    drop(daemon);
    let _daemon = start(&sandbox, "-n 6 --resize");
    check(&sandbox, 2);
    check_previous(&sandbox, 4, 2);
}

#[test]
fn a_slow_rank_restores_while_the_others_run_on() {
    let sandbox = Sandbox::default();
    old_job(&sandbox).stop();
    let _daemon = start(&sandbox, "-n 3 --resize");
    // First from the old job's pieces, and then from the new ranks'.
    for (from, to) in [(2, 20), (20, 40)] {
        let mut workers = grid::attach_all(&sandbox);
        grid::run_rank(&mut workers[2], to);
        grid::run_rank(&mut workers[1], to);
        grid::check_rank(&mut workers[0], from);
        grid::run_rank(&mut workers[0], to - 1);
        // Rank 2 is ahead of the line.
        let whole = workers[2].arrays().whole_type("grid").unwrap().unwrap();
        let mut cells = vec![0; whole.size().unwrap() as usize];
        let error = workers[2].arrays().read("grid", &whole, &mut cells).unwrap_err();
        assert!(error.to_string().contains(&format!("do not all hold step {to}")), "{error}");
        grid::run_rank(&mut workers[0], to);
        workers[0].checkpoint().unwrap();
        drop(workers);
        check(&sandbox, to);
    }
}

#[test]
fn a_lost_segment_costs_nothing_that_was_saved() {
    let sandbox = Sandbox::default();
    old_job(&sandbox).stop();
    start(&sandbox, "-n 3 --resize").lose_machine();
    // With the old job's checkpoint pruned: before the first new step, after it, and once the old
    // pieces have been freed.
    let mut saved = 2;
    for step in [2, 3, 12, 12] {
        let daemon = start(&sandbox, "-n 3 --resize");
        check(&sandbox, saved);
        check_previous(&sandbox, 4, 2);
        grid::run(&sandbox, step);
        let id = sandbox.checkpoint();
        tests::wait_until("the rest is pruned", || sandbox.job().checkpoints().unwrap() == [id]);
        saved = step;
        grid::run(&sandbox, step + 1);
        daemon.lose_machine();
    }
}

#[test]
fn old_pieces_are_freed_once_all_ranks_have_replaced_them() {
    let sandbox = Sandbox::default();
    old_job(&sandbox).stop();
    let _daemon = start(&sandbox, "-n 3 --resize");
    let old_arrays = || {
        let previous = sandbox.attach(0).unwrap().previous().unwrap().unwrap();
        previous.arrays().keys().unwrap()
    };
    assert_eq!(old_arrays(), ["grid", "mask"]);
    grid::run(&sandbox, 4);
    assert_eq!(old_arrays(), ["mask"]);
}

#[test]
fn resizes_follow_one_another_with_or_without_steps_between() {
    let sandbox = Sandbox::default();
    old_job(&sandbox).stop();
    let daemon = start(&sandbox, "-n 3 --resize");
    grid::run_rank(&mut sandbox.attach(1).unwrap(), 4);
    drop(daemon);

    let daemon = start(&sandbox, "-n 6 --resize");
    check(&sandbox, 2);
    check_previous(&sandbox, 4, 2);
    grid::run(&sandbox, 3);
    daemon.stop();

    let daemon = start(&sandbox, "-n 2 --resize");
    check(&sandbox, 3);
    check_previous(&sandbox, 6, 3);
    daemon.stop();

    // Going back gives the ranks their own keys again.
    let _daemon = start(&sandbox, "-n 6 --resize");
    check(&sandbox, 3);
    assert_eq!(sandbox.get(5, "seed"), "305");
    assert_eq!(phase(&sandbox), "late");
}

#[test]
fn a_copy_of_a_resized_job_is_whole() {
    let sandbox = Sandbox::default();
    old_job(&sandbox).stop();
    start(&sandbox, "-n 3 --resize").stop();
    let elsewhere = Sandbox::default();
    sandbox.ctl(&["copy", elsewhere.dir().to_str().unwrap()]).ok();
    drop(sandbox);
    let _daemon = start(&elsewhere, "-n 3");
    check(&elsewhere, 2);
    check_previous(&elsewhere, 4, 2);
}

#[test]
fn too_little_room_for_the_old_job_loses_nothing() {
    let sandbox = Sandbox::default();
    drop(old_job(&sandbox));
    sandbox.run("-n 1 --resize --protocol afek", &["true"]).expect(1, &["--max-state"]);
    let _daemon = start(&sandbox, "-n 4");
    check(&sandbox, 2);
}

#[test]
fn ranks_without_steps_are_resized_under_any_protocol() {
    let bytes = |start: u64, len: u64| {
        let mut piece = ArrayType::new("|u1", [4]);
        piece.part = Part::Flat { start, len };
        piece
    };
    for protocol in ["stamped", "afek"] {
        let sandbox = Sandbox::default();
        let daemon = start(&sandbox, &format!("-n 1 --protocol {protocol}"));
        let mut w = sandbox.attach(0).unwrap();
        assert!(w.previous().unwrap().is_none());
        w.put("text", Typed(&bytes(0, 4).into(), b"abcd")).unwrap();
        drop(w);
        daemon.stop();

        let _daemon = start(&sandbox, &format!("-n 2 --resize --protocol {protocol}"));
        let mut fast = sandbox.attach(0).unwrap();
        for _ in 0..9 {
            fast.put("text", Typed(&bytes(0, 3).into(), b"XYZ")).unwrap();
        }
        let mut slow = sandbox.attach(1).unwrap();
        let mut text = [0; 2];
        assert!(slow.arrays().read("text", &bytes(2, 2), &mut text).unwrap());
        assert_eq!(&text, b"cd");
        assert_eq!(sandbox.ctl(&["get", "text"]).ok(), "XYZd");

        // Once all have committed it, the old array no longer fills a gap.
        slow.put("text", Typed(&bytes(0, 0).into(), b"")).unwrap();
        let error = slow.arrays().read("text", &bytes(2, 2), &mut text).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Type);
    }
}
