//! A shared key is one linearizable register that every worker writes.

use std::cell::RefCell;
use std::rc::Rc;

use shm_registers::Memory;
use snapshot::Result;
use snapshot::keyed::{Tag, shared};
use snapshot::stamped::{Cut, Layout, Writer};
use verify::history::{Call, Operation};
use verify::sim::{RandomSchedule, Sim, SimMemory};

const WORKERS: usize = 3;

fn read(memory: &SimMemory, layout: Layout, seat: usize) -> Result<u64> {
    let cut = Cut::take(memory.clone(), layout, seat)?;
    let mut last = None;
    for worker in 0..WORKERS {
        for copy in
            cut.versions(worker)?.iter().filter(|copy| shared::key_of(&copy.name) == Some(b"key"))
        {
            let value = u64::from_le_bytes(cut.read(copy)?.try_into().unwrap());
            last = last.max(Some((shared::split_ticket(&copy.detail).0, value)));
        }
    }
    Ok(last.map_or(0, |(_, value)| value))
}

fn work(
    memory: SimMemory,
    layout: Layout,
    process: usize,
    history: &RefCell<Vec<Operation>>,
) -> Result<()> {
    let mut writer = Writer::join(memory.clone(), layout, process)?;
    for killed in
        history.borrow_mut().iter_mut().filter(|op| op.process == process && op.end.is_none())
    {
        killed.recovered.get_or_insert(memory.now());
    }
    for _ in 0..3 {
        let start = memory.now();
        let position = history.borrow().len();
        let value = start + 1;
        history.borrow_mut().push(Operation {
            process,
            call: Call::Update { component: 0, value },
            start,
            end: None,
            recovered: None,
        });
        let ticket = memory.fetch_add(layout.size(), 1)?;
        shared::put(&mut writer, b"key", ticket, Tag::default(), &value.to_le_bytes())?;
        history.borrow_mut()[position].end = Some(memory.now());

        let start = memory.now();
        let call = Call::Scan { view: vec![read(&memory, layout, process)?] };
        history.borrow_mut().push(Operation {
            process,
            call,
            start,
            end: Some(memory.now()),
            recovered: None,
        });
    }
    Ok(())
}

#[test]
fn the_last_write_wins_under_kills() {
    let layout = Layout::new(WORKERS, WORKERS, 4096, 128).unwrap();
    for seed in crate::seeds(1000) {
        let mut sim = Sim::new(layout.size() + 8);
        let history = Rc::<RefCell<Vec<_>>>::default();
        layout.init(&sim.memory()).unwrap();
        let spawn = |sim: &mut Sim, process| {
            let history = history.clone();
            sim.spawn(move |memory| {
                let ended = work(memory, layout, process, &history);
                assert!(
                    ended.is_ok() || ended == Err(shm_registers::Fault::CutOff.into()),
                    "{ended:?}"
                );
            })
        };
        let mut pids: Vec<_> = (0..WORKERS).map(|process| spawn(&mut sim, process)).collect();
        let mut schedule = RandomSchedule::new(seed);
        let mut kills_left = 3;
        while pids.iter().any(|&pid| sim.is_running(pid)) {
            let (turn, steps) = schedule.next_turn(WORKERS);
            let is_running = sim.run(pids[turn], steps);
            if is_running && kills_left > 0 && schedule.once_in(15) {
                sim.kill(pids[turn]);
                pids[turn] = spawn(&mut sim, turn);
                kills_left -= 1;
            }
        }
        verify::check::check(&history.take())
            .unwrap_or_else(|violation| panic!("seed {seed}: {violation}"));
    }
}
