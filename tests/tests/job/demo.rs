use job_core::JobState;
use tests::{Outcome, Sandbox, process_state, wait_for, wait_until};

fn demo(sandbox: &Sandbox, flags: &[&str]) -> Outcome {
    Outcome::of(sandbox.command("checkpointd").args(["demo", "--dir", "the bank's"]).args(flags))
}

#[test]
fn the_demo_passes_its_audit_and_its_commands_work_as_typed() {
    let sandbox = Sandbox::default();
    let said = demo(&sandbox, &["--seconds", "2"]).ok();
    let (_, commands) = said.split_once("Look at what the job left:").expect(&said);
    assert_eq!(commands.trim().lines().count(), 5);
    for command in commands.trim().lines() {
        assert!(!sandbox.shell(command).ok().is_empty(), "{command}");
    }
    demo(&sandbox, &[]).expect(1, &["is not empty"]);
}

#[test]
fn the_demo_passes_under_every_protocol() {
    for protocol in snapshot::Protocol::all().map(|protocol| protocol.to_string()) {
        let said = demo(&Sandbox::default(), &["--seconds", "0.4", "--protocol", &protocol]).ok();
        assert!(said.contains("The audit passed"), "{protocol}: {said}");
    }
}

#[test]
fn a_killed_demo_leaves_no_daemon_and_no_segment() {
    let sandbox = Sandbox::default();
    let flags = ["demo", "--dir", "checkpoints", "--seconds", "1000"];
    let demo = sandbox.spawn_command(sandbox.command("checkpointd").args(flags));
    let daemon = wait_for("the job runs", || {
        demo.try_status().filter(|status| status.state == JobState::Running)?.pid
    });
    drop(demo);
    wait_until("its daemon ends", || process_state(daemon).is_none());
    assert!(!sandbox.segment().path().exists());
}
