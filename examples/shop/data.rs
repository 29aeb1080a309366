//! A folder that every node shares stands in for the database.

use std::{io, path::PathBuf};

use tokio::{fs, io::AsyncWriteExt};
use tower_sessions::{
    SessionStore,
    cookie::time::OffsetDateTime,
    session::{Id, Record},
    session_store::{self, Error},
};

#[derive(Clone, Debug)]
pub struct Data(PathBuf);

impl Data {
    pub fn open(folder: PathBuf) -> io::Result<Self> {
        std::fs::create_dir_all(&folder).map(|()| Self(folder))
    }

    /// Newest first.
    pub async fn items(&self) -> io::Result<Vec<String>> {
        let text = unless_missing(fs::read_to_string(self.0.join("items")).await)?;
        Ok(text.unwrap_or_default().lines().rev().map(String::from).collect())
    }

    pub async fn add_item(&self, name: &str) -> io::Result<()> {
        let mut file =
            fs::File::options().create(true).append(true).open(self.0.join("items")).await?;
        file.write_all(format!("{}\n", name.replace(['\r', '\n'], " ")).as_bytes()).await?;
        file.flush().await
    }

    fn session(&self, id: &Id) -> PathBuf {
        self.0.join(format!("session-{id}"))
    }
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        outcome => outcome.map(Some),
    }
}

fn failed(error: impl ToString) -> Error {
    Error::Backend(error.to_string())
}

#[async_trait::async_trait]
impl SessionStore for Data {
    /// An id is 128 random bits, so it is not in use.
    async fn create(&self, record: &mut Record) -> session_store::Result<()> {
        self.save(record).await
    }

    async fn save(&self, record: &Record) -> session_store::Result<()> {
        // Another node must never read half a file.
        let draft = self.0.join(format!("draft-{}", Id::default()));
        fs::write(&draft, serde_json::to_vec(record).map_err(failed)?).await.map_err(failed)?;
        fs::rename(draft, self.session(&record.id)).await.map_err(failed)
    }

    async fn load(&self, id: &Id) -> session_store::Result<Option<Record>> {
        let bytes = unless_missing(fs::read(self.session(id)).await).map_err(failed)?;
        let record = bytes.map(|bytes| serde_json::from_slice::<Record>(&bytes));
        let is_current = |record: &Record| record.expiry_date > OffsetDateTime::now_utc();
        Ok(record.transpose().map_err(failed)?.filter(is_current))
    }

    async fn delete(&self, id: &Id) -> session_store::Result<()> {
        unless_missing(fs::remove_file(self.session(id)).await).map(drop).map_err(failed)
    }
}
