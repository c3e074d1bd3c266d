//! A rank's tie to a daemon that did not start it, from its admission until it leaves.
//!
//! A thread listens to the daemon. It prints warnings, and if the daemon dies it has another take
//! up the same run. Commits go on meanwhile, since they need no daemon.

use std::io::Read;
use std::net::Shutdown;
use std::os::unix::net::UnixStream;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use job_core::Identity;
use job_core::control::{self, Arrival, Errand, Reply};
use nix::sys::signal::{SigSet, SigmaskHow, Signal, kill};
use nix::unistd::Pid;

use crate::arrival::{self, Door, warn};
use crate::{Error, ErrorKind, Result};

/// The pause between two tries to start a daemon grows by a second each time, up to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(30);

/// Those who have yet to leave, for `exit`.
static PRESENT: Mutex<Vec<Arc<Stay>>> = Mutex::new(Vec::new());

/// Dropping it leaves.
pub(crate) struct Presence(Arc<Stay>);

struct Stay {
    door: Door,
    arrival: Arrival,
    run: u64,
    incarnation: u64,
    /// `None` once the rank has left. It is locked while a daemon is being replaced.
    connection: Mutex<Option<Arc<UnixStream>>>,
}

impl Presence {
    pub fn keep(
        door: Door,
        arrival: Arrival,
        identity: &Identity,
        connection: UnixStream,
    ) -> Result<Self> {
        let stay = Arc::new(Stay {
            door,
            arrival,
            run: identity.run.unwrap_or_default(),
            incarnation: identity.incarnation.unwrap_or_default(),
            connection: Mutex::new(Some(Arc::new(connection))),
        });
        let listener = stay.clone();
        spawn_without_signals(move || listener.listen())
            .map_err(Error::io("watch the daemon in", &identity.directory))?;
        leave_at_exit(&stay);
        Ok(Self(stay))
    }

    /// The last rank to leave waits for the last checkpoint, and for the daemon to end.
    pub fn leave(&self) -> Result<()> {
        self.0.leave()
    }
}

impl Drop for Presence {
    fn drop(&mut self) {
        self.0.leave_with_warning();
    }
}

impl Stay {
    fn listen(&self) {
        loop {
            let Some(connection) = lock(&self.connection).clone() else { return };
            match control::receive(&*connection) {
                Ok(Reply::Warning(text)) => warn(&text),
                Ok(Reply::Signal(number)) => _ = kill(Pid::this(), Signal::try_from(number).ok()),
                Ok(_) => {}
                Err(_) if self.door.daemon.is_some() => self.replace_daemon(),
                Err(_) => return,
            }
        }
    }

    fn replace_daemon(&self) {
        let back = self.on(Errand::Return { run: self.run, incarnation: self.incarnation });
        for tries in 0.. {
            let mut connection = lock(&self.connection);
            if connection.is_none() {
                return;
            }
            match arrival::enter(&self.door, &back, &mut || false) {
                Ok(admission) => return *connection = Some(Arc::new(admission.connection)),
                // Nothing that it commits would be saved, and it may stand in a successor's way.
                Err(refusal) if refusal.kind() == ErrorKind::NotOwner => {
                    warn(&format!("ending rank {}: {refusal}", back.rank));
                    let _ = kill(Pid::this(), Signal::SIGKILL);
                }
                Err(cause) if tries == 0 => {
                    warn(&format!("no checkpoints are taken until a daemon runs again: {cause}"));
                }
                Err(_) => {}
            }
            drop(connection);
            std::thread::sleep(Duration::from_secs(tries + 1).min(LONGEST_PAUSE));
        }
    }

    fn leave(self: &Arc<Self>) -> Result<()> {
        // A forked child is no rank, and the thread that holds a lock may not exist in it.
        if self.arrival.pid != std::process::id() {
            return Ok(());
        }
        let Some(connection) = lock(&self.connection).take() else { return Ok(()) };
        lock(&PRESENT).retain(|other| !Arc::ptr_eq(other, self));
        let farewell = self.on(Errand::Leave { run: self.run, incarnation: self.incarnation });
        let answer = arrival::ask(&self.door, &farewell, &mut || false);
        let _ = connection.shutdown(Shutdown::Both);
        let (reply, mut until_the_end) = answer?;
        let _ = until_the_end.read_to_end(&mut Vec::new());
        match reply {
            Reply::Failed(cause) => Err(Error::new(ErrorKind::Io, cause)),
            _ => Ok(()),
        }
    }

    fn leave_with_warning(self: &Arc<Self>) {
        if let Err(cause) = self.leave() {
            warn(&cause.to_string());
        }
    }

    fn on(&self, errand: Errand) -> Arrival {
        Arrival { errand, ..self.arrival.clone() }
    }
}

/// Programs call `exit` without dropping anything.
fn leave_at_exit(stay: &Arc<Stay>) {
    extern "C" fn leave_all() {
        // Never waiting, since in a forked child the lock's holder may not exist.
        let present = PRESENT.try_lock().map(|present| present.clone()).unwrap_or_default();
        present.iter().for_each(Stay::leave_with_warning);
    }
    let mut present = lock(&PRESENT);
    if present.capacity() == 0 {
        // SAFETY: the function takes nothing, and glibc runs it before it unloads this library.
        #[allow(unsafe_code)]
        let _ = unsafe { nix::libc::atexit(leave_all) };
    }
    present.push(stay.clone());
}

/// The program's signals are for its own threads.
fn spawn_without_signals(work: impl FnOnce() + Send + 'static) -> std::io::Result<()> {
    let before = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
    let spawned = std::thread::Builder::new().name("checkpointd".into()).spawn(work);
    before.thread_set_mask()?;
    spawned.map(drop)
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
