//! `relaygrid keygen`.

use std::path::PathBuf;

use anyhow::Result;

use crate::support::{files, output};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write the key. It must not exist
    file: PathBuf,
}

pub fn run(Args { file: path }: Args) -> Result<()> {
    let identity = relaygrid_tokio::generate_identity()?;
    files::create_private(&path, &identity.to_pem())?;
    output::data(identity.peer_id())
}
