//! A job in lock step on a global grid, whose state after each step is known without running it.

use job::{ArrayType, Part, Type, Typed, Worker};

use crate::Sandbox;

const ROWS: u64 = 7;
/// So that a piece takes several chunks.
const COLUMNS: u64 = 5000;

fn whole() -> ArrayType {
    ArrayType::new("<u8", [ROWS, COLUMNS])
}

/// Uneven, and empty for rank 0 of 4 or more. Three ranks hold columns, and any other number rows.
fn piece_of(rank: usize, workers: usize) -> ArrayType {
    let axis = usize::from(workers == 3);
    let mut piece = whole();
    let border = |rank: usize| piece.shape[axis] * rank.pow(2) as u64 / workers.pow(2) as u64;
    let mut offset = vec![0, 0];
    let mut shape = piece.shape.clone();
    offset[axis] = border(rank);
    shape[axis] = border(rank + 1) - border(rank);
    piece.part = Part::Box { offset, shape };
    piece
}

fn first_cells(piece: &ArrayType) -> Vec<u8> {
    let (offset, shape) = match &piece.part {
        Part::Box { offset, shape } => (&offset[..], shape),
        _ => (&[0, 0][..], &piece.shape),
    };
    let row = |row| (0..shape[1]).map(move |at| (offset[0] + row) * COLUMNS + offset[1] + at);
    (0..shape[0]).flat_map(row).flat_map(u64::to_le_bytes).collect()
}

fn advance(cells: &mut [u8], step: u64) {
    for cell in cells.as_chunks_mut().0 {
        *cell =
            (u64::from_le_bytes(*cell).wrapping_mul(0x9e37_79b9_7f4a_7c15) ^ step).to_le_bytes();
    }
}

fn cells_at(piece: &ArrayType, step: u64) -> Vec<u8> {
    let mut cells = first_cells(piece);
    (1..=step).for_each(|step| advance(&mut cells, step));
    cells
}

/// Resumes one rank, and commits steps up to `last`. `mask` is committed only with the first.
pub fn run_rank(w: &mut Worker, last: u64) {
    let rank = w.rank();
    let piece = piece_of(rank, w.workers());
    let mut cells = first_cells(&piece);
    let is_resumed = w.arrays().read("grid", &piece, &mut cells).unwrap();
    assert_eq!(is_resumed, w.step().is_some());
    let piece = Type::from(piece);
    for step in w.step().unwrap_or(0) + 1..=last {
        let mut commit = w.begin();
        if step == 1 {
            commit.put("mask", Typed(&piece, &cells));
        }
        advance(&mut cells, step);
        commit.put("grid", Typed(&piece, &cells)).put("seed", 100 * step + rank as u64);
        commit.step(step).commit().unwrap();
    }
}

pub fn attach_all(sandbox: &Sandbox) -> Vec<Worker> {
    let first = sandbox.attach(0).unwrap();
    let rest = (1..first.workers()).map(|rank| sandbox.attach(rank).unwrap());
    [first].into_iter().chain(rest).collect()
}

/// Takes all ranks of an idle job to the step `last`, each resuming at every step.
pub fn run(sandbox: &Sandbox, last: u64) {
    let mut workers = attach_all(sandbox);
    for step in workers[0].step().unwrap_or(0) + 1..=last {
        workers.iter_mut().for_each(|w| run_rank(w, step));
    }
}

/// Asserts that a rank is on `step`, and can read the whole of both arrays.
#[track_caller]
pub fn check_rank(w: &mut Worker, step: u64) {
    assert_eq!(w.step(), Some(step));
    let arrays = w.arrays();
    for (key, step) in [("grid", step), ("mask", 0)] {
        let expected = cells_at(&whole(), step);
        let mut cells = vec![0; expected.len()];
        assert!(arrays.read(key, &whole(), &mut cells).unwrap(), "no {key}");
        assert!(cells == expected, "{key} is not that of step {step}");
    }
}

#[track_caller]
pub fn check(sandbox: &Sandbox, step: u64) {
    for mut w in attach_all(sandbox) {
        check_rank(&mut w, step);
    }
}

/// Asserts that the job before the last resize had these workers, and ended on `step`.
#[track_caller]
pub fn check_previous(sandbox: &Sandbox, workers: u64, step: u64) {
    let previous = sandbox.attach(0).unwrap().previous().unwrap().expect("it was resized");
    assert_eq!(previous.step(), Some(step));
    let seeds = previous.workers().iter().map(|state| state.get::<u64>("seed").unwrap().unwrap());
    assert_eq!(Vec::from_iter(seeds), Vec::from_iter((0..workers).map(|rank| 100 * step + rank)));
}
