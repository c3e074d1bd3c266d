//! Pieces of global arrays: committing them, and reading any part of the whole.

use job::{ArrayType, Arrays, ErrorKind, Order, Part, Type, Typed, Worker};
use tests::Sandbox;

const RANKS: usize = 4;

fn piece(whole: &ArrayType, offset: &[u64], shape: &[u64]) -> ArrayType {
    let mut piece = whole.clone();
    piece.part = Part::Box { offset: offset.into(), shape: shape.into() };
    piece
}

fn indices_in(offset: &[u64], shape: &[u64], order: Order) -> Vec<Vec<u64>> {
    let mut axes: Vec<_> = (0..shape.len()).collect();
    if order == Order::RowMajor {
        axes.reverse();
    }
    let index_of = |mut number: u64| {
        let mut index = offset.to_vec();
        for &axis in &axes {
            index[axis] += number % shape[axis];
            number /= shape[axis];
        }
        index
    };
    (0..shape.iter().product()).map(index_of).collect()
}

/// The index of each element of a value, one by one: the model that reads are compared with.
fn indices(array: &ArrayType) -> Vec<Vec<u64>> {
    let all = || indices_in(&vec![0; array.shape.len()], &array.shape, array.order);
    match &array.part {
        Part::Box { offset, shape } => indices_in(offset, shape, array.order),
        &Part::Flat { start, len } => all()[start as usize..][..len as usize].to_vec(),
        _ => all(),
    }
}

/// Elements of `<u4`, each of which tells its index.
fn contents(array: &ArrayType) -> Vec<u8> {
    let number = |index: Vec<u64>| index.iter().fold(1, |number, at| number * 199 + at) as u32;
    indices(array).into_iter().map(number).flat_map(u32::to_le_bytes).collect()
}

fn commit(worker: &mut Worker, key: &str, array: &ArrayType) {
    worker.put(key, Typed(&array.clone().into(), &contents(array))).unwrap();
}

fn read(arrays: &Arrays, key: &str, wanted: &ArrayType) -> job::Result<Option<Vec<u8>>> {
    const UNTOUCHED: u8 = 0xee;
    let mut bytes = vec![UNTOUCHED; wanted.size()? as usize];
    let outcome = arrays.read(key, wanted, &mut bytes);
    if !matches!(outcome, Ok(true)) {
        assert!(bytes.iter().all(|&byte| byte == UNTOUCHED));
    }
    Ok(outcome?.then_some(bytes))
}

fn random_piece(random: &mut fastrand::Rng, whole: &ArrayType) -> ArrayType {
    let order = if random.bool() { Order::RowMajor } else { Order::ColumnMajor };
    let is_flat = random.bool();
    let mut range_in = |len: u64| {
        let start = if random.bool() { 0 } else { random.u64(..=len) };
        let room = len - start;
        (start, if random.bool() { room } else { random.u64(..=room) })
    };
    let mut array = whole.clone();
    array.order = order;
    array.part = if is_flat {
        let (start, len) = range_in(whole.shape.iter().product());
        Part::Flat { start, len }
    } else {
        let (offset, shape) = whole.shape.iter().map(|&len| range_in(len)).unzip();
        Part::Box { offset, shape }
    };
    array
}

#[test]
fn any_part_is_read_from_any_pieces_that_cover_it() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 4 --interval 0");
    let mut workers: Vec<_> = (0..RANKS).map(|rank| sandbox.attach(rank).unwrap()).collect();
    let mut random = fastrand::Rng::with_seed(14);
    let mut cases = Vec::new();
    for number in 0..300 {
        // A few are large enough for several chunks in a checkpoint.
        let shape = match number % 100 {
            0 => vec![190, 170],
            _ => (0..random.usize(..=4)).map(|_| random.u64(1..=5)).collect(),
        };
        let whole = ArrayType::new("<u4", shape);
        let key = number.to_string();
        let mut held = std::collections::HashSet::new();
        for worker in &mut workers {
            let piece = random_piece(&mut random, &whole);
            commit(worker, &key, &piece);
            held.extend(indices(&piece));
        }
        cases.push((key, whole, held));
    }
    let live = sandbox.job().snapshot().unwrap();
    let stored = sandbox.job().snapshot_at(sandbox.checkpoint()).unwrap();

    let mut gaps = 0;
    let mut reads = 0;
    for arrays in [live.arrays(), stored.arrays(), workers[1].arrays()] {
        for (key, whole, held) in cases.iter().cycle().take(4 * cases.len()) {
            let wanted = random_piece(&mut random, whole);
            let outcome = read(&arrays, key, &wanted);
            if indices(&wanted).iter().all(|index| held.contains(index)) {
                assert!(outcome.unwrap() == Some(contents(&wanted)), "{key}: {wanted}");
                reads += 1;
            } else {
                let error = outcome.unwrap_err().to_string();
                assert!(error.contains(&format!("key {key:?}: no piece holds")), "{error}");
                gaps += 1;
            }
        }
    }
    assert!(gaps > 200 && reads > 2000, "{gaps} gaps, {reads} reads");
}

