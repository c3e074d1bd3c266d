//! The folder on a real file system, among other files and other threads.

use std::fs;
use std::os::unix::fs::{FileExt, PermissionsExt, symlink};
use std::path::Path;

use store::{Archive, Error, Store};

use crate::fresh;
use crate::state::{JobValues, KIB, keep, noise, sound_ids};

fn some_state(seed: u64) -> JobValues {
    JobValues::default().set(0, &seed.to_string(), noise(seed, KIB)).clone()
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn only_the_writer_makes_the_folder_and_it_is_private() {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join("dé jà");
    let archive = Archive::open(&folder).unwrap();
    assert!(sound_ids(&archive).is_empty() && !folder.exists());
    assert!(matches!(archive.summary(1), Err(Error::Gone { .. })));

    some_state(1).save(&mut Store::open(&folder, keep(1)).unwrap());
    assert_eq!((archive.ids().unwrap(), mode(&folder)), (vec![1], 0o700));
    assert_eq!(
        fs::read_dir(&folder).unwrap().map(|file| mode(&file.unwrap().path())).collect::<Vec<_>>(),
        [0o600; 2]
    );
}

#[test]
fn an_error_names_the_path() {
    let file = tempfile::NamedTempFile::new().unwrap();
    for error in
        [Store::open(file.path(), keep(1)).unwrap_err(), Archive::open(file.path()).unwrap_err()]
    {
        assert!(
            matches!(error, Error::Io { .. })
                && error.to_string().contains(file.path().to_str().unwrap())
        );
    }
}

#[test]
fn other_files_are_never_touched() {
    let (folder, mut store, archive) = fresh(keep(1));
    let names = [
        "notes",
        "1.manifest",
        "+000000001.manifest",
        "0000000001.manifest.bak",
        "1-0.pack",
        "x.unfinished",
    ];
    for name in &names {
        fs::write(folder.path().join(name), name).unwrap();
    }
    symlink("notes", folder.path().join("checkpoint.unfinished")).unwrap();
    some_state(1).save(&mut store);
    some_state(2).save(&mut Store::open(folder.path(), keep(1)).unwrap());
    assert_eq!(sound_ids(&archive), [2]);
    names
        .iter()
        .for_each(|name| assert_eq!(fs::read_to_string(folder.path().join(name)).unwrap(), *name));
}

#[test]
fn ids_rise_above_damaged_ones() {
    let (folder, mut store, _) = fresh(keep(1));
    fs::write(folder.path().join("0000000041.manifest"), "").unwrap();
    assert_eq!(some_state(1).save(&mut store), 42);
}

#[test]
fn writing_goes_on_after_a_pack_is_overwritten_or_the_folder_deleted() {
    let (folder, mut store, archive) = fresh(keep(1));
    let state = some_state(1);
    state.save(&mut store);
    let pack =
        fs::File::options().write(true).open(folder.path().join("0000000001-0000.pack")).unwrap();
    let written = pack.metadata().unwrap().modified().unwrap();
    // File times may be as coarse as a clock tick.
    while pack.metadata().unwrap().modified().unwrap() == written {
        pack.write_all_at(b"scribble", 100).unwrap();
    }
    state.save(&mut store);
    assert_eq!(sound_ids(&archive), [2]);

    fs::remove_dir_all(folder.path()).unwrap();
    state.save(&mut store);
    assert_eq!(sound_ids(&archive), [3]);
}

#[test]
fn readers_keep_up_with_a_writer_that_prunes_and_compacts() {
    let (_folder, mut store, archive) = fresh(keep(2));
    let mut state = JobValues::default();
    state.save(&mut store);
    std::thread::scope(|scope| {
        let writer = scope.spawn(move || {
            for id in 2..150 {
                state
                    .set(0, "hot", noise(id, 20 * KIB))
                    .set(1, &(id % 8).to_string(), noise(id, KIB))
                    .save(&mut store);
            }
        });
        while !writer.is_finished() {
            let id = *sound_ids(&archive).last().unwrap();
            match JobValues::read(&archive, id) {
                Ok(read) => assert!(id == 1 || read.0[&(0, "hot".into())].1 == noise(id, 20 * KIB)),
                Err(error) => assert!(matches!(error, Error::Gone { .. }), "{error}"),
            }
        }
    });
}
