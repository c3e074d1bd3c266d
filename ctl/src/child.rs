//! Running the user's command in our terminal, and outliving the signals that are meant for it.

use std::ffi::OsString;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};
use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::{Context, Result};
use clap::Args;
use job::ErrorKind;
use nix::libc::SI_KERNEL;
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal::{self, SIGCHLD, SIGHUP, SIGINT, SIGKILL, SIGQUIT, SIGTERM};
use nix::unistd::Pid;
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithRawSiginfo;

use crate::exit;

#[derive(Args)]
pub struct UserCommand {
    /// The program and its arguments
    #[arg(value_name = "COMMAND", required = true, trailing_var_arg = true)]
    words: Vec<OsString>,
}

impl UserCommand {
    /// Fails if there is no such program. The command finds `ctl` even if that is not installed.
    pub fn command(&self) -> Result<Command> {
        let program = &self.words[0];
        let mut command = Command::new(&self.words[0]);
        let inherited = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
        let own = std::env::current_exe().ok().and_then(|own| Some(own.parent()?.to_owned()));
        let path = std::env::join_paths(std::env::split_paths(&inherited).chain(own));
        let path = path.unwrap_or(inherited);
        if which::which_in(program, Some(&path), std::env::current_dir()?).is_err() {
            let message = format!(
                "cannot run {program:?}: check its spelling, that it is executable, and that it is \
                 on the PATH or starts with ./"
            );
            return Err(exit::error(ErrorKind::Invalid, message));
        }
        command.args(&self.words[1..]).env("PATH", path);
        // SAFETY: the closure makes one system call; it neither allocates nor takes a lock.
        #[allow(unsafe_code)]
        unsafe {
            command.pre_exec(|| Ok(set_pdeathsig(SIGKILL)?))
        };
        Ok(command)
    }
}

pub enum SignalEvent {
    ChildEnded,
    /// The terminal has sent this to the command as well.
    Typed(Signal),
    PassOn(Signal),
}

/// Once there is one, signals no longer end this process.
pub struct Foreground {
    pub sender: Sender<SignalEvent>,
    events: Receiver<SignalEvent>,
    /// The first signal that asked us, or the command, to end.
    pub interruption: Option<Signal>,
}

impl Foreground {
    pub fn new() -> Result<Self> {
        let caught = [SIGCHLD, SIGINT, SIGQUIT, SIGTERM, SIGHUP].map(|signal| signal as i32);
        let mut signals = SignalsInfo::<WithRawSiginfo>::new(caught)?;
        let (sender, events) = mpsc::channel();
        let relay = sender.clone();
        std::thread::spawn(move || {
            for info in &mut signals {
                let _ = relay.send(match Signal::try_from(info.si_signo).expect("one of ours") {
                    SIGCHLD => SignalEvent::ChildEnded,
                    key @ (SIGINT | SIGQUIT) if info.si_code == SI_KERNEL => {
                        SignalEvent::Typed(key)
                    }
                    signal => SignalEvent::PassOn(signal),
                });
            }
        });
        Ok(Self { sender, events, interruption: None })
    }

    pub fn run(&mut self, command: &mut Command) -> Result<ExitStatus> {
        let spawned = command.spawn();
        let mut child =
            spawned.with_context(|| format!("cannot run {:?}", command.get_program()))?;
        loop {
            match self.events.recv()? {
                SignalEvent::ChildEnded => {
                    if let Some(status) = child.try_wait()? {
                        return Ok(status);
                    }
                }
                SignalEvent::Typed(signal) => {
                    self.interruption.get_or_insert(signal);
                }
                SignalEvent::PassOn(signal) => {
                    self.interruption.get_or_insert(signal);
                    let _ = nix::sys::signal::kill(Pid::from_raw(child.id() as i32), signal);
                }
            }
        }
    }

    /// Between commands: fails if a signal has come.
    pub fn fail_if_interrupted(&mut self) -> Result<()> {
        let pending = self.events.try_iter().find_map(|event| match event {
            SignalEvent::Typed(signal) | SignalEvent::PassOn(signal) => Some(signal),
            SignalEvent::ChildEnded => None,
        });
        let signal = self.interruption.or(pending);
        match signal {
            Some(signal) => Err(exit::Code(128 + signal as u8).into()),
            None => Ok(()),
        }
    }
}

/// As a shell would give it.
pub fn exit_code(status: ExitStatus) -> u8 {
    status.code().or(status.signal().map(|signal| 128 + signal)).unwrap_or(1) as u8
}
