//! `relaygrid keygen`.

use std::{
    fs::{self, OpenOptions},
    io::{ErrorKind, Write},
    path::PathBuf,
};

use anyhow::{Context, Result, bail};

use crate::output;

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the key. It must not exist
    file: PathBuf,
}

pub fn run(Args { file: path }: Args) -> Result<()> {
    let identity = relaygrid_tokio::generate_identity()?;
    let mut options = OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
    let mut file = match options.write(true).create_new(true).open(&path) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{} exists, and a key is never overwritten; choose another name", path.display())
        }
        opened => opened.with_context(|| format!("cannot create {}", path.display()))?,
    };
    file.write_all(identity.to_pem().as_bytes())
        .and_then(|()| file.sync_all())
        .inspect_err(|_| _ = fs::remove_file(&path))
        .with_context(|| format!("cannot write {}", path.display()))?;
    output::data(identity.peer_id())
}
