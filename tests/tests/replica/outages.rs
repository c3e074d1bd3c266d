//! A replica that is slow, or cannot be reached.

use nix::sys::signal::Signal;
use tests::wait_until;

use super::*;

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn an_outage_shows_in_the_status_and_the_replica_catches_up() {
    let machine = Machine::new(&Bucket::create());
    let daemon = machine.start("--interval 0 --keep 1", IDLE);
    await_upload(&daemon, machine.save("one"));
    machine.relay.cut_after(-1);
    machine.save("two");
    let replica = replica_when(&daemon, "the outage shows", |replica| replica.error.is_some());
    assert!(replica.checkpoint == Some(1) && replica.lag_seconds > 0.0);
    assert!(machine.sandbox.ctl(&["status"]).ok().contains("s behind; cannot"));
    daemon.kill_worker(0);
    let id = machine.save("three");

    machine.relay.reconnect();
    await_upload(&daemon, id);
    assert!(machine.sandbox.ctl(&["status"]).ok().contains("checkpoint 3, up to date\n"));
    assert_eq!(machine.ctl("get word").ok(), "three");
    let log = daemon.stop().expect(3, &["uploads work again"]).stderr;
    assert_eq!(log.matches("uploads fail").count(), 1);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_slow_upload_keeps_its_checkpoint_from_local_pruning() {
    let machine = Machine::new(&Bucket::create());
    let daemon = machine.start("--interval 0 --keep 1", IDLE);
    await_upload(&daemon, machine.save("one"));
    machine.relay.stall();
    let local = || machine.sandbox.job().checkpoints().unwrap();
    let mut newest = 0;
    wait_until("pruning has run ahead", || {
        newest = machine.save(&format!("after {newest}"));
        local()[0] + 3 < newest
    });
    wait_until("pruning has ended", || local().len() == 2);
    machine.relay.reconnect();
    await_upload(&daemon, newest);
    assert!(!daemon.log().contains("uploads fail"));
    machine.save("last");
    wait_until("it is pruned after all", || local().len() == 1);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn only_an_empty_directory_needs_the_replica_to_start() {
    let machine = Machine::new(&Bucket::create());
    machine.relay.cut_after(-1);
    for _ in 0..2 {
        machine.spawn("", IDLE).wait().expect(1, &["cannot list s3://", "does not start"]);
    }
    machine.relay.reconnect();
    let daemon = machine.start("", IDLE);
    machine.save("one");
    daemon.stop();

    machine.relay.stall();
    let daemon = machine.start("--replica-wait 1h", IDLE);
    let id = machine.save("two");
    daemon.signal(Signal::SIGTERM);
    wait_until("the daemon waits for the upload", || daemon.log().contains("waiting up to 1h"));
    assert_eq!(daemon.status().checkpoint.unwrap().id, id);
    daemon.signal(Signal::SIGTERM);
    daemon.wait().expect(3, &["THE REPLICA IS BEHIND"]);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_job_that_ends_in_an_outage_says_so_and_the_same_command_catches_up() {
    const SCRIPT: &str = "until [ -e go ]; do sleep 0.02; done; ctl put word=done";
    let machine = Machine::new(&Bucket::create());
    let daemon = machine.start("--replica-wait 300ms", SCRIPT);
    machine.relay.cut_after(-1);
    machine.sandbox.write("go", "");
    daemon.wait().expect(0, &["the job is complete", "THE REPLICA IS BEHIND"]);
    let daemon = machine.spawn("--replica-wait 1h", SCRIPT);
    wait_until("the daemon waits for the upload", || daemon.log().contains("waiting up to 1h"));
    daemon.signal(Signal::SIGTERM);
    daemon.wait().expect(0, &["already complete", "THE REPLICA IS BEHIND"]);
    machine.relay.reconnect();
    machine.spawn("", SCRIPT).wait().expect(0, &["already complete", "has checkpoint 1"]);
    assert_eq!(machine.ctl("get word").ok(), "done");
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_failed_repair_counts_as_being_behind() {
    const SCRIPT: &str = "seq 50000 | ctl put --file data=-";
    let bucket = Bucket::create();
    let machine = Machine::new(&bucket);
    machine.spawn("", SCRIPT).wait().expect(0, &["has checkpoint 1"]);
    bucket.put(&bucket.keys(".pack")[0], b"short");
    machine.relay.cut_after(100_000);
    let daemon = machine.spawn("--replica-wait 1h", SCRIPT);
    wait_until("the repair fails", || daemon.log().contains("uploads fail"));
    let replica = daemon.status().replica.unwrap();
    assert!(replica.checkpoint.is_none() && replica.lag_seconds > 0.0);
    machine.relay.reconnect();
    daemon.wait().expect(0, &["has checkpoint 1"]);
    machine.ctl("verify").ok();
}
