//! On a real segment and the lock-step clock: leases, refusals and damage.

use std::thread;

use fastrand::Rng;
use shm_registers::{Mapped, Memory, OsServices, Place, Segment};
use snapshot::synchronous::{BoundedStamps, Clock};
use snapshot::{Protocol, Result, Shape};
use tempfile::TempDir;

const SHAPE: Shape = Shape { processes: 8, components: 5, value_bytes: 8 };

fn segment(bytes: u64) -> (TempDir, Segment) {
    let directory = TempDir::new().unwrap();
    let segment = Segment::create(&Place::File(directory.path().join("segment")), bytes).unwrap();
    segment.memory().commit_pages(0, bytes).unwrap();
    (directory, segment)
}

#[track_caller]
fn is_refused<T>(result: Result<T>, because: &str) {
    let message = result.err().expect("a refusal").to_string();
    assert!(message.contains(because), "{message}");
}

#[test]
fn joining_without_the_lease_is_refused() {
    for protocol in super::all() {
        let (_directory, segment) = segment(protocol.footprint(SHAPE).unwrap());
        is_refused(protocol.join_mapped(segment.memory(), SHAPE, 3), "take lease 3");
    }
}

#[test]
fn parameters_clocks_and_shapes_are_checked() {
    let parse = str::parse::<Protocol>;
    let footprint = |name, shape| parse(name).unwrap().footprint(shape);
    assert_eq!(parse("bf-hybrid:3").unwrap().to_string(), "bf-hybrid:3");
    is_refused(parse("bf-tree:3"), "takes no parameter");
    for name in ["bf-hybrid:0", "bf-hybrid:", "bf-hybrid:-1", "bf-hybrid:c"] {
        is_refused(parse(name), "a whole number from 1 up");
    }
    is_refused(footprint("bf-hybrid:6", SHAPE), "from 1 to 5");
    is_refused(footprint("bf-hybrid-process:9", SHAPE), "from 1 to 8");
    is_refused(parse("afek").unwrap().on_clock(Clock::LockStep), "not synchronous");
    let processes = Shape::MOST_PROCESSES;
    let components = Shape::MOST_PROCESSES;
    for (protocol, value_bytes) in super::all().zip([usize::MAX, 1 << 32].into_iter().cycle()) {
        is_refused(protocol.footprint(Shape { processes, components, value_bytes }), "cannot fit");
    }
}

/// Bytes that are in use are overwritten between operations, which may fail but must return.
#[test]
fn damage_never_panics() {
    let mut rng = Rng::with_seed(4);
    for protocol in super::all() {
        let mut image = vec![0; protocol.footprint(SHAPE).unwrap() as usize];
        let (_directory, segment) = segment(image.len() as u64);
        let memory = segment.memory();
        let _lease = segment.leases().try_take(0).unwrap();
        let exercise = || -> Result<()> {
            let mut object = protocol.join_mapped(memory.clone(), SHAPE, 0)?;
            object.update(0, b"value")?;
            object.scan(&mut vec![Vec::new(); SHAPE.components])
        };
        (0..3).try_for_each(|_| exercise()).unwrap();
        memory.read(0, &mut image).unwrap();
        let used: Vec<_> = (0..image.len()).filter(|&at| image[at] != 0).collect();
        let mut damaged = |_: &u32| {
            memory.write(0, &image).unwrap();
            for _ in 0..3 {
                let near = rng.choice(&used).unwrap().saturating_sub(rng.usize(..4));
                memory.write(near as u64, &[rng.u8(..)]).unwrap();
            }
            exercise().is_err()
        };
        assert!((0..300).filter(&mut damaged).count() > 0, "{protocol} never noticed");
    }
}

#[test]
fn eight_threads_take_bounded_stamps_in_order() {
    const THREADS: usize = 8;
    let (_directory, segment) = segment(BoundedStamps::<Mapped>::footprint(THREADS, 16).unwrap());
    let work = |process: usize| {
        let _lease = segment.leases().try_take(process as u64).unwrap();
        let mut stamps = BoundedStamps::join(segment.memory(), THREADS, 16, process).unwrap();
        let mut older = stamps.acquire().unwrap();
        for _ in 0..50 {
            let newer = stamps.acquire().unwrap();
            let mut history = stamps.history().unwrap();
            history.retain(|stamp| [older, newer].contains(stamp));
            assert_eq!(history, [older, newer]);
            stamps.release(&[older]).unwrap();
            older = newer;
        }
    };
    thread::scope(|scope| {
        for process in 0..THREADS {
            scope.spawn(move || work(process));
        }
    });
}

#[test]
fn acquiring_far_more_than_r_stamps_is_refused_until_some_are_released() {
    let (_directory, segment) = segment(BoundedStamps::<Mapped>::footprint(2, 3).unwrap());
    let _lease = segment.leases().try_take(0).unwrap();
    let mut stamps = BoundedStamps::join(segment.memory(), 2, 3, 0).unwrap();
    let all: Vec<_> = std::iter::from_fn(|| stamps.acquire().ok()).collect();
    assert_eq!(all, [0, 1, 2, 3, 4, 5]);
    is_refused(stamps.acquire(), "release some");
    stamps.release(&all).unwrap();
    assert!((0..4).any(|_| stamps.acquire().is_ok()));
}
