//! Three hosts as network namespaces: the daemon's, and two that each have a cable to it.

use std::process::Command;

use job::{Cut, State};
use nix::sys::signal::Signal;
use tests::{Daemon, Outcome, Sandbox, process_state, signal, skipped_without_root, wait_until};

use crate::{await_commits, await_rank, await_vacancy, join_by, sandbox};

const BANK: [&str; 2] = ["checkpointd", "demo-worker"];
const OPENING_BALANCE: u64 = 1_000_000;

/// Host 0 is the daemon's. On the cable to host `n`, it is 10.0.`n`.1.
struct Network<'a> {
    sandbox: &'a Sandbox,
    hosts: [String; 3],
}

impl<'a> Network<'a> {
    fn new(sandbox: &'a Sandbox) -> Self {
        let tag = fastrand::u64(..);
        let network =
            Self { sandbox, hosts: [0, 1, 2].map(|n| format!("checkpointd-{tag:x}-{n}")) };
        for host in &network.hosts {
            ip(&format!("netns add {host}"));
            ip(&format!("-n {host} link set lo up"));
        }
        let hub = &network.hosts[0];
        for (n, host) in network.hosts.iter().enumerate().skip(1) {
            ip(&format!("-n {hub} link add to{n} type veth peer name cable netns {host}"));
            for (side, device, last) in [(hub, format!("to{n}"), 1), (host, "cable".into(), 2)] {
                ip(&format!("-n {side} address add 10.0.{n}.{last}/24 dev {device}"));
                ip(&format!("-n {side} link set {device} up"));
            }
        }
        network
    }

    fn checkpointd_on(&self, host: usize) -> Command {
        let mut command = self.sandbox.command("ip");
        command.args(["netns", "exec", &self.hosts[host], "checkpointd"]);
        command
    }

    fn run(&self, flags: &str, worker: &[&str]) -> Daemon<'a> {
        let line =
            format!("run --listen 0.0.0.0:7400 --token-file token --host-timeout 5s {flags} --");
        let mut daemon =
            self.sandbox.spawn_command(self.checkpointd_on(0).args(line.split(' ')).args(worker));
        daemon.wait_until_running();
        daemon
    }

    fn join(&self, host: usize, workers: usize, worker: &[&str]) -> Daemon<'a> {
        join_by(
            self.sandbox,
            self.checkpointd_on(host),
            &format!("10.0.{host}.1:7400 -n {workers}"),
            worker,
        )
    }

    /// Packets are lost in silence while a cable is `down`.
    fn set_cable(&self, host: usize, state: &str) {
        ip(&format!("-n {} link set to{host} {state}", self.hosts[0]));
    }
}

impl Drop for Network<'_> {
    fn drop(&mut self) {
        for host in &self.hosts {
            let _ = Command::new("ip").args(["netns", "delete", host]).output();
        }
    }
}

#[track_caller]
fn ip(line: &str) {
    Outcome::of(Command::new("ip").args(line.split(' '))).ok();
}

