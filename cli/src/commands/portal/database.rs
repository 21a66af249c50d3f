//! The directory's SQLite file. A change is on the disk before anyone is told that it was made.

use std::path::Path;

use anyhow::{Context, Result, bail};
use relaygrid_tokio::directory::{Directory, Unsaved};
use rusqlite::{Connection, ErrorCode};

const SCHEMA_VERSION: i32 = 1;
/// "rgrd", by which another program's database is told from ours.
const APPLICATION_ID: i32 = 0x7267_7264;

pub struct Database(Connection);

impl Database {
    /// Makes the file if there is none.
    pub fn open(path: &Path) -> Result<(Self, Directory)> {
        let opened = Self::try_open(path).map_err(|error| {
            match error.downcast_ref().and_then(rusqlite::Error::sqlite_error_code) {
                Some(ErrorCode::DatabaseBusy) => {
                    anyhow::anyhow!("another program has it open; name another with --database")
                }
                _ => error,
            }
        });
        opened.with_context(|| format!("cannot use the database {}", path.display()))
    }

    fn try_open(path: &Path) -> Result<(Self, Directory)> {
        // An absolute path is never taken for a URI or for `:memory:`.
        let mut connection = Connection::open(std::path::absolute(path)?)?;
        connection.busy_timeout(std::time::Duration::from_secs(1))?;
        connection.execute_batch("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL")?;
        let setup =
            connection.transaction_with_behavior(rusqlite::TransactionBehavior::Exclusive)?;
        let number = |query: &str| setup.query_row(query, [], |row| row.get::<_, i32>(0));
        match (number("PRAGMA application_id")?, number("PRAGMA user_version")?) {
            (APPLICATION_ID, SCHEMA_VERSION) => {}
            (APPLICATION_ID, other) => bail!(
                "its schema is version {other}, not {SCHEMA_VERSION}; a newer relaygrid may read it"
            ),
            (0, 0) if number("SELECT count(*) FROM sqlite_schema")? == 0 => {
                setup.execute_batch(&format!(
                    "CREATE TABLE records (key BLOB PRIMARY KEY, value BLOB NOT NULL) STRICT;
                 PRAGMA application_id = {APPLICATION_ID};
                 PRAGMA user_version = {SCHEMA_VERSION};"
                ))?
            }
            _ => bail!("it belongs to another program"),
        }
        let values: Vec<Vec<u8>> = setup
            .prepare("SELECT value FROM records")?
            .query_map([], |row| row.get(0))?
            .collect::<Result<_, _>>()?;
        let directory =
            Directory::restore(values).context("a record is damaged, or from a newer relaygrid")?;
        setup.commit()?;
        Ok((Self(connection), directory))
    }

    pub fn save(&mut self, batch: &Unsaved) -> Result<()> {
        let transaction = self.0.transaction()?;
        for (key, value) in batch.records() {
            match value {
                Some(value) => {
                    transaction.execute("REPLACE INTO records VALUES (?, ?)", (key, value))?
                }
                None => transaction.execute("DELETE FROM records WHERE key = ?", [key])?,
            };
        }
        Ok(transaction.commit()?)
    }
}
