//! Ranks that start the daemon themselves. The tests play the launcher; `.ci/mpi` has real ones.

use std::fs;

use job_core::{Directory, JobState, WorkerState};
use nix::sys::signal::Signal::{SIGKILL, SIGTERM};
use tests::{Daemon, Outcome, Sandbox, process_state, signal, wait_for, wait_until};

/// `place` is the rank and the size.
fn rank<'a>(sandbox: &'a Sandbox, place: (usize, usize), settings: &[&str]) -> Daemon<'a> {
    let mut command = sandbox.command("actor");
    command.arg("launched").args(settings);
    command.env("OMPI_COMM_WORLD_RANK", place.0.to_string());
    command.env("OMPI_COMM_WORLD_SIZE", place.1.to_string());
    sandbox.spawn_command(&mut command)
}

/// Returns once all ranks commit.
fn launch<'a>(sandbox: &'a Sandbox, workers: usize, settings: &[&str]) -> Vec<Daemon<'a>> {
    let mut ranks: Vec<_> = (0..workers).map(|it| rank(sandbox, (it, workers), settings)).collect();
    for (number, rank) in ranks.iter_mut().enumerate() {
        wait_until("it has attached", || {
            assert!(!rank.has_ended(), "{}", rank.log());
            rank.stdout().contains("resumes at")
        });
        rank.next_commit(number);
    }
    ranks
}

fn number_after(phrase: &str, text: &str) -> u64 {
    text.split_once(phrase).unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}

fn daemon_pid(sandbox: &Sandbox) -> Option<u32> {
    Directory::open(&sandbox.dir()).ok()?.lock_holder()
}

fn lone(sandbox: &Sandbox, line: &str) -> Outcome {
    sandbox.write("done", "");
    sandbox.shell(line)
}

#[test]
fn racing_ranks_start_one_daemon_which_has_saved_and_gone_when_they_have() {
    for ending in ["done", "exit"] {
        let sandbox = Sandbox::default();
        let mut counts = [0; 8];
        for _ in 0..2 {
            let ranks = launch(&sandbox, 8, &["interval=0"]);
            let pids: Vec<_> = ranks[0].status().workers.iter().map(|it| it.pid).collect();
            assert_eq!(pids, ranks.iter().map(|rank| Some(rank.pid())).collect::<Vec<_>>());
            let segment = sandbox.segment().path();
            let flag = sandbox.write(ending, "");
            for (rank, count) in ranks.into_iter().zip(&mut counts) {
                let outcome = rank.wait().expect(0, &[]);
                assert_eq!(outcome.stderr, "");
                assert_eq!(number_after("resumes at", &outcome.stdout), *count);
                *count = number_after("ends at", &outcome.stdout);
            }
            assert!(daemon_pid(&sandbox).is_none() && !segment.exists());
            assert_eq!(sandbox.get(7, "count"), counts[7].to_string());
            assert_eq!(sandbox.ctl_json(&["status"])["state"], "stopped");
            fs::remove_file(flag).unwrap();
        }
        let log = fs::read_to_string(sandbox.dir().join("checkpointd.log")).unwrap();
        assert_eq!(log.matches("the ranks start").count(), 2, "{log}");
    }
}

#[test]
fn the_daemon_holds_nothing_of_the_launchers() {
    let sandbox = Sandbox::default();
    let mut command = sandbox.command("sh");
    let rank = sandbox.spawn_command(command.args(["-c", "exec taskset 1 actor launched 7> pmi"]));
    wait_until("it has attached", || rank.stdout().contains("rank 0 of 1"));
    let daemon = rank.status().pid.unwrap();
    for descriptor in fs::read_dir(format!("/proc/{daemon}/fd")).unwrap() {
        let Ok(file) = fs::read_link(descriptor.unwrap().path()) else { continue };
        assert!(file.parent() != Some(&sandbox.path("")) || file == sandbox.dir(), "{file:?}");
    }
    let field = |pid: u32, name: &str| {
        let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap();
        status.lines().find(|line| line.starts_with(name)).unwrap().to_owned()
    };
    assert_ne!(field(daemon, "NSsid"), field(rank.pid(), "NSsid"));
    assert_ne!(field(daemon, "PPid"), format!("PPid:\t{}", rank.pid()));
    assert_eq!(field(daemon, "Cpus_allowed_list"), field(std::process::id(), "Cpus_allowed_list"));
}

