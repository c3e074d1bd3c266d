//! What only a terminal shows: `top`, and colour.

use std::os::unix::net::UnixStream;
use std::process::{Child, Command, Stdio};

use job::ErrorKind;
use serde_json::Value;
use tests::{Outcome, Sandbox, skipped_without, wait_for, wait_until};

use crate::{AWKWARD, assert_plain, assert_shows, commit, with_steps};

fn tmux_on(sandbox: &Sandbox, socket: &str) -> Command {
    let mut command = sandbox.command("tmux");
    command.args(["-u", "-f/dev/null", "-S", socket]).env_remove("NO_COLOR");
    command
}

/// A shell command in a tmux server of its own, at 80×24.
struct Terminal<'a>(&'a Sandbox, String, Child);

impl<'a> Terminal<'a> {
    fn open(sandbox: &'a Sandbox, script: &str) -> Self {
        let socket = format!("tmux-{}.sock", fastrand::u32(..));
        // In the foreground, so that it ends with the sandbox.
        let server = tmux_on(sandbox, &socket).arg("-D").stdout(Stdio::null()).spawn().unwrap();
        wait_until("tmux listens", || UnixStream::connect(sandbox.path(&socket)).is_ok());
        let terminal = Self(sandbox, socket, server);
        let script = format!("{script}; echo ended with $?; exec cat");
        terminal.tmux(&["new-session", "-d", "-x80", "-y24", "sh", "-c", &script]);
        terminal
    }

    fn tmux(&self, arguments: &[&str]) -> String {
        Outcome::of(tmux_on(self.0, &self.1).args(arguments)).ok()
    }

    /// Waits until the screen has all of `phrases`, however its columns are padded.
    #[track_caller]
    fn await_screen(&self, phrases: &[&str]) -> String {
        wait_for(&format!("the screen shows {phrases:?}"), || {
            let screen = self.tmux(&["capture-pane", "-p"]);
            let squeezed = screen.split_whitespace().collect::<Vec<_>>().join(" ");
            phrases.iter().all(|phrase| squeezed.contains(phrase)).then_some(screen)
        })
    }
}

impl Drop for Terminal<'_> {
    fn drop(&mut self) {
        let _ = self.2.kill().and_then(|()| self.2.wait());
    }
}

#[test]
fn top_follows_the_job_the_keys_and_the_terminals_size() {
    if skipped_without("tmux") {
        return;
    }
    let sandbox = Sandbox::default();
    let daemon = with_steps(&sandbox, "-n 12", &[5]);
    commit(&sandbox, 11, |commit| AWKWARD.iter().for_each(|text| _ = commit.put(text, text)));
    let terminal = Terminal::open(&sandbox, "ctl top --interval 50ms");
    terminal.await_screen(&[
        "Job running",
        "of shared memory",
        "Checkpoint 1,",
        "0 step integer 8 B 5",
    ]);
    commit(&sandbox, 0, |commit| _ = commit.put("step", 6));
    daemon.kill_worker(0);
    terminal.await_screen(&["8 B 6", "1 restart,", "rank 0 last was killed by SIGKILL", "█"]);

    terminal.tmux(&["send-keys", "End"]);
    terminal.await_screen(&["11 running", "from rank 11", r"\u{1b}]0;title", "q quit"]);
    terminal.tmux(&["resize-window", "-x60", "-y12"]);
    terminal.await_screen(&["1 to 2 of 7"]);
    terminal.tmux(&["send-keys", "PageDown"]);
    terminal.await_screen(&["3 to 4 of 7"]);
    terminal.tmux(&["resize-window", "-x3", "-y2"]);
    wait_until("it is redrawn", || terminal.tmux(&["capture-pane", "-p"]).lines().count() == 2);
    terminal.tmux(&["resize-window", "-x140", "-y50"]);
    terminal.await_screen(&["TREND 0 running", "11 running"]);

    daemon.stop();
    terminal.await_screen(&["Job stopped", "Values in checkpoint 2"]);
    terminal.tmux(&["send-keys", "q"]);
    assert_eq!(terminal.await_screen(&["ended with"]).trim(), "ended with 0");
}

#[test]
fn top_holds_no_cut_between_frames() {
    if skipped_without("tmux") {
        return;
    }
    let sandbox = Sandbox::default();
    let _daemon = with_steps(&sandbox, "--readers 1", &[5]);
    let terminal = Terminal::open(&sandbox, "ctl top --interval 1h");
    terminal.await_screen(&["0.0 commits/s", "Values in the live job"]);
    let only_seat = sandbox.job().snapshot().unwrap();
    assert_eq!(sandbox.job().snapshot().err().unwrap().kind(), ErrorKind::NoSeat);
    terminal.tmux(&["send-keys", "Down"]);
    terminal.await_screen(&["No values: all 1 seats"]);
    drop(only_seat);
    terminal.tmux(&["send-keys", "C-c"]);
    terminal.await_screen(&["ended with 0"]);
}

#[test]
fn top_prints_rates_as_json_lines() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start("-n 2", &["checkpointd", "demo-worker"]);
    wait_until("a frame shows commits", || {
        let lines = sandbox.ctl(&["top", "--json", "-n2", "--interval", "50ms"]).ok();
        let frames: Vec<Value> =
            lines.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
        let [before, after] = [0, 1].map(|frame| &frames[frame]["workers"][1]);
        let commits = after["commit"].as_f64().unwrap() - before["commit"].as_f64().unwrap();
        let rate = after["commits_per_second"].as_f64().unwrap();
        assert!(rate <= commits / 0.05 && (rate > 0.0) == (commits > 0.0), "{lines}");
        commits > 0.0 && after["state_bytes"] == 40
    });
}

#[test]
fn only_a_terminal_gets_colour_and_it_gets_no_raw_values() {
    if skipped_without("tmux") {
        return;
    }
    let sandbox = Sandbox::default();
    let _daemon = with_steps(&sandbox, "", &[1]);
    sandbox.put(0, &["step=\x1b[31mred"]).ok();
    let script = "ctl status; ctl diff; ctl check true; ctl get step; ctl get none";
    for (prefix, coloured) in
        [("", true), ("export NO_COLOR=1;", false), ("export TERM=dumb;", false)]
    {
        let terminal = Terminal::open(&sandbox, &format!("{prefix}{script}"));
        assert_shows(&terminal.await_screen(&["ended with 3"]), &[r"\u{1b}[31mred error:"]);
        let screen = terminal.tmux(&["capture-pane", "-p", "-e"]);
        assert_eq!(screen.contains('\x1b'), coloured, "{screen}");
        assert_eq!(screen.contains("\x1b[32mrunning"), coloured, "{screen}");
    }
    let piped = sandbox.shell(&script.replace("ctl get step;", ""));
    assert_plain(&(piped.stdout + &piped.stderr));
}
