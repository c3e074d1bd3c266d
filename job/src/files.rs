//! Files and folders as values, for programs that write their own restart files.
//!
//! A file is bytes under its key. A folder is a JSON [`Listing`] under its key, and each file in it
//! is bytes under `KEY/NAME`.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::{Commit, Error, ErrorKind, Json, Result, Type, Worker};

/// Names are relative, with `/` between their parts. A folder sorts before what it holds.
#[derive(Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    folders: BTreeSet<String>,
    files: BTreeSet<String>,
}

impl Commit<'_> {
    /// Sets a key to the contents of a file, or of a folder with all that it holds. A folder also
    /// takes one key for each of its files, `KEY/NAME`. Owners, modes and times are not kept.
    ///
    /// The commit fails if the folder holds a link, a special file, a name that is not UTF-8, or
    /// the job's own directory.
    pub fn put_path(&mut self, key: &str, path: impl AsRef<Path>) -> &mut Self {
        match self.stage_path(key, path.as_ref()) {
            Ok(()) => self,
            Err(error) => self.fail(error.about_key(key)),
        }
    }

    /// Removes a key, and with a folder the keys of its files.
    #[doc(hidden)]
    pub fn delete_path(&mut self, key: &str) -> &mut Self {
        self.delete_files_except(key, &BTreeSet::new());
        self.delete(key)
    }

    fn stage_path(&mut self, key: &str, path: &Path) -> Result<()> {
        let metadata = fs::metadata(path).map_err(Error::io("read", path))?;
        if metadata.is_file() {
            self.delete_files_except(key, &BTreeSet::new());
            return self.stage_file(key, path);
        }
        if !metadata.is_dir() {
            return Err(not_plain(path));
        }
        self.worker().check_is_outside(path)?;
        let mut listing = Listing::default();
        listing.add(path, "")?;
        self.delete_files_except(key, &listing.files);
        for name in &listing.files {
            self.stage_file(&file_key(key, name), &path.join(name))?;
        }
        self.put(key, Json(listing));
        Ok(())
    }

    fn stage_file(&mut self, key: &str, path: &Path) -> Result<()> {
        let mut file = File::open(path).map_err(Error::io("read", path))?;
        let len = file.metadata().map_err(Error::io("read", path))?.len();
        let mut outcome = Ok(());
        self.write(key, &Type::Bytes, len as usize, |into| outcome = read_all(&mut file, into));
        outcome.map_err(Error::io("read", path))
    }

    /// Removes the files of the folder that the key has held so far, if it has held one.
    fn delete_files_except(&mut self, key: &str, kept: &BTreeSet<String>) {
        let Ok(Some(Json(old))) = self.worker().get::<Json<Listing>>(key) else { return };
        for name in old.files.difference(kept) {
            self.delete(&file_key(key, name));
        }
    }
}

impl Worker {
    /// Writes what [`Commit::put_path`] committed to `path`. Returns false, and changes nothing, if
    /// there is no such key.
    ///
    /// A folder becomes what it was: whatever else it holds now is removed, since a program would
    /// take a half-written file of a later step for its newest. No link in it is followed.
    ///
    /// # Errors
    /// `Type` if the value is neither a file nor a folder, `Damaged` if a name would lead out of the
    /// folder, and `Invalid` if the folder holds the job's directory: nothing has changed then.
    /// After `Io`, or a kill, the call can be repeated.
    pub fn get_path(&self, key: &str, path: impl AsRef<Path>) -> Result<bool> {
        self.write_path(key, path.as_ref()).map_err(|error| error.about_key(key))
    }

    fn write_path(&self, key: &str, path: &Path) -> Result<bool> {
        match self.read(key, |value| value.value_type())?.transpose()? {
            None => return Ok(false),
            Some(Type::Bytes) => {
                let parent = path.parent().unwrap_or(path);
                fs::create_dir_all(parent).map_err(Error::io("create", parent))?;
                self.write_file(key, path, File::create(path))?;
            }
            Some(other) => {
                let Ok(Some(Json(listing))) = self.get::<Json<Listing>>(key) else {
                    let message = format!("the value is {other}, and no file or folder");
                    return Err(Error::new(ErrorKind::Type, message));
                };
                self.check_listing(key, &listing)?;
                self.write_folder(key, &listing, path)?;
            }
        }
        Ok(true)
    }

