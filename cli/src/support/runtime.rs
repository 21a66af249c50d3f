//! The choice of shell. Both give the same handles, so the commands are written once.

use std::io;

use relaygrid_tokio::{Node, Setup};

#[derive(Clone, Copy, Default, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Shell {
    #[default]
    Tokio,
    Mio,
}

/// Starts nodes, and keeps tokio's threads alive for those that need them.
#[derive(Default)]
pub struct Runtimes(Option<tokio::runtime::Runtime>);

pub fn tokio_runtime(workers: usize) -> io::Result<tokio::runtime::Runtime> {
    tokio::runtime::Builder::new_multi_thread().worker_threads(workers).enable_all().build()
}

impl Runtimes {
    pub fn spawn(&mut self, shell: Shell, setup: Setup) -> io::Result<Node> {
        match shell {
            Shell::Mio => relaygrid_mio::spawn(setup),
            Shell::Tokio => {
                let runtime = self.0.take().map_or_else(|| tokio_runtime(1), Ok)?;
                let _inside = self.0.insert(runtime).enter();
                relaygrid_tokio::spawn(setup)
            }
        }
    }
}