#[test]
fn a_killed_daemon_is_replaced_while_the_ranks_go_on() {
    let sandbox = Sandbox::default();
    let ranks = launch(&sandbox, 2, &["interval=0"]);
    sandbox.write("checkpoint", "");
    for _ in 0..5 {
        let killed = ranks[0].status().pid.unwrap();
        signal(killed, SIGKILL);
        let status = wait_for("another answers", || {
            ranks[0]
                .try_status()
                .filter(|it| it.pid != Some(killed) && it.state == JobState::Running)
        });
        assert_eq!((status.run, status.workers[1].pid), (1, Some(ranks[1].pid())));
        ranks[1].next_commit(1);
    }
    sandbox.write("done", "");
    let outcomes: Vec<_> = ranks.into_iter().map(|rank| rank.wait().expect(0, &[])).collect();
    assert!(outcomes.iter().any(|outcome| outcome.stderr.contains("the daemon has died")));
    let last = sandbox.job().latest_checkpoint().unwrap();
    assert_eq!(last[1].get("count").unwrap(), Some(number_after("ends at", &outcomes[1].stdout)));
}

#[test]
fn ranks_go_on_while_no_daemon_can_start() {
    let sandbox = Sandbox::default();
    let ranks = launch(&sandbox, 1, &["interval=0"]);
    let store = sandbox.dir().join("checkpointd.store");
    fs::rename(&store, sandbox.path("store")).unwrap();
    fs::write(&store, "in the way").unwrap();
    signal(ranks[0].status().pid.unwrap(), SIGKILL);
    wait_until("it has tried", || ranks[0].log().contains("no checkpoints are taken until"));
    fs::remove_file(&store).unwrap();
    wait_until("a daemon runs", || {
        ranks[0].try_status().is_some_and(|status| status.state == JobState::Running)
    });
    ranks[0].next_commit(0);
}

#[test]
fn a_rank_whose_launcher_has_ended_does_not_wait_for_the_next_launch() {
    let sandbox = Sandbox::default();
    let script = "PMI_RANK=0 PMI_SIZE=2 actor launched & wait";
    let launcher = sandbox.spawn_command(sandbox.command("sh").args(["-c", script]));
    wait_until("its rank has come", || {
        launcher.try_status().is_some_and(|it| it.workers.len() == 2)
    });
    launcher.signal(SIGKILL);
    wait_until("it is refused", || launcher.log().contains("the launcher has ended"));
}

#[test]
fn ranks_that_a_script_has_left_in_the_background_are_healthy() {
    let sandbox = Sandbox::default();
    let rank = "RANK=0 WORLD_SIZE=1 actor launched";
    sandbox
        .shell(&format!("{rank} > out 2>&1 & until grep -q resumes out; do sleep 0.01; done"))
        .ok();
    sandbox.shell(rank).expect(1, &["running already"]);
}