    fn check_listing(&self, key: &str, listing: &Listing) -> Result<()> {
        let damaged = |message| Err(Error::new(ErrorKind::Damaged, message));
        for name in listing.folders.iter().chain(&listing.files) {
            if name.split('/').any(|part| matches!(part, "" | "." | "..") || part.contains('\0')) {
                return damaged(format!("{name:?} is not a name inside the folder"));
            }
        }
        for name in &listing.files {
            if self.size(&file_key(key, name))?.is_none() {
                return damaged(format!("the key of the folder's file {name:?} has been deleted"));
            }
        }
        Ok(())
    }

    fn write_folder(&self, key: &str, listing: &Listing, root: &Path) -> Result<()> {
        fs::create_dir_all(root).map_err(Error::io("create", root))?;
        self.check_is_outside(root)?;
        // From here on the folder holds only what we make, so no name can pass through a link.
        make_empty(root).map_err(Error::io("empty", root))?;
        for name in &listing.folders {
            let path = root.join(name);
            fs::create_dir(&path).map_err(Error::io("create", &path))?;
        }
        for name in &listing.files {
            let path = root.join(name);
            self.write_file(&file_key(key, name), &path, File::create_new(&path))?;
        }
        Ok(())
    }

    fn write_file(&self, key: &str, path: &Path, file: io::Result<File>) -> Result<()> {
        let mut file = file.map_err(Error::io("create", path))?;
        let written = self.read(key, |value| file.write_all(value.bytes()))?;
        written.unwrap_or(Ok(())).map_err(Error::io("write", path))
    }

    /// A restore would remove the job's checkpoints from a folder that holds them.
    fn check_is_outside(&self, folder: &Path) -> Result<()> {
        let folder = folder.canonicalize().map_err(Error::io("find", folder))?;
        let job = self.directory.path();
        let job = job.canonicalize().unwrap_or(job);
        if job.starts_with(&folder) {
            let message = format!(
                "{} holds the job's directory {}: give the restart files a folder of their own",
                folder.display(),
                job.display()
            );
            return Err(Error::new(ErrorKind::Invalid, message));
        }
        Ok(())
    }
}

impl Listing {
    /// Adds all that `folder` holds, with `prefix` before each name.
    fn add(&mut self, folder: &Path, prefix: &str) -> Result<()> {
        for entry in fs::read_dir(folder).map_err(Error::io("list", folder))? {
            let entry = entry.map_err(Error::io("list", folder))?;
            let path = entry.path();
            let Ok(name) = entry.file_name().into_string() else {
                let message = format!("the name of {} is not UTF-8: rename it", path.display());
                return Err(Error::new(ErrorKind::Invalid, message));
            };
            let name = format!("{prefix}{name}");
            let file_type = entry.file_type().map_err(Error::io("read", &path))?;
            if file_type.is_file() {
                self.files.insert(name);
            } else if file_type.is_dir() {
                self.add(&path, &format!("{name}/"))?;
                self.folders.insert(name);
            } else {
                return Err(not_plain(&path));
            }
        }
        Ok(())
    }
}

fn file_key(key: &str, name: &str) -> String {
    format!("{key}/{name}")
}

fn not_plain(path: &Path) -> Error {
    let message =
        format!("{} is a link or a special file: only files and folders are kept", path.display());
    Error::new(ErrorKind::Invalid, message)
}

/// Fails unless the file has exactly as many bytes as `into`.
fn read_all(file: &mut File, into: &mut [u8]) -> io::Result<()> {
    let changed = || io::Error::other("its size changed meanwhile: close it before the commit");
    match file.read_exact(into) {
        Err(cause) if cause.kind() == io::ErrorKind::UnexpectedEof => Err(changed()),
        Err(cause) => Err(cause),
        Ok(()) if file.read(&mut [0])? > 0 => Err(changed()),
        Ok(()) => Ok(()),
    }
}

/// The folder itself stays, since it may be a mount or a working directory.
fn make_empty(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            fs::remove_dir_all(entry.path())?;
        } else {
            fs::remove_file(entry.path())?;
        }
    }
    Ok(())
}
