//! A used segment with words scribbled over. Opening, reading and joining it may fail, but must not
//! panic, hang or take much memory.

#![no_main]

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use checkpointer::Saver;
use job_core::{Directory, JobSegment, Reader, Role, Setup, Sizing};
use shm_registers::{Mapped, Memory, Place, WORD};
use snapshot::keyed::{Keyed, Tag};
use snapshot::stamped::{Cut, Layout, Writer};

const ALIGN: u64 = 2 << 20;
const ARENA: u64 = 8 << 20;
const SETUP: u64 = 256;
const SEATS: usize = 3;

/// Leaves versions that are current, held by a reader, deleted, patched and never committed.
fn fill(memory: &Mapped, layout: Layout) -> snapshot::Result<Option<Cut<Mapped>>> {
    let mut writer = Writer::join(memory.clone(), layout, 0)?;
    let mut held = None;
    for round in 0..3 {
        for kind in 0..7 {
            let tag = Tag { kind, detail: &[1, 8][..usize::from(kind / 5)] };
            let len = 8 << round;
            writer.put(&[b'a' + kind], tag, &vec![b'1'; len])?;
        }
        writer.commit()?;
        if round == 1 {
            held = Some(Cut::take(memory.clone(), layout, SEATS - 1)?);
        }
    }
    writer.patch(b"a", 3, b"x")?;
    writer.delete(b"b");
    writer.commit()?;
    writer.put(b"staged", Tag::default(), b"never")?;
    Ok(held)
}

fn read(segment: &Arc<JobSegment>) -> job::Result<()> {
    let _ = (segment.run(), segment.progress(0), segment.latest_commit(0));
    let _ = (Saver::inspect(segment), Reader::free_dead_seats(segment));
    let cut = job::internal::cut_of(Reader::new(segment.clone(), Role::Tool).cut()?);
    for state in cut.workers().iter().chain([cut.shared()]) {
        let _ = (state.get::<u64>("c"), state.get::<String>("b"));
        for item in state.items()? {
            let _ = (item.value_type(), item.value().map(|value| value.bytes().last().copied()));
        }
    }
    Ok(())
}

fn go_on(memory: &Mapped, layout: Layout) -> snapshot::Result<()> {
    let mut writer = Writer::join(memory.clone(), layout, 0)?;
    for round in 0..3 {
        if let Some(version) = writer.find(b"c")? {
            writer.read(&version)?;
        }
        writer.put(b"d", Tag::default(), &vec![0; 100 * round])?;
        writer.patch(b"a", 0, b"y")?;
        writer.delete(b"e");
        writer.commit()?;
    }
    Ok(())
}

libfuzzer_sys::fuzz_target!(|input: (bool, Vec<(u8, u8, u8, u64)>)| {
    let (reseal, scribbles) = input;
    let folder = fuzz::scratch();
    let place = Place::File(folder.path().join("segment"));
    let sizing =
        Sizing { protocol: "stamped".into(), workers: 2, seats: SEATS, worker_bytes: ARENA };
    let setup = Setup::new(1, &Directory::open(folder.path()).unwrap(), sizing);
    let all = JobSegment::create(&place, setup).unwrap().segment().memory();
    let layout = Layout::new(2, SEATS, ARENA, ALIGN).unwrap();
    let memory = all.window(ALIGN, layout.size()).unwrap();
    let _held = fill(&memory, layout).unwrap();

    let arena = ALIGN + layout.arena(0).start;
    let regions = [0, 8192, ALIGN, arena, arena, arena + ARENA / 4, arena + ARENA];
    for (region, word, how, number) in scribbles {
        let at = regions[usize::from(region) % regions.len()] + u64::from(word) * WORD;
        let old = all.load(at, SeqCst).unwrap();
        let new = [number, old ^ 1 << (number % 64), old.wrapping_add(number as i8 as u64), !0, 0];
        all.store(at, new[usize::from(how) % new.len()], SeqCst).unwrap();
    }
    if reseal {
        let seal = all.load(SETUP, SeqCst).unwrap();
        let mut setup = vec![0; (seal >> 32).min(4096) as usize];
        all.read(SETUP + WORD, &mut setup).unwrap();
        all.store(SETUP, seal >> 32 << 32 | u64::from(crc32fast::hash(&setup)), SeqCst).unwrap();
    }

    let Ok(segment) = JobSegment::open(&place).map(Arc::new) else { return };
    let _ = (read(&segment), go_on(&memory, layout), read(&segment));
});
