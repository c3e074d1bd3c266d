//! What the supervisor does about a failure in a job that commits steps.

use tests::{Sandbox, wait_until};

/// Both ranks note the step that they start from. Rank 0 goes on to step 2, and rank 1 to step 1.
const RANK_0_GETS_AHEAD: &str = r#"
    echo "from [$(ctl step)] with [$(ctl get value --default '')]" >> starts-$CHECKPOINTD_RANK
    [ -n "$(ctl step)" ] || ctl put --step 1 value=1
    if [ $CHECKPOINTD_RANK = 0 ]; then
        ctl put --step 2 value=2
    fi
"#;

fn script(ending: &str) -> String {
    format!("{RANK_0_GETS_AHEAD}\n{ending}")
}

fn starts_of(sandbox: &Sandbox, rank: usize) -> Vec<String> {
    let noted = std::fs::read_to_string(sandbox.path(format!("starts-{rank}"))).unwrap_or_default();
    noted.lines().map(String::from).collect()
}

#[test]
fn a_rank_that_exited_0_above_the_line_runs_again() {
    let sandbox = Sandbox::default();
    let script = script(
        r#"[ $CHECKPOINTD_RANK = 1 ] || exit 0
        until ctl status | grep -q finished; do sleep 0.01; done
        mkdir failed 2> /dev/null && exit 1
        ctl put --step 2 value=2"#,
    );
    sandbox.run("-n 2", &["sh", "-ec", &script]).expect(0, &["the job is complete"]);
    for rank in 0..2 {
        assert_eq!(starts_of(&sandbox, rank), ["from [] with []", "from [1] with [1]"]);
    }
    assert_eq!(sandbox.job().latest_checkpoint().unwrap().step(), Some(2));
}

#[test]
fn a_step_that_is_only_done_again_is_no_progress() {
    let sandbox = Sandbox::default();
    let script = script(
        r#"[ $CHECKPOINTD_RANK = 0 ] || exec sleep 1000
        until ctl status --json | grep -q '"step": *1'; do sleep 0.01; done
        exit 1"#,
    );
    sandbox.run("-n 2 --max-restarts 2", &["sh", "-ec", &script]).expect(1, &["giving up"]);
    assert_eq!(sandbox.get(0, "value"), "1");
}

#[test]
fn a_command_that_borrows_a_rank_starts_from_the_line_like_the_others() {
    let sandbox = Sandbox::default();
    let daemon = sandbox.start("-n 2", &["sh", "-ec", &script("exec sleep 1000")]);
    let steps = || daemon.status().workers.iter().map(|it| it.step).collect::<Vec<_>>();
    wait_until("rank 0 is ahead", || steps() == [Some(2), Some(1)]);
    let borrower = "ctl step; until [ $(wc -l < starts-1) = 2 ]; do sleep 0.01; done";
    let printed = sandbox.ctl(&["exec", "--rank", "0", "--", "sh", "-c", borrower]).ok();
    assert_eq!(printed.trim(), "1");
    assert_eq!(starts_of(&sandbox, 1)[1], "from [1] with [1]");
}
