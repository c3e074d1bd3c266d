//! The simulator's back end of the memory traits.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::ops::Range;
use std::ptr::NonNull;
use std::rc::Rc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use corosensei::Yielder;
use shm_registers::{Fault, Memory, OsServices, WORD};

/// Small, so that small values cross pages.
const PAGE: u64 = 128;

pub(super) struct SimMachine {
    bytes: RefCell<Vec<u8>>,
    committed: RefCell<Vec<bool>>,
    now: Cell<u64>,
    page_requests: Cell<u64>,
    failing_requests: RefCell<Range<u64>>,
    lease_holders: RefCell<BTreeMap<u64, Rc<SimProcessState>>>,
}

impl SimMachine {
    pub(super) fn new(size: u64, committed: bool) -> Self {
        let pages = size.div_ceil(PAGE);
        Self {
            bytes: RefCell::new(vec![0; (pages * PAGE) as usize]),
            committed: RefCell::new(vec![committed; pages as usize]),
            now: Cell::new(0),
            page_requests: Cell::new(0),
            failing_requests: RefCell::new(0..0),
            lease_holders: RefCell::default(),
        }
    }

    pub(super) fn fail_page_requests(&self, skip: u64, count: u64) {
        let first = self.page_requests.get() + skip;
        self.failing_requests.replace(first..first.saturating_add(count));
    }

    pub(super) fn committed_bytes(&self) -> u64 {
        self.committed.borrow().iter().filter(|&&page| page).count() as u64 * PAGE
    }

    fn end_of(&self, at: u64, len: u64) -> Result<u64, Fault> {
        let size = self.bytes.borrow().len() as u64;
        at.checked_add(len).filter(|&end| end <= size).ok_or(Fault::OutOfRange)
    }
}

/// What the scheduler and one process's handles share.
#[derive(Default)]
pub(super) struct SimProcessState {
    yielder: Cell<Option<NonNull<Yielder<(), ()>>>>,
    ended: Cell<bool>,
    steps: Cell<u64>,
}

impl SimProcessState {
    pub(super) fn run(&self, yielder: &Yielder<(), ()>, body: impl FnOnce()) {
        struct EndOnExit<'a>(&'a SimProcessState);
        impl Drop for EndOnExit<'_> {
            fn drop(&mut self) {
                self.0.end();
            }
        }
        let _also_on_panic = EndOnExit(self);
        self.yielder.set(Some(yielder.into()));
        body();
    }

    pub(super) fn end(&self) {
        self.ended.set(true);
    }

    pub(super) fn steps(&self) -> u64 {
        self.steps.get()
    }

    #[allow(unsafe_code)]
    fn await_turn(&self) -> Result<(), Fault> {
        // A destructor that runs during a panic must not switch stacks.
        let alive = || !self.ended.get() && !std::thread::panicking();
        if let Some(yielder) = self.yielder.get().filter(|_| alive()) {
            // SAFETY: the life has not ended, so `run` is still on the coroutine's stack with the
            // yielder, and a process's handles are used only by its own body.
            unsafe { yielder.as_ref() }.suspend(());
        }
        if !alive() {
            return Err(Fault::CutOff);
        }
        self.steps.set(self.steps.get() + 1);
        Ok(())
    }
}

/// One process's handle on simulated memory. Only that process may use it or its clones.
#[derive(Clone)]
pub struct SimMemory {
    machine: Rc<SimMachine>,
    life: Rc<SimProcessState>,
}

impl SimMemory {
    pub(super) fn new(machine: Rc<SimMachine>, life: Rc<SimProcessState>) -> Self {
        Self { machine, life }
    }

    /// A logical time, larger at every call, for the start and end of an operation.
    pub fn now(&self) -> u64 {
        self.machine.now.replace(self.machine.now.get() + 1)
    }

    /// The accesses that this process has made.
    pub fn steps(&self) -> u64 {
        self.life.steps()
    }

    /// A step that touches nothing. Without one, an operation starts the moment the last one ends.
    pub fn pause(&self) -> Result<(), Fault> {
        self.life.await_turn()
    }

