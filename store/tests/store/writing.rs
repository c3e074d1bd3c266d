//! What is written comes back, and only what changed is written.

use store::{Entry, Error, Options, Store};

use crate::fresh;
use crate::state::{JobValues, KIB, keep, noise, sound_ids};

#[test]
fn values_of_every_size_come_back() {
    for compress in [false, true] {
        let (folder, mut store, archive) = fresh(Options { keep: 1, compress });
        let mut state = JobValues::default();
        for size in
            [0, 1, 128, 129, 64 * KIB - 1, 64 * KIB, 64 * KIB + 1, 4096 * KIB - 16, 9000 * KIB]
        {
            state.set(0, &format!("noise {size}"), noise(size as u64, size));
            state.set(
                1,
                &format!("../text\n{size}"),
                b"some text. ".iter().copied().cycle().take(size).collect(),
            );
        }
        let draft = state.draft(Some("é\n"));
        let summary = store.write(&draft).unwrap();
        assert_eq!((summary.id, &summary.job, &summary.label), (1, &draft.job, &draft.label));
        assert_eq!(summary.workers, [draft.workers[0].0, draft.workers[1].0]);
        assert_eq!(summary, archive.summary(1).unwrap());
        assert_eq!(summary.bytes_written, archive.verify(&|_, _| ()).unwrap().bytes);
        assert_eq!(JobValues::read(&archive, 1).unwrap(), state);
        assert_eq!(
            JobValues::restore(&mut Store::open(folder.path(), keep(1)).unwrap(), &archive, 1)
                .unwrap(),
            state
        );

        let checkpoint = archive.checkpoint(1).unwrap();
        assert!(
            checkpoint.entries(0).iter().map(Entry::name).is_sorted()
                && checkpoint.entries(2).is_empty()
        );
        assert!(
            checkpoint.entries(1).iter().all(|entry| (entry.kind(), entry.detail()) == (5, b"f64"))
        );
    }
}

#[test]
fn a_value_larger_than_a_pack_comes_back_and_a_patch_writes_little() {
    let (_folder, mut store, archive) = fresh(keep(1));
    let mut state = JobValues::default();
    let mut grid = noise(1, 140 * KIB * KIB);
    state.set(0, "grid", grid.clone()).save(&mut store);
    grid[100 * KIB..164 * KIB].fill(0);
    let id = state.set(0, "grid", grid).save(&mut store);
    assert!(
        (128 * KIB..200 * KIB).contains(&(archive.summary(id).unwrap().bytes_written as usize))
    );
    assert!(JobValues::restore(&mut store, &archive, id).unwrap() == state);

    let progress = std::sync::Mutex::new(Vec::new());
    let bytes =
        archive.verify(&|done, total| progress.lock().unwrap().push((done, total))).unwrap().bytes;
    let progress = progress.into_inner().unwrap();
    assert!(progress.len() > 5 && progress.is_sorted() && progress.last() == Some(&(bytes, bytes)));
}

#[test]
fn a_hundred_thousand_keys_come_back() {
    let (_folder, mut store, archive) = fresh(keep(1));
    let mut state = JobValues::default();
    for key in 0..100_000 {
        state.set(key % 2, &key.to_string(), noise(key as u64, 120 + key % 50));
    }
    state.save(&mut store);
    state.set(0, "0", noise(0, KIB)).save(&mut store);
    assert!(JobValues::restore(&mut store, &archive, 2).unwrap() == state);
}

#[test]
fn equal_chunks_are_stored_once_and_compression_shrinks_text() {
    let mut state = JobValues::default();
    let text: String = (0..).map(|n| format!("line {n} of a long text\n")).take(5000).collect();
    state.set(0, "text", text.clone().into()).set(1, "same", text.clone().into());
    let written = |compress| {
        fresh(Options { keep: 1, compress }).1.write(&state.draft(None)).unwrap().bytes_written
    };
    let written = [false, true].map(written).map(|bytes| bytes as usize);
    assert!(written[0] < text.len() + KIB && written[1] < text.len() / 2, "{written:?}");
}

#[test]
fn the_same_version_means_unchanged_only_within_a_run_and_rank() {
    let (_folder, mut store, archive) = fresh(keep(9));
    let state = |fill, rank| {
        JobValues::default()
            .set(rank, "small", vec![fill])
            .set(rank, "large", vec![fill; KIB])
            .clone()
    };
    state(1, 0).save(&mut store);
    assert_eq!(JobValues::read(&archive, state(2, 0).save(&mut store)).unwrap(), state(1, 0));
    assert_eq!(JobValues::read(&archive, state(3, 1).save(&mut store)).unwrap(), state(3, 1));

    let later = state(4, 1);
    let mut draft = later.draft(None);
    draft.job.run += 1;
    assert_eq!(JobValues::read(&archive, store.write(&draft).unwrap().id).unwrap(), later);
}

#[test]
fn pruning_keeps_the_newest_and_the_labelled() {
    for (count, expected) in [(0, &[2, 7][..]), (1, &[2, 6, 7]), (3, &[2, 4, 5, 6, 7])] {
        let (_folder, mut store, archive) = fresh(keep(count));
        let mut state = JobValues::default();
        for id in 1..=7 {
            store
                .write(
                    &state
                        .set(0, "value", noise(id, KIB))
                        .draft([2, 7].contains(&id).then_some("")),
                )
                .unwrap();
            store.prune().unwrap();
            assert_eq!(archive.ids().unwrap().last(), Some(&id));
        }
        assert_eq!(sound_ids(&archive), expected);
        assert!(matches!(archive.checkpoint(1), Err(Error::Gone { id: 1, .. })));
    }
}

#[test]
fn requests_past_the_limits_are_refused() {
    let (_folder, mut store, archive) = fresh(keep(1));
    let mut state = JobValues::default();
    state.set(0, "a", noise(1, KIB)).set(0, &"k".repeat(4096), vec![1]);
    let mut drafts = [(); 3].map(|()| state.draft(None));
    drafts[0].workers[0].1[0].name = &[b'k'; 4097];
    drafts[1].workers[0].1[0].detail = &[0; 1025];
    drafts[2].workers[0].1[0].name = b"a";
    for (draft, reason) in
        drafts.iter().zip(["limit of 4096", "limit of 1024", "two values under one key"])
    {
        assert!(store.write(draft).unwrap_err().to_string().contains(reason));
    }
    assert_eq!(archive.verify(&|_, _| ()).unwrap().bytes, 0);

    let checkpoint = archive.checkpoint(state.save(&mut store)).unwrap();
    let outcome =
        store.restore(&checkpoint, vec![(&checkpoint.entries(0)[0], &mut [0; 5])], &|_| ());
    assert!(matches!(outcome, Err(Error::Invalid { .. })));
}
