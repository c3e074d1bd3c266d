//! What commits cost in steps and in pages, one process at a time.

use std::sync::atomic::Ordering::Relaxed;

use shm_registers::{Fault, Memory};
use snapshot::keyed::{Keyed, Tag};
use snapshot::stamped::{Cut, Layout, Writer};
use verify::sim::Sim;

use crate::counting::CountingMemory;
use crate::script::{self, ExpectedKeys};

const VALUE: usize = 64 << 10;

fn world() -> (Sim, Layout, Writer<CountingMemory>) {
    let layout = Layout::new(1, 70, 8 << 20, 128).unwrap();
    let sim = Sim::uncommitted(layout.size());
    layout.init(&sim.memory()).unwrap();
    let writer = Writer::join(CountingMemory::plain(sim.memory()), layout, 0).unwrap();
    (sim, layout, writer)
}

fn put(writer: &mut Writer<CountingMemory>, name: &str, fill: u8) {
    writer.commit_one(name.as_bytes(), Tag::default(), &[fill; VALUE]).unwrap();
}

/// Committed memory, in values.
fn versions(sim: &Sim) -> u64 {
    sim.committed_bytes() / VALUE as u64
}

#[test]
fn a_steady_commit_takes_eight_steps_and_asks_nothing_of_the_host() {
    let (sim, layout, mut writer) = world();
    let counting = writer.memory().clone();
    let _held = Cut::take(sim.memory(), layout, 69).unwrap();
    for fill in 0..3 {
        put(&mut writer, "key", fill);
    }
    let host_calls = counting.gauges.host_calls.get();
    for fill in 0..200 {
        counting.within(8, || put(&mut writer, "key", fill));
    }
    assert_eq!(counting.gauges.host_calls.get(), host_calls);
}

#[test]
fn pins_take_memory_only_for_the_seats_in_use() {
    let bytes_a_worker = |workers: usize| {
        let layout = Layout::new(workers, 2 * workers, 1 << 20, 128).unwrap();
        let sim = Sim::uncommitted(layout.size());
        layout.init(&sim.memory()).unwrap();
        let mut writer = Writer::join(CountingMemory::plain(sim.memory()), layout, 1).unwrap();
        writer.commit_one(b"key", Tag::default(), b"old").unwrap();
        let cut = Cut::take(sim.memory(), layout, workers).unwrap();
        for _ in 0..3 {
            writer.commit_one(b"key", Tag::default(), b"new").unwrap();
        }
        assert_eq!(cut.read(&cut.versions(1).unwrap()[0]).unwrap(), b"old");
        sim.committed_bytes() / workers as u64
    };
    assert!(bytes_a_worker(160) <= bytes_a_worker(16));
}

#[test]
fn each_held_cut_keeps_one_version_and_the_extra_ones_go_afterwards() {
    let (sim, layout, mut writer) = world();
    let mut cuts = Vec::new();
    for seat in 58..70 {
        for _ in 0..5 {
            put(&mut writer, "key", seat as u8);
        }
        assert_eq!(versions(&sim), 2 + cuts.len() as u64);
        cuts.push((seat as u8, Cut::take(sim.memory(), layout, seat).unwrap()));
    }
    for (fill, cut) in cuts {
        assert!(cut.read(&cut.versions(0).unwrap()[0]).unwrap() == [fill; VALUE]);
    }
    // Even if that key is never written again.
    for _ in 0..256 {
        writer.commit_one(b"other", Tag::default(), b"small").unwrap();
    }
    assert!(versions(&sim) <= 3, "{} versions", versions(&sim));
}

#[test]
fn deleted_and_shrunken_values_give_their_pages_back_once_readers_let_go() {
    let (sim, layout, mut writer) = world();
    let names: Vec<_> = (0..20).map(|number| format!("key {number}")).collect();
    for name in names.iter().chain(&names) {
        put(&mut writer, name, 1);
    }
    let cut = Cut::take(sim.memory(), layout, 0).unwrap();
    for name in &names[..10] {
        writer.delete(name.as_bytes());
    }
    for name in names[10..].iter() {
        writer.put(name.as_bytes(), Tag::default(), b"small").unwrap();
    }
    writer.commit().unwrap();
    assert_eq!(versions(&sim), 20);
    assert!(
        cut.versions(0).unwrap().iter().all(|version| cut.read(version).unwrap() == [1; VALUE])
    );
    drop(cut);
    for _ in 0..256 {
        writer.commit().unwrap();
    }
    assert_eq!(versions(&sim), 0);
}

#[test]
fn when_memory_is_full_a_delete_works_and_makes_room() {
    let (mut sim, _, mut writer) = world();
    put(&mut writer, "old", 1);
    sim.fail_page_requests(0, 2);
    assert_eq!(writer.put(b"new", Tag::default(), &[2; VALUE]), Err(Fault::Full.into()));
    sim.fail_page_requests(0, u64::MAX);
    writer.delete(b"old");
    assert_eq!(writer.commit(), Ok(2));
    put(&mut writer, "new", 2);
    assert_eq!(writer.names(), [b"new"]);
}

#[test]
fn a_steady_patch_copies_only_what_the_reused_buffer_missed() {
    let (sim, _, mut writer) = world();
    let mut expected = vec![0; VALUE];
    let counting = writer.memory().clone();
    put(&mut writer, "key", 0);
    for round in 1..50 {
        let offset = round * 1031;
        expected[offset..][..10].fill(round as u8);
        let copied = counting.gauges.bytes_written.get();
        writer.patch(b"key", offset as u64, &expected[offset..][..10]).unwrap();
        writer.commit().unwrap();
        assert!(round == 1 || counting.gauges.bytes_written.get() - copied <= 2048 + 10);
        assert!(writer.read(&writer.find(b"key").unwrap().unwrap()).unwrap() == expected);
    }
    assert_eq!(versions(&sim), 2);
}

#[test]
fn memory_stays_flat_over_long_runs_with_restarts_and_readers() {
    let (sim, layout, mut writer) = world();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut model = ExpectedKeys::new();
    let mut held = None;
    let mut most = 0;
    for _ in 0..20_000 {
        script::change(&mut rng, &mut writer, &mut model).unwrap();
        writer.commit().unwrap();
        if rng.u8(..20) == 0 {
            writer = Writer::join(CountingMemory::plain(sim.memory()), layout, 0).unwrap();
        }
        if rng.u8(..7) == 0 {
            if let Some((cut, then)) = held.take() {
                assert_eq!(script::state_in(&cut, 0, &mut rng).unwrap(), then);
            }
            held = Some((Cut::take(sim.memory(), layout, 3).unwrap(), model.clone()));
            most = most.max(sim.committed_bytes());
        }
    }
    assert!(most < 64 << 10, "{most} bytes for three keys of at most 3000");
}

#[test]
fn a_reader_notices_a_stray_write_to_its_seat_or_to_a_stamp() {
    // The bitmap's first word, the first seat, and the stamp of odd commits.
    for (at, word) in
        [(16, 0), (128, 0), (128 + 70 * 64 + 16, u64::MAX), (128 + 70 * 64 + 16, 1 << 40)]
    {
        let (sim, layout, mut writer) = world();
        put(&mut writer, "key", 1);
        let held = Cut::take(sim.memory(), layout, 0).unwrap();
        held.check_seat().unwrap();
        sim.memory().store(at, word, Relaxed).unwrap();
        let noticed = held.check_seat().and_then(|()| Cut::take(sim.memory(), layout, 1).map(drop));
        assert!(matches!(noticed, Err(snapshot::Error::Damaged(_))), "{at}: {noticed:?}");
    }
}
