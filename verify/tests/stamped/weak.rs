//! The shipped memory orderings, under loom. The protocol passes each ordering to the memory, so a
//! memory made of loom's atomics checks the very code that ships.

use std::panic::{self, catch_unwind};
use std::rc::Rc;
use std::sync::Once;
use std::sync::atomic::Ordering::{self, Relaxed, Release, SeqCst};
use std::time::Duration;

use loom::cell::Cell;
use loom::sync::atomic::{AtomicU64, fence};
use shm_registers::{Fault, LINE, Memory, OsServices, WORD};
use snapshot::keyed::{Keyed, Tag};
use snapshot::stamped::{Approach, Cut, Layout, Steps, Writer};

/// To show that the models can fail.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Weakened {
    Nothing,
    HeadStore,
    ReleaseStores,
    Fence,
    LeavingStore,
}

/// Words are atomics. Bytes lie in cells, a line each, where loom reports any race.
#[derive(Clone)]
struct Loom(Rc<(Vec<AtomicU64>, Vec<CacheLine>)>, Weakened);

type CacheLine = Cell<[u8; LINE as usize]>;

impl Loom {
    fn new(layout: Layout, weakened: Weakened) -> Self {
        let words = (0..layout.size() / WORD).map(|_| AtomicU64::new(0)).collect();
        let lines = (0..layout.size() / LINE).map(|_| Cell::new([0; LINE as usize])).collect();
        let memory = Self(Rc::new((words, lines)), weakened);
        // A `SeqCst` load never sees a store that happened before a `SeqCst` one to the same word.
        // Loom knows that only if both are `SeqCst`, so steps' first words and pledges are, here.
        for at in (128..192).step_by(WORD as usize) {
            memory.store(at, 0, SeqCst).unwrap();
        }
        layout.init(&memory).unwrap();
        memory
    }

    fn word(&self, at: u64) -> &AtomicU64 {
        &self.0.0[(at / WORD) as usize]
    }
}

impl Memory for Loom {
    fn size(&self) -> u64 {
        self.0.0.len() as u64 * WORD
    }

    fn load(&self, at: u64, order: Ordering) -> Result<u64, Fault> {
        Ok(self.word(at).load(order))
    }

    fn store(&self, at: u64, value: u64, order: Ordering) -> Result<(), Fault> {
        let order = match (self.1, order) {
            (Weakened::HeadStore, SeqCst) if value > 1 => Release,
            (Weakened::LeavingStore, SeqCst) if value >> 60 == 3 => Release,
            (Weakened::ReleaseStores, Release) => Relaxed,
            (_, Release) if value >> 60 == 2 => SeqCst,
            _ => order,
        };
        self.word(at).store(value, order);
        Ok(())
    }

    fn compare_and_swap(&self, at: u64, expected: u64, new: u64) -> Result<u64, Fault> {
        let (Ok(old) | Err(old)) = self.word(at).compare_exchange(expected, new, SeqCst, SeqCst);
        Ok(old)
    }

    fn fetch_add(&self, at: u64, amount: u64) -> Result<u64, Fault> {
        Ok(self.word(at).fetch_add(amount, SeqCst))
    }

    fn release_fence(&self) -> Result<(), Fault> {
        if self.1 != Weakened::Fence {
            fence(Release);
        }
        Ok(())
    }

    fn read(&self, at: u64, into: &mut [u8]) -> Result<(), Fault> {
        into.copy_from_slice(
            &self.0.1[(at / LINE) as usize].get()[(at % LINE) as usize..][..into.len()],
        );
        Ok(())
    }

    fn write(&self, at: u64, bytes: &[u8]) -> Result<(), Fault> {
        let cell = &self.0.1[(at / LINE) as usize];
        let mut line = cell.get();
        line[(at % LINE) as usize..][..bytes.len()].copy_from_slice(bytes);
        cell.set(line);
        Ok(())
    }
}

impl OsServices for Loom {
    fn page_size(&self) -> u64 {
        4096
    }

    fn commit_pages(&self, _: u64, _: u64) -> Result<(), Fault> {
        Ok(())
    }

    fn release_pages(&self, _: u64, _: u64) -> Result<(), Fault> {
        Ok(())
    }

    fn sleep(&self, _: u64, _: u64, _: Duration) -> Result<(), Fault> {
        unreachable!("stamped never sleeps")
    }

    fn wake(&self, _: u64) -> Result<(), Fault> {
        unreachable!("stamped never sleeps")
    }
}

fn model(preemptions: usize, body: impl Fn() + Send + Sync + 'static) {
    // Printing a backtrace overflows loom's small stacks, and the test would hang instead of fail.
    static NO_BACKTRACE: Once = Once::new();
    NO_BACKTRACE.call_once(|| {
        let usual = panic::take_hook();
        panic::set_hook(Box::new(move |info| match std::thread::current().name() {
            Some(test) if test.starts_with("weak::") => eprintln!("{info}"),
            _ => usual(info),
        }));
    });
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound = Some(preemptions);
    builder.max_branches = 10_000;
    builder.check(body);
}

