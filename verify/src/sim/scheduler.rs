//! Starts, steps and kills simulated processes.

use std::cell::Cell;
use std::rc::Rc;

use corosensei::stack::DefaultStack;
use corosensei::{Coroutine, CoroutineResult};

use super::memory::{SimMachine, SimMemory, SimProcessState};

const STACK_BYTES: usize = 256 << 10;

thread_local! {
    /// Mapping a stack costs more than most simulated runs.
    static SPARE_STACKS: Cell<Vec<DefaultStack>> = const { Cell::new(Vec::new()) };
}

/// One life of a process. A restart is a new `spawn`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pid(usize);

struct Process {
    life: Rc<SimProcessState>,
    /// `None` once it has ended.
    body: Option<Coroutine<(), (), ()>>,
}

/// A memory and the processes that share it.
pub struct Sim {
    machine: Rc<SimMachine>,
    processes: Vec<Process>,
}

impl Sim {
    /// Zeroed memory whose pages are all committed.
    pub fn new(size: u64) -> Self {
        Self { machine: Rc::new(SimMachine::new(size, true)), processes: Vec::new() }
    }

    /// Memory in which touching a page that is not committed panics, as a real one may SIGBUS.
    pub fn uncommitted(size: u64) -> Self {
        Self { machine: Rc::new(SimMachine::new(size, false)), processes: Vec::new() }
    }

    /// A handle outside the schedule, for setting up and inspecting: its accesses happen at once.
    pub fn memory(&self) -> SimMemory {
        SimMemory::new(self.machine.clone(), Rc::default())
    }

    /// Starts a process and runs it up to its first access.
    pub fn spawn(&mut self, body: impl FnOnce(SimMemory) + 'static) -> Pid {
        let life = Rc::<SimProcessState>::default();
        let memory = SimMemory::new(self.machine.clone(), life.clone());
        let own = life.clone();
        let mut stacks = SPARE_STACKS.take();
        let stack =
            stacks.pop().unwrap_or_else(|| DefaultStack::new(STACK_BYTES).expect("a stack"));
        SPARE_STACKS.set(stacks);
        let body =
            Coroutine::with_stack(stack, move |yielder, ()| own.run(yielder, || body(memory)));
        self.processes.push(Process { life, body: Some(body) });
        let pid = Pid(self.processes.len() - 1);
        self.step(pid);
        pid
    }

    /// Lets a process make one access. Returns whether it has more to make.
    pub fn step(&mut self, pid: Pid) -> bool {
        let slot = &mut self.processes[pid.0].body;
        let Some(body) = slot else { return false };
        let outcome = body.resume(());
        let ended = slot.take_if(|_| outcome == CoroutineResult::Return(()));
        if let Some(ended) = ended {
            let mut stacks = SPARE_STACKS.take();
            stacks.push(ended.into_stack());
            SPARE_STACKS.set(stacks);
        }
        slot.is_some()
    }

    /// Lets a process make up to `steps` accesses. Returns whether it has more to make.
    pub fn run(&mut self, pid: Pid, steps: u64) -> bool {
        (0..steps).all(|_| self.step(pid)) && self.is_running(pid)
    }

    /// Kills a process before its next access. That and every later one, also from a destructor,
    /// fails with [`Fault::CutOff`](shm_registers::Fault::CutOff) and has no effect.
    pub fn kill(&mut self, pid: Pid) {
        self.processes[pid.0].life.end();
        self.step(pid);
    }

    pub fn is_running(&self, pid: Pid) -> bool {
        self.processes[pid.0].body.is_some()
    }

    /// The accesses that a process has made.
    pub fn steps(&self, pid: Pid) -> u64 {
        self.processes[pid.0].life.steps()
    }

    /// Makes `count` requests for pages fail, after the next `skip` have succeeded.
    pub fn fail_page_requests(&mut self, skip: u64, count: u64) {
        self.machine.fail_page_requests(skip, count);
    }

    pub fn committed_bytes(&self) -> u64 {
        self.machine.committed_bytes()
    }
}

impl Drop for Sim {
    fn drop(&mut self) {
        for process in &self.processes {
            process.life.end();
        }
        if !std::thread::panicking() {
            for pid in 0..self.processes.len() {
                self.kill(Pid(pid));
            }
        }
    }
}
