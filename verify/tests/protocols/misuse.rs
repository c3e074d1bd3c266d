//! Limits are enforced with a clear error, and damaged memory does no harm.

use std::sync::atomic::Ordering::Relaxed;

use fastrand::Rng;
use shm_registers::{Fault, Memory, Place, Segment, WORD};
use snapshot::catalogue::{Model, Role};
use snapshot::{Error, Protocol, Result, Shape, Snapshot};
use verify::sim::Sim;

const SHAPE: Shape = Shape { processes: 3, components: 2, value_bytes: 10 };

fn asynchronous() -> impl Iterator<Item = Protocol> {
    Protocol::all().filter(|protocol| protocol.facts().model == Model::Asynchronous)
}

fn join_all(protocol: &Protocol) -> (Sim, Vec<Box<dyn Snapshot>>) {
    let sim = Sim::new(protocol.footprint(SHAPE).unwrap());
    protocol.init(&sim.memory(), SHAPE).unwrap();
    let handles = (0..3).map(|process| protocol.join(sim.memory(), SHAPE, process).unwrap());
    let handles = handles.collect();
    (sim, handles)
}

#[track_caller]
pub fn assert_refused<T>(result: Result<T>, reason: &str) {
    match result {
        Err(Error::Refused(why)) => assert!(why.contains(reason), "{why}"),
        other => panic!("{:?} is not a refusal that says {reason:?}", other.err()),
    }
}

#[test]
fn roles_and_sizes_are_enforced_and_a_refusal_changes_nothing() {
    for protocol in asynchronous() {
        let (sim, mut handles) = join_all(&protocol);
        let mut view = vec![Vec::new(); 2];
        handles[0].update(0, b"0123456789").unwrap();
        handles[1].update(1, b"x").unwrap();
        handles[1].update(1, b"").unwrap();
        assert_refused(handles[0].update(0, b"0123456789a"), "over the limit of 10");
        assert_refused(handles[0].update(2, b""), "no component 2");
        assert_refused(handles[2].scan(&mut view[..1]), "for 2 components");
        assert_refused(protocol.join(sim.memory(), SHAPE, 3), "no process 3");
        assert_refused(protocol.join(Sim::new(128).memory(), SHAPE, 0), "was given 128");
        if protocol.facts().writers == Role::Single {
            assert_refused(handles[1].update(0, b"y"), "only process 0 may update");
            assert_refused(handles[2].update(1, b"y"), "single writer");
            assert_refused(protocol.footprint(Shape { processes: 1, ..SHAPE }), "single writer");
        }
        if protocol.facts().scanners == Role::Single {
            assert_refused(handles[0].scan(&mut view), "only process 2 may scan");
        }
        handles[2].scan(&mut view).unwrap();
        assert_eq!(view, [&b"0123456789"[..], b""], "{protocol}");
    }
}

#[test]
fn impossible_shapes_are_refused() {
    for protocol in asynchronous() {
        assert_refused(protocol.footprint(Shape { processes: 0, ..SHAPE }), "not 0");
        assert_refused(protocol.footprint(Shape { components: usize::MAX, ..SHAPE }), "components");
        let most = Shape::MOST_PROCESSES;
        for (processes, value_bytes) in [(2, usize::MAX), (2, 1 << 47), (most, 1 << 40)] {
            let shape = Shape { processes, components: processes, value_bytes };
            assert_refused(protocol.footprint(shape), "");
        }
    }
}

#[test]
fn a_failed_access_is_the_source_of_its_error() {
    let error = Error::from(Fault::CutOff);
    let source = std::error::Error::source(&error).and_then(|source| source.downcast_ref());
    assert_eq!(source, Some(&Fault::CutOff));
    assert_eq!(error.to_string(), Fault::CutOff.to_string());
}

#[test]
fn names_parse_and_print() {
    for name in ["afek", "anderson/stamped", "anderson/israeli-fast-scan/afek"] {
        assert_eq!(name.parse::<Protocol>().unwrap().to_string(), name);
    }
    assert_refused("afec".parse::<Protocol>(), "choose from stamped, afek");
    assert_refused("afek/afek".parse::<Protocol>(), "takes no base");
    assert_refused("anderson/kirousis".parse::<Protocol>(), "many scanners");
    assert_refused("anderson/".repeat(1000).parse::<Protocol>(), "at most 4 parts");
}

/// Any result will do, as long as there is one: no panic, no endless loop, no huge value.
#[test]
fn scribbled_memory_ends_in_a_result_or_an_error() {
    for protocol in asynchronous() {
        let mut errors = 0;
        for seed in 0..300 {
            let (sim, mut handles) = join_all(&protocol);
            let mut view = vec![Vec::new(); 2];
            let memory = sim.memory();
            let rng = &mut Rng::with_seed(seed);
            for turn in 0..12 {
                let process = turn % 3;
                let result = match process {
                    2 => handles[2].scan(&mut view),
                    _ => handles[process].update(process, b"value"),
                };
                errors += usize::from(result.is_err());
                assert!(view.iter().all(|value| value.len() < 1000));
                scribble(&memory, rng);
            }
            let _ = protocol.join(memory, SHAPE, seed as usize % 3);
        }
        assert!(errors > 0, "{protocol} never noticed");
    }
}

/// Changes a few words, most of them among those in use.
fn scribble(memory: &impl Memory, rng: &mut Rng) {
    let word = |at| memory.load(at, Relaxed).unwrap();
    let words = memory.size() / WORD;
    for _ in 0..3 {
        let [at, other] = [(); 2].map(|()| {
            let mut tries = (0..40).map(|_| rng.u64(..words) * WORD);
            tries.find(|&at| word(at) != 0).unwrap_or(0)
        });
        let values = [rng.u64(..), u64::MAX, 0, word(other), word(at) ^ 1 << rng.u32(..64)];
        memory.store(at, values[rng.usize(..values.len())], Relaxed).unwrap();
    }
}

#[test]
fn a_slot_in_a_segment_has_one_holder_at_a_time() {
    let directory = tempfile::tempdir().unwrap();
    for protocol in Protocol::all() {
        let place = Place::File(directory.path().join(protocol.to_string()));
        protocol.create(&place, SHAPE).unwrap();
        assert_refused(protocol.create(&place, SHAPE), "exists");
        let segment = Segment::open(&place).unwrap();
        let mut writer = protocol.attach(&segment, SHAPE, 0).unwrap();
        writer.update(0, b"kept").unwrap();
        assert_refused(protocol.attach(&segment, SHAPE, 0), "attached already");
        assert_refused(protocol.attach(&segment, Shape { processes: 4, ..SHAPE }, 1), "made for");
        drop(writer);
        protocol.attach(&segment, SHAPE, 0).unwrap();
        let mut view = vec![Vec::new(); 2];
        protocol.attach(&segment, SHAPE, 2).unwrap().scan(&mut view).unwrap();
        assert_eq!(view, [&b"kept"[..], b""], "{protocol}");
    }
}
