//! A job that changes its size as it changes machines.

use tests::grid;

use super::*;

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_job_is_resized_from_the_replica_and_resumed_from_it() {
    let bucket = Bucket::create();
    let upload_and_lose = |machine: &Machine, daemon: Daemon| {
        await_upload(&daemon, machine.sandbox.checkpoint());
        daemon.lose_machine();
    };
    let first = Machine::new(&bucket);
    let daemon = first.start("-n 4 --interval 0 --keep 1", IDLE);
    grid::run(&first.sandbox, 2);
    upload_and_lose(&first, daemon);
    Machine::new(&bucket).spawn("-n 3", IDLE).wait().expect(1, &["on 3 with --resize"]);

    // The replica comes to hold only the new job: before its first step, and after it.
    for (flags, from, to) in [("--resize", 2, 2), ("", 2, 5), ("", 5, 5)] {
        let machine = Machine::new(&bucket);
        let daemon = machine.start(&format!("-n 3 --interval 0 --keep 1 {flags}"), IDLE);
        grid::check(&machine.sandbox, from);
        grid::check_previous(&machine.sandbox, 4, 2);
        grid::run(&machine.sandbox, to);
        upload_and_lose(&machine, daemon);
    }
}
