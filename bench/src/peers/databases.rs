//! LMDB, SQLite and Redis, on tmpfs and with every wait for the disk turned off.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use heed::types::Bytes;
use heed::{Database, Env, EnvFlags, EnvOpenOptions};
use redis::Commands;
use rusqlite::Connection;
use tempfile::TempDir;

use super::contender::{KEY, Scanner, Writer};
use crate::rig::{self, GIB, Process};

pub struct Lmdb(Env, Database<Bytes, Bytes>, TempDir);

impl Lmdb {
    fn environment(path: &Path, size: usize) -> Result<Env> {
        let mut options = EnvOpenOptions::new();
        // A reader that is descheduled keeps every page written meanwhile from being reused.
        options.map_size(4 * GIB + 64 * size.next_multiple_of(1 << 16));
        // SAFETY: nothing but LMDB touches the files, and no power is lost.
        Ok(unsafe {
            options
                .flags(EnvFlags::NO_SYNC | EnvFlags::NO_META_SYNC | EnvFlags::WRITE_MAP)
                .open(path)
        }?)
    }

    pub fn create(size: usize) -> Result<Self> {
        let folder = rig::in_memory()?;
        let environment = Self::environment(folder.path(), size)?;
        let mut transaction = environment.write_txn()?;
        let database = environment.create_database(&mut transaction, None)?;
        transaction.commit()?;
        Ok(Self(environment, database, folder))
    }

    pub fn scanner(path: &Path, size: usize) -> Result<Scanner> {
        let environment = Self::environment(path, size)?;
        let transaction = environment.read_txn()?;
        let database: Database<Bytes, Bytes> =
            environment.open_database(&transaction, None)?.context("no database")?;
        transaction.commit()?;
        Ok(Box::new(move |into| {
            let transaction = environment.read_txn()?;
            into.copy_from_slice(database.get(&transaction, KEY.as_bytes())?.context("no value")?);
            Ok(true)
        }))
    }
}

impl Writer for Lmdb {
    fn commit(&mut self, value: &[u8]) -> Result<()> {
        let mut transaction = self.0.write_txn()?;
        self.1.put(&mut transaction, KEY.as_bytes(), value)?;
        Ok(transaction.commit()?)
    }

    fn path(&self) -> &Path {
        self.2.path()
    }
}

pub struct Sqlite(Connection, TempDir);

impl Sqlite {
    fn connect(folder: &Path) -> Result<Connection> {
        let connection = Connection::open(folder.join("state.db"))?;
        connection.execute_batch(
            "PRAGMA synchronous = OFF; PRAGMA mmap_size = 1073741824; PRAGMA cache_size = -262144",
        )?;
        Ok(connection)
    }

    pub fn create(size: usize) -> Result<Self> {
        let folder = rig::in_memory()?;
        let connection = Self::connect(folder.path())?;
        let page = if size > 1 << 16 { 1 << 16 } else { (2 * size).max(512) };
        connection.execute_batch(&format!(
            "PRAGMA page_size = {page}; PRAGMA journal_mode = WAL;
             CREATE TABLE state (id INTEGER PRIMARY KEY, value BLOB); INSERT INTO state VALUES (1, zeroblob({size}))"
        ))?;
        Ok(Self(connection, folder))
    }

    pub fn scanner(path: &Path) -> Result<Scanner> {
        let connection = Self::connect(path)?;
        Ok(Box::new(move |into| {
            connection
                .blob_open(rusqlite::MAIN_DB, c"state", c"value", 1, true)?
                .read_at_exact(into, 0)?;
            Ok(true)
        }))
    }
}

impl Writer for Sqlite {
    /// Through the blob interface, since `UPDATE` would skip bytes that happen to be the same.
    fn commit(&mut self, value: &[u8]) -> Result<()> {
        let mut blob = self.0.blob_open(rusqlite::MAIN_DB, c"state", c"value", 1, false)?;
        blob.write_at(value, 0)?;
        Ok(blob.close()?)
    }

    fn path(&self) -> &Path {
        self.1.path()
    }
}

/// A server of our own, on a Unix socket.
pub struct Redis {
    pub connection: redis::Connection,
    _server: Process,
    folder: TempDir,
}

impl Redis {
    pub fn start(folder: TempDir) -> Result<Self> {
        let mut command = Command::new("redis-server");
        command.args([
            "--port",
            "0",
            "--unixsocket",
            "socket",
            "--unixsocketperm",
            "700",
            "--save",
            "",
            "--logfile",
            "log",
        ]);
        // Random bytes do not compress.
        command.args(["--rdbcompression", "no"]).current_dir(folder.path());
        let mut server =
            Process::spawn(&mut command).context("install Redis: apt-get install redis-server")?;
        loop {
            if let Ok(connection) = Self::connect(folder.path()) {
                return Ok(Self { connection, _server: server, folder });
            }
            ensure!(server.child.try_wait()?.is_none(), "redis-server ended");
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    fn connect(folder: &Path) -> Result<redis::Connection> {
        Ok(redis::Client::open(format!("redis+unix://{}/socket", folder.display()))?
            .get_connection()?)
    }

    pub fn scanner(path: &Path) -> Result<Scanner> {
        let mut connection = Self::connect(path)?;
        Ok(Box::new(move |into| Ok(connection.get::<_, Vec<u8>>(KEY)?.len() == into.len())))
    }

    /// Returns once the dump is durable.
    pub fn save_in_background(&mut self) -> Result<()> {
        redis::cmd("BGSAVE").exec(&mut self.connection)?;
        loop {
            std::thread::sleep(Duration::from_millis(2));
            let info: String = redis::cmd("INFO").arg("persistence").query(&mut self.connection)?;
            if info.contains("rdb_bgsave_in_progress:0") {
                ensure!(info.contains("rdb_last_bgsave_status:ok"), "BGSAVE failed");
                return Ok(());
            }
        }
    }
}

impl Writer for Redis {
    fn commit(&mut self, value: &[u8]) -> Result<()> {
        Ok(self.connection.set(KEY, value)?)
    }

    fn path(&self) -> &Path {
        self.folder.path()
    }
}