/// Nobody has received what was not sent, and balances and money in flight add up.
#[track_caller]
fn audit(cut: &Cut) {
    let workers = cut.workers();
    let totals =
        |state: &State, key| state.get::<Vec<u64>>(key).unwrap().unwrap_or(vec![0; workers.len()]);
    let mut total = 0;
    for (rank, payer) in workers.iter().enumerate() {
        total += payer.get("balance").unwrap().unwrap_or(OPENING_BALANCE);
        for (sent, payee) in totals(payer, "sent").into_iter().zip(workers) {
            total += sent.checked_sub(totals(payee, "received")[rank]).expect("money from nowhere");
        }
    }
    assert_eq!(
        total,
        OPENING_BALANCE * workers.len() as u64,
        "in checkpoint {:?}",
        cut.checkpoint()
    );
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn the_bank_audit_holds_through_kills_partitions_and_restarts() {
    if skipped_without_root("the_bank_audit_holds_through_kills_partitions_and_restarts") {
        return;
    }
    let sandbox = sandbox();
    let flags = "-n 5 --local 1 --interval 50ms --keep 100000";
    let network = Network::new(&sandbox);
    let daemon = network.run(flags, &BANK);
    let all_pay = |daemon: &Daemon| {
        (0..5).for_each(|rank| drop(await_commits(daemon, rank)));
        sandbox.ctl(&["checkpoint"]).ok();
    };
    let first = network.join(1, 2, &BANK);
    await_commits(&daemon, 2);
    let second = network.join(2, 2, &BANK);
    all_pay(&daemon);
    let status = sandbox.ctl(&["status"]).ok();
    let count = |host| {
        status.lines().filter(|line| line.contains("running") && line.contains(host)).count()
    };
    assert_eq!(["local", "(10.0.1.2)", "(10.0.2.2)"].map(count), [1, 2, 2], "{status}");

    for _ in 0..3 {
        (1..5).for_each(|rank| daemon.kill_worker(rank));
        all_pay(&daemon);
    }

    drop(first);
    await_vacancy(&daemon, 1);
    await_commits(&daemon, 3);
    let first = network.join(1, 2, &BANK);
    all_pay(&daemon);

    network.set_cable(2, "down");
    // Nobody waits for the host that is cut off, before its loss is noticed or after.
    sandbox.ctl(&["checkpoint"]).ok();
    await_commits(&daemon, 1);
    let frozen = await_vacancy(&daemon, 4).commit;
    (0..3).for_each(|rank| drop(await_commits(&daemon, rank)));
    assert_eq!(await_vacancy(&daemon, 4).commit, frozen);
    network.set_cable(2, "up");
    all_pay(&daemon);

    drop(daemon);
    let daemon = network.run(flags, &BANK);
    wait_until("it resumes", || daemon.log().contains("resuming from the last commits"));
    all_pay(&daemon);
    daemon.stop();
    for host in [first, second] {
        host.wait().expect(3, &["lost the daemon", "the job was stopped"]);
    }

    let job = sandbox.job();
    let mut commits = [0; 5];
    let ids = job.checkpoints().unwrap();
    assert!(ids.len() >= 8);
    for id in ids {
        let cut = job.snapshot_at(id).unwrap();
        audit(&cut);
        for (before, state) in commits.iter_mut().zip(cut.workers()) {
            assert!(
                std::mem::replace(before, state.commit()) <= state.commit(),
                "a commit was lost"
            );
        }
    }
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn a_worker_that_comes_back_from_a_partition_changes_nothing() {
    if skipped_without_root("a_worker_that_comes_back_from_a_partition_changes_nothing") {
        return;
    }
    let sandbox = sandbox();
    let network = Network::new(&sandbox);
    let daemon = network.run("-n 1 --interval 0", &[]);
    let old_host = network.join(1, 1, &["remote-worker", "count", "counted"]);
    let zombie = await_rank(&daemon, 0, "has all its buffers", |it| it.commit > 10).pid.unwrap();
    // Its `join` would kill it. Stopped, it does not run out of patience either.
    old_host.signal(Signal::SIGSTOP);
    network.set_cable(1, "down");
    signal(zombie, Signal::SIGSTOP);
    await_vacancy(&daemon, 0);

    let read = || {
        let cut = sandbox.job().snapshot().unwrap();
        let count: u64 = cut[0].get("count").unwrap().unwrap();
        assert!(cut[0].get("copies").unwrap() == Some(vec![count; 4096]), "a torn commit");
        (cut[0].commit(), count, cut[0].get::<String>("owner").unwrap())
    };
    // A commit that was cut off before its stamp gets one from this cut, and so shows in the next.
    read();
    let (commit, count, _) = read();
    let heir = "ctl put owner=new && exec sleep 1000";
    let _new_host = network.join(2, 1, &["sh", "-c", heir]);
    await_rank(&daemon, 0, "has a new owner", |it| it.commit > commit);

    network.set_cable(1, "up");
    signal(zombie, Signal::SIGCONT);
    wait_until("the old worker gives up", || process_state(zombie).is_none());
    assert_eq!(read(), (commit + 1, count, Some("new".into())));
    let counted = std::fs::read_to_string(sandbox.path("counted")).unwrap();
    let [.., acknowledged, refusal] = counted.lines().collect::<Vec<_>>()[..] else {
        panic!("{counted}")
    };
    assert!(refusal.contains("may or may not have happened"), "{refusal}");
    assert!(
        (count - 1..=count).contains(&acknowledged.parse().unwrap()),
        "{acknowledged} of {count}"
    );
}