/// Commits a value that is the commit's own number.
fn commit(writer: &mut Writer<Loom>) {
    writer.commit_one(b"k", Tag::default(), &[writer.head() as u8 + 1]).unwrap();
}

/// A writer goes round its buffers while a reader takes a cut and reads it in place.
fn reuse_under_a_reader(weakened: Weakened) {
    model(2, move || {
        let layout = Layout::new(1, 1, 1024, LINE).unwrap();
        let memory = Loom::new(layout, weakened);
        let mut writer = Writer::join(memory.clone(), layout, 0).unwrap();
        commit(&mut writer);
        commit(&mut writer);
        let reader = loom::thread::spawn(move || {
            let cut = Cut::take(memory, layout, 0).unwrap();
            let values: Vec<_> =
                cut.versions(0).unwrap().iter().map(|it| cut.read(it).unwrap()).collect();
            assert_eq!(values, [[cut.commits()[0] as u8]]);
        });
        for _ in 0..3 {
            commit(&mut writer);
        }
        reader.join().unwrap();
    });
}

#[test]
fn a_cut_reads_whole_values_of_its_own_commit() {
    reuse_under_a_reader(Weakened::Nothing);
}

#[test]
fn weaker_orderings_are_caught() {
    for weakened in [Weakened::HeadStore, Weakened::ReleaseStores, Weakened::Fence] {
        assert!(catch_unwind(|| reuse_under_a_reader(weakened)).is_err(), "{weakened:?} passed");
    }
}

#[test]
fn two_workers_that_commit_and_then_cut_agree_on_the_order() {
    model(3, || {
        let layout = Layout::new(2, 2, 1280, LINE).unwrap();
        let memory = Loom::new(layout, Weakened::Nothing);
        let [first, second] = [0, 1].map(|worker| {
            let memory = memory.clone();
            let mut writer = Writer::join(memory.clone(), layout, worker).unwrap();
            move || {
                writer.commit().unwrap();
                Cut::take(memory, layout, worker).unwrap().commits().to_vec()
            }
        });
        let second = loom::thread::spawn(second);
        let cuts = [first(), second.join().unwrap()];
        assert!(cuts[0][0] == 1 && cuts[1][1] == 1 && cuts.contains(&vec![1, 1]), "{cuts:?}");
    });
}

/// Commits a value that is the step's own number.
fn commit_step(writer: &mut Writer<Loom>, step: u8) {
    writer.put(b"k", Tag::default(), &[step]).unwrap();
    writer.commit_step(step.into()).unwrap();
}

/// The step that all workers have at the line, read in place.
fn read_line(memory: Loom, layout: Layout) -> u8 {
    let cut = Cut::take_line(memory, layout, 0).unwrap();
    let first_bytes: Vec<_> = (0..layout.workers())
        .flat_map(|worker| cut.versions(worker).unwrap())
        .map(|version| cut.read(&version).unwrap()[0])
        .collect();
    assert_eq!(first_bytes, vec![first_bytes[0]; 2 * layout.workers()]);
    first_bytes[0]
}

/// A writer moves the line on and reuses its buffers while a reader holds one.
fn steps_under_a_reader(weakened: Weakened) {
    model(1, move || {
        let layout = Layout::new(1, 1, 2048, LINE).unwrap();
        let memory = Loom::new(layout, weakened);
        let mut writer = Writer::join(memory.clone(), layout, 0).unwrap();
        commit_step(&mut writer, 1);
        commit_step(&mut writer, 2);
        let reader = loom::thread::spawn(move || read_line(memory, layout));
        commit_step(&mut writer, 3);
        commit_step(&mut writer, 4);
        assert!(reader.join().unwrap() >= 2);
    });
}

#[test]
fn the_line_is_read_whole_while_it_moves() {
    steps_under_a_reader(Weakened::Nothing);
    assert!(catch_unwind(|| steps_under_a_reader(Weakened::ReleaseStores)).is_err());
}

/// A worker lets step 2 go while another asks for it: in a review, or as it commits the next.
fn want_a_leaving_step(in_review: bool, weakened: Weakened) {
    model(1, move || {
        let layout = Layout::new(2, 1, 2048, LINE).unwrap();
        let memory = Loom::new(layout, weakened);
        let mut leader = Writer::join(memory.clone(), layout, 0).unwrap();
        commit_step(&mut leader, 1);
        commit_step(&mut leader, 2);
        if in_review {
            leader.commit().unwrap();
            commit_step(&mut leader, 3);
        }
        commit_step(&mut Writer::join(memory.clone(), layout, 1).unwrap(), 2);
        let theirs = memory.clone();
        let asker = loom::thread::spawn(move || Steps::new(&theirs, &layout).approach(2).unwrap());
        commit_step(&mut leader, 4);
        if asker.join().unwrap() == Approach::Reached {
            assert_eq!(read_line(memory, layout), 2);
        }
    });
}

#[test]
fn a_step_that_is_reached_is_kept() {
    for (in_review, weakened) in [(true, Weakened::LeavingStore), (false, Weakened::HeadStore)] {
        want_a_leaving_step(in_review, Weakened::Nothing);
        assert!(catch_unwind(|| want_a_leaving_step(in_review, weakened)).is_err(), "{weakened:?}");
    }
}
