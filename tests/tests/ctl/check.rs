use serde_json::{Value, json};
use tests::{Outcome, Sandbox};

use crate::{assert_shows, damage_checkpoint, with_steps};

const NOT_NEGATIVE: &str = "echo $CHECKPOINTD_AT >> order; echo noise; test $(ctl get step) -ge 0";

fn check(sandbox: &Sandbox, flags: &[&str], script: &str) -> Outcome {
    sandbox.ctl(&[&["check"], flags, &["--", "sh", "-c", script]].concat())
}

fn results(outcome: Outcome) -> Value {
    let report: Value = serde_json::from_str(&outcome.stdout).unwrap();
    let results = report["checkpoints"].as_array().unwrap().iter().map(|one| &one["result"]);
    json!([report["ok"], report["first_broken"], results.collect::<Vec<_>>()])
}

#[test]
fn the_first_checkpoint_that_breaks_the_invariant_is_named() {
    let sandbox = Sandbox::default();
    let _daemon = with_steps(&sandbox, "", &[1, 2, -3, 4, -5]);
    let said = check(&sandbox, &[], NOT_NEGATIVE)
        .expect(5, &["checkpoint 3 is the first", "ctl diff 2 3"]);
    assert_shows(&said.stdout, &["Checkpoint 2: holds noise Checkpoint 3: broken (exit code 1)"]);
    assert_eq!(sandbox.shell("cat order").ok(), "1\n2\n3\n");

    let all = check(&sandbox, &["--all", "--json"], NOT_NEGATIVE).expect(5, &["noise"]);
    assert_eq!(results(all), json!([false, 3, ["holds", "holds", "broken", "holds", "broken"]]));
    let elsewhere = "cd / && ctl snapshot | grep -qx \"Checkpoint $CHECKPOINTD_AT\"";
    assert_shows(&check(&sandbox, &[], elsewhere).ok(), &["holds in 5 checkpoints"]);
}

#[test]
fn an_exported_folder_lasts_as_long_as_its_command() {
    let sandbox = Sandbox::default();
    with_steps(&sandbox, "", &[1, 2]).lose_machine();
    let script =
        "echo $CHECKPOINTD_EXPORT >> folders; cat $CHECKPOINTD_EXPORT/rank-0/step.json >> steps";
    check(&sandbox, &["--export"], script).ok();
    assert_eq!(sandbox.shell("cat steps").ok(), "1\n2\n");
    let interrupted = format!("{script}; kill -TERM $PPID; exec sleep 1000");
    check(&sandbox, &["--export"], &interrupted).expect(143, &[]);
    let folders = sandbox.shell("cat folders").ok();
    assert_eq!(folders.lines().filter(|folder| !std::fs::exists(folder).unwrap()).count(), 3);
}

#[test]
fn what_could_not_be_checked_does_not_pass() {
    let sandbox = Sandbox::default();
    let daemon = with_steps(&sandbox, "", &[]);
    check(&sandbox, &[], "true").expect(3, &["no checkpoint to check"]);
    daemon.stop();
    let _daemon = with_steps(&sandbox, "", &[1, 2]);
    sandbox.ctl(&["check", "--", "./missing"]).expect(2, &["cannot run"]);
    damage_checkpoint(&sandbox, 2);
    let said = check(&sandbox, &["--json"], "true").expect(5, &["checkpoint 2 is damaged"]);
    assert_eq!(results(said), json!([false, null, ["holds", "damaged", "holds"]]));
}

#[test]
fn a_checkpoint_that_is_pruned_meanwhile_is_not_blamed() {
    let sandbox = Sandbox::default();
    let _daemon = with_steps(&sandbox, "--keep 2", &[1, 2]);
    let script = "ctl checkpoint && ctl checkpoint && ctl get step";
    let said = check(&sandbox, &["--json"], script).expect(3, &["pruned while it was checked"]);
    assert_eq!(results(said), json!([false, null, ["inconclusive", "pruned"]]));
}
