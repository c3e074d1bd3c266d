//! The manual's batch scripts, as they are printed.

use std::fs;

use tests::{Outcome, wait_for, wait_until, workspace};

use crate::solver::{FOR_EVER, Launcher, Solver, starts};

/// The first script of the recipe is 0.
fn recipe(nth: usize) -> String {
    let manual = fs::read_to_string(workspace().join("docs/recipes.md")).unwrap();
    let (_, section) = manual.split_once("## Slurm").unwrap();
    let block = section.split("```bash\n").nth(nth + 1).unwrap();
    block.split_once("```").unwrap().0.to_owned()
}

fn slurm(solver: &Solver, line: &str) -> String {
    Outcome::of(&mut solver.command(line)).ok().trim().to_owned()
}

/// Returns the job's id.
fn submit(solver: &Solver, script: &str, steps: u64) -> String {
    solver.sandbox.write("job.sh", script.replace("./heat", &solver.program(steps)));
    slurm(solver, "sbatch --parsable job.sh")
}

fn printed(solver: &Solver, id: &str) -> String {
    fs::read_to_string(solver.sandbox.path(format!("slurm-{id}.out"))).unwrap_or_default()
}

fn wait_for_state(solver: &Solver, id: &str, state: &str) {
    let query = format!("squeue --noheader --states all --format %T --jobs {id}");
    wait_until(&format!("the job is {state}"), || {
        let now = slurm(solver, &query);
        assert_ne!(now, "FAILED", "{}", printed(solver, id));
        now == state
    });
}

/// Waits for the nth start of a job, and returns the line after some progress.
fn expect_start(solver: &Solver, id: &str, nth: usize, line: u64) -> u64 {
    let start = wait_for("the ranks start", || starts(&printed(solver, id)).get(nth).copied());
    assert!(start >= line, "the line was at {line}, and the ranks started from {start}");
    solver.progress()
}

/// With no checkpoint by the clock, and no segment, only the one at SIGTERM can have the line.
fn cancel_and_submit_elsewhere(solver: &Solver, script: &str, id: &str, line: u64) {
    slurm(solver, &format!("scancel {id}"));
    wait_for_state(solver, id, "CANCELLED");
    solver.expect_no_orphan();
    let _ = solver.sandbox.segment().remove();

    let steps = solver.steps()[0] + 10;
    let id = submit(solver, script, steps);
    wait_for_state(solver, &id, "COMPLETED");
    let printed = printed(solver, &id);
    assert!(starts(&printed)[0] >= line, "the line was at {line}:\n{printed}");
    solver.expect_undisturbed(&printed, steps);
}

#[test]
#[ignore = "needs Slurm: run .ci/mpi"]
fn a_plain_job_is_cancelled_and_submitted_again() {
    let solver = Solver::new(Launcher::Srun, "heat");
    solver.sandbox.write("job.toml", "interval = 0");
    let script = recipe(0);
    let id = submit(&solver, &script, FOR_EVER);
    let line = expect_start(&solver, &id, 0, 0);
    cancel_and_submit_elsewhere(&solver, &script, &id, line);
}

#[test]
#[ignore = "needs Slurm: run .ci/mpi"]
fn a_supervised_job_outlives_a_kill_its_time_limit_and_a_cancellation() {
    let solver = Solver::new(Launcher::Srun, "heat");
    let script = recipe(1).replace("--launcher", "--launcher --interval 0");
    let id = submit(&solver, &script, FOR_EVER);
    let line = expect_start(&solver, &id, 0, 0);
    solver.sandbox.ctl(&["kill", "1"]).ok();
    let line = expect_start(&solver, &id, 1, line);

    // What Slurm sends before the time limit.
    slurm(&solver, &format!("scancel --batch --signal USR1 {id}"));
    wait_for_state(&solver, &id, "PENDING");
    let line = expect_start(&solver, &id, 2, line);
    cancel_and_submit_elsewhere(&solver, &script, &id, line);
}
