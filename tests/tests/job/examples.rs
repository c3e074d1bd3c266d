//! The examples give the same result however they are interrupted.

use std::fs;
use std::path::PathBuf;

use nix::sys::signal::Signal::SIGKILL;
use tests::{Daemon, Sandbox, process_state, signal, wait_until, workspace};

/// Copies real text into `text/`: the sources of this workspace's dependencies, over again if need be.
fn gather_text(sandbox: &Sandbox, most_files: usize, most_bytes: u64) -> u64 {
    let home = std::env::var_os("CARGO_HOME")
        .map_or_else(|| std::env::home_dir().unwrap().join(".cargo"), PathBuf::from);
    let find = format!(
        "find '{}/registry/src' '{}' -name target -prune -o -name '*.rs' -size -500k -print",
        home.display(),
        workspace().display()
    );
    fs::create_dir(sandbox.path("text")).unwrap();
    let mut bytes = 0;
    for (number, file) in sandbox.shell(&find).stdout.lines().cycle().take(most_files).enumerate() {
        bytes += fs::copy(file, sandbox.path(format!("text/file {number}"))).unwrap();
        if bytes >= most_bytes {
            break;
        }
    }
    bytes
}

/// Starts the job with its last rank stopped, so that it cannot end before the test has had its way.
fn start_held_back<'a>(sandbox: &'a Sandbox, worker: &[&str]) -> Daemon<'a> {
    let hold = [
        "sh",
        "-c",
        "[ $CHECKPOINTD_RANK = 3 ] && [ -e hold ] && kill -STOP $$; exec \"$@\"",
        "sh",
    ];
    sandbox.start("-n 4 --interval 100ms --max-restarts 1000", &[&hold, worker].concat())
}

/// Kills each time that any of the first three ranks has got somewhere, or all have done their share.
fn kill_workers(daemon: &Daemon, kills: u64, is_done: impl Fn(usize) -> bool) {
    let mut last = [(0, 0); 3];
    wait_until("enough workers are killed", || {
        let workers = daemon.status().workers;
        for (worker, last) in workers.iter().zip(&mut last) {
            if let Some(pid) = worker
                .pid
                .filter(|&pid| pid != last.0 && (worker.commit > last.1 || is_done(worker.rank)))
            {
                signal(pid, SIGKILL);
                *last = (pid, worker.commit);
            }
        }
        workers.iter().map(|worker| worker.restarts).sum::<u64>() >= kills
            || (0..3).all(|rank| workers[rank].state == job_core::WorkerState::Finished)
    });
}

/// Kills workers, then the daemon, then the machine, and returns what the last run printed.
fn run_through_trouble(sandbox: &Sandbox, worker: &[&str], kills: u64) -> String {
    sandbox.write("hold", "");
    let is_done =
        |rank| sandbox.job().snapshot().unwrap()[rank].get::<bool>("done").unwrap().is_some();
    let daemon = start_held_back(sandbox, worker);
    kill_workers(&daemon, kills, is_done);
    assert!(daemon.log().matches("SIGKILL").count() > 0);
    drop(daemon);

    let daemon = start_held_back(sandbox, worker);
    sandbox.checkpoint();
    kill_workers(&daemon, 5, is_done);
    assert!(daemon.log().contains("resuming from the last commits"));
    daemon.lose_machine();

    fs::remove_file(sandbox.path("hold")).unwrap();
    start_held_back(sandbox, worker).wait().expect(0, &["restored checkpoint"]).stdout
}

#[test]
fn the_word_count_equals_that_of_coreutils() {
    let sandbox = Sandbox::default();
    let bytes = gather_text(&sandbox, usize::MAX, 20 << 20);
    assert!(bytes >= 20 << 20, "only {bytes} bytes of text");
    // Rank 0 waits for rank 3, so there is always someone left to kill.
    run_through_trouble(&sandbox, &["wordcount", "text", "counts"], 50);
    let expected = "export LC_ALL=C; cut -b1- text/* | tr -cs A-Za-z '\\n' | sort | uniq -c | tail -n +2 > expected";
    sandbox
        .shell(&format!("echo > text/0; {expected}; test -s counts && cmp counts expected"))
        .ok();
}

#[test]
fn a_shell_script_resumes_the_same_way() {
    let sandbox = Sandbox::default();
    gather_text(&sandbox, 200, u64::MAX);
    let script = workspace().join("examples/wordcount.sh");
    let printed = run_through_trouble(&sandbox, &[script.to_str().unwrap(), "text"], 15);
    assert!(printed.contains(&format!("[3] {} words", sandbox.get(3, "words"))));
    let words: u64 = (0..4).map(|rank| sandbox.get(rank, "words").parse::<u64>().unwrap()).sum();
    assert_eq!(
        sandbox.shell("LC_ALL=C wc -w text/* | tail -n 1").ok().trim(),
        format!("{words} total")
    );
}

#[test]
fn ten_kill_and_resume_cycles_give_the_undisturbed_result() {
    let sandbox = Sandbox::default();
    // The end is out of reach until the last run, so every kill interrupts.
    sandbox.write("steps", u64::MAX.to_string());
    let worker = ["sh", "-c", "ctl get step --default 0; echo; exec first $(cat steps)"];
    let step = |cut: job::Cut| cut[0].get::<u64>("step").unwrap().unwrap_or(0);
    let assert_resumed = |printed: &str, reached: u64| {
        let from: u64 = printed.split_whitespace().nth(1).unwrap().parse().unwrap();
        // The commit that the kill interrupted may have taken effect since we looked.
        assert!((reached..=reached + 1).contains(&from), "from {from}, not {reached}");
    };
    let mut reached = 0;
    for cycle in 0..10 {
        let daemon = sandbox.start("--interval 5ms", &worker);
        wait_until("it saves further steps", || {
            sandbox.job().latest_checkpoint().is_ok_and(|cut| step(cut) > reached + 1000)
        });
        wait_until("it prints", || daemon.stdout().ends_with('\n'));
        assert_resumed(&daemon.stdout(), reached);
        let pid = daemon.worker_pid(0);
        if cycle % 2 == 0 {
            daemon.lose_machine()
        } else {
            drop(daemon)
        }
        wait_until("the worker dies", || process_state(pid).is_none());
        reached = step(sandbox.job().snapshot().unwrap());
    }
    let steps = reached + 1000;
    sandbox.write("steps", steps.to_string());
    let expected = (1..=steps).fold(0.0, |sum, step| sum + 1.0 / step as f64);
    assert_resumed(&sandbox.run("", &worker).ok(), reached);
    assert_eq!(sandbox.job().snapshot().unwrap()[0].get("sum").unwrap(), Some(expected));
}
