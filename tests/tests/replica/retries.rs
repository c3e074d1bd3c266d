//! Single requests that stall or fail, on a server that is otherwise healthy.

use nix::sys::signal::Signal;
use tests::wait_until;

use super::proxy::{Fault, Proxy, Request};
use super::*;

const SCRIPT: &str = "seq 50000 | ctl put word=done --file data=-";
const UNAVAILABLE: Fault = Fault::Refused(503, "SlowDown");
const CONFLICT: Fault = Fault::Refused(409, "ConditionalRequestConflict");

fn machine_behind(proxy: &Proxy, bucket: &Bucket) -> Machine {
    Machine { relay: Relay::to(proxy.address), ..Machine::new(bucket) }
}

/// Runs a job to its end, and gives up on a silent connection after a second.
fn run_impatiently(machine: &Machine, script: &str) -> Outcome {
    let mut command = machine.command("checkpointd");
    command.env("AWS_READ_TIMEOUT", "1s");
    command.args(["run", "--replica", &machine.url, "--replica-wait", "1h"]);
    machine.sandbox.spawn_command(command.args(["--", "sh", "-c", script])).wait()
}

/// One machine uploads a job and another resumes it. Neither may notice the faults.
fn spoil_every_kind_of_request(fault: Fault, count: usize) {
    let bucket = Bucket::create();
    let proxy = Proxy::to(bucket.server);
    for request in Request::ALL {
        proxy.spoil(request, fault, count);
    }
    for news in ["has checkpoint 1", "downloaded checkpoint 1"] {
        let machine = machine_behind(&proxy, &bucket);
        let log = run_impatiently(&machine, SCRIPT).expect(0, &[news]).stderr;
        assert!(!log.contains("ERROR") && !log.contains("WARN"), "{log}");
        assert_eq!(machine.word(), "done");
    }
    assert_eq!(proxy.faults_left(), []);
    Machine::new(&bucket).ctl("verify").ok();
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn any_request_that_stalls_is_sent_again() {
    spoil_every_kind_of_request(Fault::StalledRequest, 1);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn any_request_whose_answer_stalls_is_sent_again() {
    spoil_every_kind_of_request(Fault::StalledAnswer, 1);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn any_request_whose_answer_is_lost_is_sent_again() {
    spoil_every_kind_of_request(Fault::LostAnswer, 1);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn any_request_outlasts_a_burst_of_server_errors() {
    spoil_every_kind_of_request(UNAVAILABLE, 5);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn any_request_that_meets_a_conflict_is_sent_again() {
    spoil_every_kind_of_request(CONFLICT, 2);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn errors_that_only_the_body_shows_to_be_passing_are_retried() {
    let bucket = Bucket::create();
    let proxy = Proxy::to(bucket.server);
    proxy.spoil(Request::PutPack, Fault::Refused(400, "RequestTimeout"), 1);
    proxy.spoil(Request::Delete, Fault::Refused(200, "InternalError"), 5);
    let log = run_impatiently(&machine_behind(&proxy, &bucket), SCRIPT).expect(0, &[]).stderr;
    assert!(log.contains("has checkpoint 1") && !log.contains("ERROR"), "{log}");
    assert_eq!(proxy.faults_left(), []);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_large_upload_that_stalls_as_the_job_ends_arrives_at_the_default_settings() {
    let bucket = Bucket::create();
    let proxy = Proxy::to(bucket.server);
    proxy.spoil(Request::PutPack, Fault::StalledRequest, 1);
    let machine = machine_behind(&proxy, &bucket);
    let script = "head -c 12000000 /dev/urandom | ctl put --file data=-";
    machine.spawn("", script).wait().expect(0, &["has checkpoint 1"]);
    assert_eq!(proxy.faults_left(), []);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn an_upload_that_takes_far_longer_than_the_timeout_gets_through() {
    let bucket = Bucket::create();
    let proxy = Proxy::to(bucket.server);
    proxy.spoil(Request::PutPack, Fault::Slow, 100);
    let script = "head -c 16000000 /dev/urandom | ctl put --file data=-";
    run_impatiently(&machine_behind(&proxy, &bucket), script).expect(0, &["has checkpoint 1"]);
    assert!(proxy.faults_left().len() < 100);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_conflict_that_lasts_is_reported_as_one_and_not_as_another_job() {
    let bucket = Bucket::create();
    let proxy = Proxy::to(bucket.server);
    proxy.spoil(Request::ConditionalPut, CONFLICT, 1000);
    let outcome = machine_behind(&proxy, &bucket).spawn("", SCRIPT).wait();
    outcome.expect(1, &["cannot write", "ConditionalRequestConflict"]);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_refusal_that_will_not_pass_is_not_retried() {
    let bucket = Bucket::create();
    let proxy = Proxy::to(bucket.server);
    proxy.spoil(Request::List, Fault::Refused(403, "AccessDenied"), 2);
    machine_behind(&proxy, &bucket).ctl("list").expect(1, &["AccessDenied"]);
    assert_eq!(proxy.faults_left().len(), 1);
}

#[test]
#[ignore = "needs an S3 server: run .ci/replica"]
fn a_signal_ends_a_start_that_is_retrying() {
    let bucket = Bucket::create();
    let proxy = Proxy::to(bucket.server);
    proxy.spoil(Request::List, UNAVAILABLE, 1000);
    let machine = machine_behind(&proxy, &bucket);
    let daemon = machine.spawn("", SCRIPT);
    wait_until("it has tried again", || proxy.faults_left().len() < 999);
    daemon.signal(Signal::SIGTERM);
    let outcome = daemon.wait();
    assert!(outcome.code != Some(0) && !outcome.stderr.contains("SlowDown"), "{outcome:?}");
}