#[test]
fn pieces_that_disagree_are_named_by_their_key() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2 --interval 0");
    let whole = ArrayType::new("<u4", [4]);
    let mut first = sandbox.attach(0).unwrap();
    let mut second = sandbox.attach(1).unwrap();
    for key in ["shape", "dtype", "plain", "good"] {
        commit(&mut first, key, &piece(&whole, &[0], &[2]));
    }
    commit(&mut second, "shape", &piece(&ArrayType::new("<u4", [5]), &[2], &[2]));
    commit(&mut second, "dtype", &piece(&ArrayType::new("<f4", [4]), &[2], &[2]));
    commit(&mut second, "plain", &whole);
    commit(&mut second, "good", &piece(&whole, &[2], &[2]));

    let cut = sandbox.job().snapshot().unwrap();
    let arrays = cut.arrays();
    let longer = ArrayType::new("<u4", [6]);
    for (key, wanted, phrase) in [
        ("shape", &whole, "rank 1 has <u4[2:4] of [5], and another has <u4[0:2] of [4]"),
        ("dtype", &whole, "rank 1 has <f4[2:4] of [4]"),
        ("plain", &whole, "rank 1 has array <u4[4], and others have pieces"),
        ("good", &longer, "the array was committed as <u4[4], and is read as <u4[6]"),
    ] {
        let error = read(&arrays, key, wanted).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Type);
        assert!(error.to_string().contains(&format!("key {key:?}: {phrase}")), "{error}");
    }
    assert_eq!(arrays.whole_type("good").unwrap(), Some(whole.clone()));
    assert_eq!(read(&arrays, "none", &whole).unwrap(), None);
    assert_eq!(arrays.read("good", &whole, &mut [0; 15]).unwrap_err().kind(), ErrorKind::Invalid);
}

#[test]
fn a_malformed_piece_is_not_committed() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("--interval 0");
    let mut worker = sandbox.attach(0).unwrap();
    let whole = ArrayType::new("|u1", [4, 4]);
    let mut flat = whole.clone();
    flat.part = Part::Flat { start: 14, len: 4 };
    for (array, phrase) in [
        (piece(&whole, &[3, 0], &[2, 2]), "is not inside"),
        (piece(&whole, &[u64::MAX, 0], &[2, 2]), "is not inside"),
        (piece(&whole, &[0], &[4]), "is not inside"),
        (piece(&whole, &[0, 0], &[2, 3]), "takes 6 bytes, not 4"),
        (flat, "end outside"),
        (piece(&ArrayType::new("float7", [4]), &[0], &[4]), "not an element type"),
        (piece(&ArrayType::new("|u1", [1 << 40; 2]), &[0, 0], &[2, 2]), "too large"),
        (piece(&ArrayType::new("<u4", [1; 33]), &[0; 33], &[1; 33]), "at most 32 dimensions"),
    ] {
        let error = worker.put("grid", Typed(&Type::NdArray(array), &[0; 4])).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Invalid);
        assert!(error.to_string().contains(phrase), "{error}");
    }
    assert_eq!(worker.last_commit(), 0);
}

#[test]
fn a_rank_that_starts_late_does_not_resume_from_the_others_first_pieces() {
    let sandbox = Sandbox::default();
    let _daemon = sandbox.start_idle("-n 2 --interval 0");
    let whole = ArrayType::new("<u4", [4]);
    commit(&mut sandbox.attach(0).unwrap(), "grid", &piece(&whole, &[0], &[3]));
    let mut late = sandbox.attach(1).unwrap();
    assert_eq!(read(&late.arrays(), "grid", &piece(&whole, &[2], &[2])).unwrap(), None);
}