#[test]
fn ranks_that_outlive_their_daemon_keep_their_segment_from_everyone_else() {
    let sandbox = Sandbox::default();
    let ranks = launch(&sandbox, 1, &[]);
    let daemon = ranks[0].status().pid.unwrap();
    ranks[0].signal(nix::sys::signal::Signal::SIGSTOP);
    wait_until("it is stopped", || {
        let threads = fs::read_dir(format!("/proc/{}/task", ranks[0].pid())).unwrap();
        let mut ids = threads.map(|it| it.unwrap().file_name().to_str().unwrap().parse().unwrap());
        ids.all(|id| process_state(id) == Some('T'))
    });
    signal(daemon, SIGKILL);
    wait_until("it is dead", || daemon_pid(&sandbox).is_none());
    sandbox.run("--fresh", &["true"]).expect(1, &[&format!("rank 0 as pid {}", ranks[0].pid())]);
    sandbox.ctl(&["clean"]).ok();
    sandbox.shell("actor launched").expect(1, &["running already"]);
    ranks[0].signal(nix::sys::signal::Signal::SIGCONT);
    ranks[0].next_commit(0);
}

#[test]
fn a_new_launch_ends_what_is_left_of_a_broken_one_and_resumes_from_memory() {
    let sandbox = Sandbox::default();
    let mut first = launch(&sandbox, 2, &["interval=0"]);
    let reached = first[1].next_commit(1);
    drop(first.pop());
    let second = launch(&sandbox, 2, &["interval=0"]);
    assert_eq!(first.pop().unwrap().wait().code, None);
    assert!(number_after("resumes at", &second[1].stdout()) >= reached);
    let status = second[0].status();
    assert_eq!((status.run, status.workers[0].incarnation, status.workers[0].restarts), (1, 1, 1));
}

#[test]
fn a_daemon_whose_ranks_were_killed_saves_and_ends() {
    let sandbox = Sandbox::default();
    let mut command = sandbox.command("actor");
    let rank = sandbox.spawn_command(command.args(["launched", "interval=0"]));
    wait_until("it has attached", || rank.stdout().contains("resumes at"));
    let reached = rank.next_commit(0);
    drop(rank);
    wait_until("it has ended", || daemon_pid(&sandbox).is_none());
    assert!(!sandbox.segment().path().exists());
    assert!(sandbox.get(0, "count").parse::<u64>().unwrap() >= reached);
}

#[test]
fn a_lost_segment_costs_the_next_launch_nothing() {
    let sandbox = Sandbox::default();
    let first = launch(&sandbox, 2, &["interval=0"]);
    sandbox.segment().remove().unwrap();
    let reached = first[1].next_commit(1);
    drop(first);
    let second = launch(&sandbox, 2, &["interval=0"]);
    assert!(number_after("resumes at", &second[1].stdout()) >= reached);
}

#[test]
fn a_second_launch_beside_a_healthy_job_is_refused_and_harms_nothing() {
    let sandbox = Sandbox::default();
    let ranks = launch(&sandbox, 2, &[]);
    let rivals = [(0, 2), (1, 2)].map(|place| rank(&sandbox, place, &[]));
    for (rival, rank) in rivals.into_iter().zip(&ranks) {
        rival.wait().expect(1, &["running already", &format!("pid {}", rank.pid()), "ctl stop"]);
    }
    rank(&sandbox, (2, 3), &[]).wait().expect(1, &["running with 2 ranks, not 3"]);
    sandbox.run("", &["true"]).expect(1, &["another daemon"]);
    ranks[1].next_commit(1);
    assert_eq!(ranks[0].status().workers[1].incarnation, 0);

    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("");
    sandbox.shell("actor launched").expect(1, &["`checkpointd run`", "ctl stop"]);
}

#[test]
fn ranks_that_never_arrive_are_named() {
    let sandbox = Sandbox::default();
    let early = rank(&sandbox, (1, 3), &["arrival_timeout=50ms"]);
    early.wait().expect(1, &["ranks 0, 2 of 3 did not arrive within 50ms", "arrival-timeout"]);
    // Other settings get another daemon.
    launch(&sandbox, 3, &[]);
}

