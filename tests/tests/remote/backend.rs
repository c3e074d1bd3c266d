//! The libfabric back end by itself, with its target on a thread of the test.

use std::io::{Read, Write};
use std::net::Ipv4Addr;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::Ordering::{Relaxed, Release, SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shm_registers::fabric::{Answer, Call, Control, Provider, Remote, Target};
use shm_registers::{Fault, Mapped, Memory, OsServices, Place, Segment};

const SIZE: u64 = 64 << 10;
const ALLOWED: Range<u64> = 4096..SIZE - 4096;

/// A target, and the thread that serves it whenever no call has taken it.
struct Served {
    target: Arc<Mutex<Option<Target>>>,
    pause: UnixStream,
    /// Makes the remote side believe that its keys go further than they do.
    overstates_keys: bool,
}

impl Served {
    fn with_target<T>(&self, act: impl FnOnce(&mut Option<Target>) -> T) -> T {
        (&self.pause).write_all(&[0]).unwrap();
        let result = act(&mut self.target.lock().unwrap());
        (&self.pause).write_all(&[0]).unwrap();
        result
    }
}

impl Control for Served {
    fn call(&self, call: Call) -> Result<Answer, Fault> {
        let answer = self.with_target(|target| Some(target.as_mut()?.answer(call)));
        let mut json = serde_json::to_value(answer.ok_or(Fault::CutOff)?).unwrap();
        if let Some(end) =
            json.pointer_mut("/Keys/opened/range/end").filter(|_| self.overstates_keys)
        {
            *end = SIZE.into();
        }
        Ok(serde_json::from_value(json).unwrap())
    }

    /// The tests drop targets when they choose to.
    fn hang_up(&self) {}
}

fn connect(
    provider: Provider,
    overstates_keys: bool,
    patience: u64,
) -> (Mapped, Remote, Arc<Served>) {
    let folder = tempfile::tempdir().unwrap();
    let memory =
        Segment::create(&Place::File(folder.path().join("segment")), SIZE).unwrap().memory();
    memory.commit_pages(0, SIZE).unwrap();
    let target =
        Target::open(provider, Ipv4Addr::LOCALHOST.into(), memory.clone(), vec![ALLOWED]).unwrap();
    let address = target.address();
    let (pause, paused) = UnixStream::pair().unwrap();
    let target = Arc::new(Mutex::new(Some(target)));
    let served = Arc::new(Served { target: target.clone(), pause, overstates_keys });
    std::thread::spawn(move || -> std::io::Result<()> {
        loop {
            target.lock().unwrap().iter_mut().for_each(|it| it.serve_until(paused.as_fd(), || {}));
            (&paused).read_exact(&mut [0; 2])?;
        }
    });
    (memory, Remote::open(&address, served.clone(), Duration::from_secs(patience)).unwrap(), served)
}

fn bytes_of(memory: &impl Memory, range: Range<u64>) -> Vec<u8> {
    let mut bytes = vec![0; (range.end - range.start) as usize];
    memory.read(range.start, &mut bytes).unwrap();
    bytes
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn random_operations_do_what_they_do_on_local_memory() {
    for (seed, provider) in [(1, Provider::Tcp), (2, Provider::TcpAsVerbs)] {
        let (shared, remote, _) = connect(provider, false, 60);
        let (model, ..) = connect(provider, false, 60);
        let mut rng = fastrand::Rng::with_seed(seed);
        for step in 0..3000 {
            // Around a page boundary, and so close together that batches overlap.
            let at = 8000 + rng.u64(..400);
            let number = rng.u64(..3);
            let word = at / 8 * 8;
            let mut bytes = vec![0; rng.usize(..2000) >> rng.u32(..8)];
            rng.fill(&mut bytes);
            let choice = rng.u8(..16);
            let apply = |memory: &dyn Memory| {
                let mut read = bytes.clone();
                let mut words = vec![0; bytes.len() / 4];
                let result = match choice {
                    0..4 => memory.write(at, &bytes).map(|()| 0),
                    4..7 => memory.store(word, number, Relaxed).map(|()| 0),
                    7 => memory.store_then_load(word, step, word + 8 * number),
                    8 => memory.store(word, number, Release).map(|()| 0),
                    9 => memory.release_fence().map(|()| 0),
                    10 => memory.load(if number == 0 { at } else { word }, SeqCst),
                    11 => memory.compare_and_swap(word, number, step),
                    12 => memory.fetch_add(word, u64::MAX - number),
                    13 => memory.read(at, &mut read).map(|()| 0),
                    14 => memory.load_many(word, &mut words).map(|()| 0),
                    _ => memory.copy(at, at + 4096, bytes.len() as u64).map(|()| 0),
                };
                (result, read, words)
            };
            assert!(
                apply(&remote) == apply(&model),
                "seed {seed}, step {step}, operation {choice}"
            );
            if choice == 8 {
                assert!(
                    bytes_of(&shared, ALLOWED) == bytes_of(&model, ALLOWED),
                    "seed {seed}, step {step}"
                );
            }
        }
    }
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn remote_and_local_atomics_lose_nothing() {
    let (local, remote, _) = connect(Provider::Tcp, false, 60);
    let at = ALLOWED.start;
    std::thread::scope(|scope| {
        let adder =
            scope.spawn(|| (0..1000).try_for_each(|_| remote.fetch_add(at, 1 << 40).map(drop)));
        let mut added = 0;
        while !adder.is_finished() {
            let seen = local.load(at, SeqCst).unwrap();
            added += u64::from(local.compare_and_swap(at, seen, seen + 1) == Ok(seen));
        }
        assert_eq!(
            (adder.join().unwrap(), local.load(at, SeqCst)),
            (Ok(()), Ok((1000 << 40) + added))
        );
    });
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn nothing_outside_the_allowed_range_can_be_changed() {
    type Attempt = fn(&Remote) -> Result<(), Fault>;
    let attempts: [Attempt; 5] = [
        |remote| remote.store(ALLOWED.end, 1, SeqCst),
        |remote| remote.fetch_add(ALLOWED.end, 1).map(drop),
        |remote| remote.write(ALLOWED.end - 8, &[1; 2000]),
        |remote| remote.copy(ALLOWED.start, ALLOWED.end, 8),
        |remote| remote.release_pages(0, SIZE),
    ];
    for overstates_keys in [false, true] {
        for attempt in attempts {
            let (local, remote, _) = connect(Provider::Tcp, overstates_keys, 3);
            remote.store(ALLOWED.start, 5, SeqCst).unwrap();
            let before = bytes_of(&local, 0..SIZE);
            assert!(attempt(&remote).is_err());
            assert!(bytes_of(&local, 0..SIZE) == before);
        }
    }
}

#[test]
#[ignore = "needs libfabric: run .ci/fabric"]
fn an_operation_that_is_fenced_on_its_way_fails_and_never_lands() {
    let (local, remote, served) = connect(Provider::Tcp, false, 2);
    let at = ALLOWED.start;
    remote.store(at, 1, SeqCst).unwrap();
    served.with_target(|target| {
        // These reach the target's socket while nobody serves it.
        remote.store(at, 2, Relaxed).and_then(|()| remote.release_fence()).unwrap();
        assert_eq!(remote.fetch_add(at, 10), Err(Fault::CutOff));
        *target = None;
    });
    assert_eq!(remote.store(at, 3, Relaxed), Err(Fault::CutOff));
    assert_eq!(local.load(at, SeqCst), Ok(1));
}
