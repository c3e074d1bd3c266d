//! A folder that only gains new files, and loses them again unless it is kept.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use job::ErrorKind;

use crate::exit;

pub struct NewFolder {
    root: PathBuf,
    /// All that we made, oldest first.
    made: Vec<PathBuf>,
}

impl NewFolder {
    pub fn create(root: &Path) -> Result<Self> {
        let mut folder = Self { root: root.into(), made: Vec::new() };
        let unusable = || format!("cannot export to {}", root.display());
        match fs::read_dir(root).map(|mut entries| entries.next()) {
            Ok(None) => {}
            Ok(Some(_)) => {
                let message = format!("{}: it is not empty; name a new folder", unusable());
                return Err(exit::error(ErrorKind::Invalid, message));
            }
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                fs::create_dir_all(root).with_context(unusable)?;
                folder.made.push(root.into());
            }
            Err(cause) => return Err(cause).with_context(unusable),
        }
        Ok(folder)
    }

    pub fn add_folder(&mut self, name: &str) -> Result<()> {
        self.add(name, |path| fs::create_dir(path))
    }

    pub fn add_file(&mut self, name: &str, parts: &[&[u8]]) -> Result<()> {
        let mut file = self.add(name, |path| File::create_new(path))?;
        let written = parts.iter().try_for_each(|part| file.write_all(part));
        written.with_context(|| self.failure(name))
    }

    /// Adds to a file that [`NewFolder::add_file`] has made.
    pub fn append(&mut self, name: &str, bytes: &[u8]) -> Result<()> {
        let file = File::options().append(true).open(self.root.join(name));
        file.and_then(|mut file| file.write_all(bytes)).with_context(|| self.failure(name))
    }

    /// `make` must fail if the name exists, even as a link.
    fn add<T>(&mut self, name: &str, make: impl FnOnce(&Path) -> io::Result<T>) -> Result<T> {
        let made = make(&self.root.join(name)).with_context(|| self.failure(name))?;
        self.made.push(self.root.join(name));
        Ok(made)
    }

    fn failure(&self, name: &str) -> String {
        format!("nothing was exported: cannot write {}", self.root.join(name).display())
    }

    pub fn keep(mut self) {
        self.made.clear();
    }
}

impl Drop for NewFolder {
    fn drop(&mut self) {
        for path in self.made.iter().rev() {
            let _ = fs::remove_file(path).or_else(|_| fs::remove_dir(path));
        }
    }
}
