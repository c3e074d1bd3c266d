//! Safe code may read bytes that another thread writes. The workspace builds this optimised.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use shm_registers::{Mapped, Memory, OsServices, Place, Segment};

/// A compiler that may assume that nothing races takes two reads for one, and this for false.
fn sees_a_change<const LEN: usize>(memory: &Mapped) -> bool {
    let mut first = [0; LEN];
    memory.read(0, &mut first).unwrap();
    (0..1u64 << 34).any(|_| {
        let mut later = [0; LEN];
        memory.read(0, &mut later).unwrap();
        later[0] != first[0]
    })
}

#[test]
fn a_read_sees_what_another_thread_writes_meanwhile() {
    let place = Place::Named(format!("shm-registers-racing-{}", std::process::id()));
    let memory = Segment::create(&place, 4096).unwrap().memory();
    place.remove().unwrap();
    memory.commit_pages(0, 4096).unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for byte in (0..=u8::MAX).cycle().take_while(|_| !done.load(Relaxed)) {
                memory.write(0, &[byte; 128]).unwrap();
            }
        });
        let seen = [
            sees_a_change::<1>(&memory),
            sees_a_change::<8>(&memory),
            sees_a_change::<24>(&memory),
            sees_a_change::<64>(&memory),
            sees_a_change::<128>(&memory),
        ];
        done.store(true, Relaxed);
        assert_eq!(seen, [true; 5]);
    });
}