#[test]
fn stop_and_a_signal_to_the_daemon_end_the_ranks_after_a_checkpoint() {
    for by_signal in [false, true] {
        let sandbox = Sandbox::default();
        let ranks = launch(&sandbox, 2, &["interval=0"]);
        sandbox.ctl(&["kill", "1"]).ok();
        wait_until("it is seen to be gone", || {
            ranks[0].status().workers[1].state == WorkerState::Stopped
        });
        sandbox.ctl(&["exec", "-r0", "true"]).expect(2, &["another launcher"]);
        let reached = ranks[0].next_commit(0);
        match by_signal {
            true => assert!(signal(ranks[0].status().pid.unwrap(), SIGTERM)),
            false => drop(sandbox.ctl(&["stop"]).ok()),
        }
        assert!(ranks.into_iter().all(|rank| rank.wait().code.is_none()));
        wait_until("it has ended", || daemon_pid(&sandbox).is_none());
        assert!(sandbox.job().latest_checkpoint().unwrap()[0].commit() >= reached);
    }
}

#[test]
fn settings_come_from_the_program_and_from_a_file() {
    let sandbox = Sandbox::default();
    sandbox.write("job.toml", "keep = 1\ncompress = true\n");
    for _ in 0..3 {
        lone(&sandbox, "CHECKPOINTD_CONFIG=job.toml actor launched").ok();
    }
    assert_eq!(sandbox.job().checkpoints().unwrap(), [3]);
    lone(&sandbox, "CHECKPOINTD_CONFIG=job.toml actor launched keep=2 compress=false").ok();
    assert_eq!(sandbox.job().checkpoints().unwrap(), [3, 4]);
}

#[test]
fn bad_input_names_its_cause_and_loses_nothing() {
    let sandbox = Sandbox::default();
    lone(&sandbox, "actor launched").ok();
    let cases = [
        ("actor launched intervall=5s", "did you mean `interval`"),
        ("actor launched interval=soon", "like 500ms"),
        ("actor launched fresh=true", "no setting `fresh`"),
        ("actor launched compress=maybe", "true or false"),
        ("actor launched rank=2/2", "no rank 2"),
        ("actor launched rank=0/2", "has 1 workers, not 2"),
        ("CHECKPOINTD_CONFIG=absent.toml actor launched", "absent.toml"),
        ("CHECKPOINTD_DAEMON=./absent actor launched", "cannot start the daemon \"./absent\""),
        ("RANK=2 WORLD_SIZE=2 actor launched", "RANK is 2"),
        ("PMI_RANK=0 PMI_SIZE=4 MPI_LOCALNRANKS=2 actor launched", "several hosts"),
        ("actor count", "CHECKPOINTD_RANK is not set"),
    ];
    for (line, phrase) in cases {
        lone(&sandbox, line).expect(1, &[phrase]);
    }
    let batch_script = "SLURM_PROCID=0 SLURM_NTASKS=4 actor launched";
    assert!(lone(&sandbox, batch_script).ok().contains("rank 0 of 1 resumes at 1"));
}

#[test]
fn warnings_and_a_failed_last_checkpoint_reach_the_rank() {
    let sandbox = Sandbox::default();
    for _ in 0..2 {
        lone(&sandbox, "actor launched").ok();
    }
    fs::write(sandbox.stored_files().pop().unwrap(), "rot").unwrap();
    lone(&sandbox, "actor launched").expect(0, &["checkpointd: cannot resume from checkpoint 2"]);

    fs::create_dir(sandbox.dir().join("checkpointd.store/checkpoint.unfinished")).unwrap();
    lone(&sandbox, "actor launched").expect(0, &["checkpointd: the last checkpoint failed"]);
    assert!(sandbox.segment().path().exists());
}

#[test]
fn a_job_that_run_has_completed_goes_on_when_the_program_has_more_to_do() {
    let sandbox = Sandbox::default();
    sandbox.write("done", "");
    sandbox.run("", &["actor", "launched"]).expect(0, &["the job is complete"]);
    assert!(lone(&sandbox, "actor launched").ok().contains("ends at 2"));
    assert_eq!(sandbox.ctl_json(&["status"])["state"], "stopped");
}