    /// Holds a lease until this process ends. One that nobody ever took counts as held.
    pub fn take_lease(&self, number: u64) {
        self.machine.lease_holders.borrow_mut().insert(number, self.life.clone());
    }

    fn access<T>(&self, at: u64, len: usize, act: impl FnOnce(&mut [u8]) -> T) -> Result<T, Fault> {
        self.life.await_turn()?;
        let end = self.machine.end_of(at, len as u64)?;
        let pages = (at / PAGE) as usize..end.div_ceil(PAGE) as usize;
        let backed = self.machine.committed.borrow()[pages].iter().all(|&page| page);
        assert!(backed, "bytes {at}..{end} lie on a page that is not committed");
        Ok(act(&mut self.machine.bytes.borrow_mut()[at as usize..end as usize]))
    }

    fn modify(&self, at: u64, change: impl FnOnce(u64) -> u64) -> Result<u64, Fault> {
        if !at.is_multiple_of(WORD) {
            return Err(Fault::OutOfRange);
        }
        self.access(at, WORD as usize, |bytes| {
            let old = u64::from_le_bytes((&*bytes).try_into().expect("a word"));
            bytes.copy_from_slice(&change(old).to_le_bytes());
            old
        })
    }
}

fn halves(len: usize) -> impl Iterator<Item = Range<usize>> {
    [0..len / 2, len / 2..len].into_iter().filter(|half| !half.is_empty())
}

impl Memory for SimMemory {
    fn size(&self) -> u64 {
        self.machine.bytes.borrow().len() as u64
    }

    fn load(&self, at: u64, _: Ordering) -> Result<u64, Fault> {
        self.modify(at, |old| old)
    }

    fn store(&self, at: u64, value: u64, _: Ordering) -> Result<(), Fault> {
        self.modify(at, |_| value).map(drop)
    }

    fn compare_and_swap(&self, at: u64, expected: u64, new: u64) -> Result<u64, Fault> {
        self.modify(at, |old| if old == expected { new } else { old })
    }

    fn fetch_add(&self, at: u64, amount: u64) -> Result<u64, Fault> {
        self.modify(at, |old| old.wrapping_add(amount))
    }

    fn read(&self, at: u64, into: &mut [u8]) -> Result<(), Fault> {
        halves(into.len()).try_for_each(|half| {
            self.access(at + half.start as u64, half.len(), |from| into[half].copy_from_slice(from))
        })
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        halves(bytes.len()).try_for_each(|half| {
            self.access(at + half.start as u64, half.len(), |to| to.copy_from_slice(&bytes[half]))
        })
    }
}

impl OsServices for SimMemory {
    fn page_size(&self) -> u64 {
        PAGE
    }

    fn commit_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.life.await_turn()?;
        let machine = &self.machine;
        let pages = (at / PAGE) as usize..machine.end_of(at, len)?.div_ceil(PAGE) as usize;
        let request = machine.page_requests.replace(machine.page_requests.get() + 1);
        if machine.failing_requests.borrow().contains(&request) {
            return Err(Fault::Full);
        }
        machine.committed.borrow_mut()[pages].fill(true);
        Ok(())
    }

    fn release_pages(&self, at: u64, len: u64) -> Result<(), Fault> {
        self.life.await_turn()?;
        for page in at.div_ceil(PAGE)..self.machine.end_of(at, len)? / PAGE {
            self.machine.committed.borrow_mut()[page as usize] = false;
            self.machine.bytes.borrow_mut()[(page * PAGE) as usize..][..PAGE as usize].fill(0);
        }
        Ok(())
    }

    fn sleep(&self, _: u64, _: u64, _: Duration) -> Result<(), Fault> {
        self.life.await_turn()
    }

    fn wake(&self, _: u64) -> Result<(), Fault> {
        self.life.await_turn()
    }

    fn is_leased(&self, number: u64) -> Result<bool, Fault> {
        self.life.await_turn()?;
        Ok(self.machine.lease_holders.borrow().get(&number).is_none_or(|life| !life.ended.get()))
    }
}
