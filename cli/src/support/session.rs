//! The one way in which a command starts its node, says so, and closes it.

use anyhow::{Context, Result};
use relaygrid_tokio::{Node, Setup};
use serde_json::json;

use super::{
    nat, output,
    runtime::{self, Runtimes},
    settings::Settings,
};

/// A running node, and the threads that it needs.
pub struct Session {
    pub node: Node,
    json: bool,
    _runtimes: Runtimes,
}

impl Session {
    /// Starts a node in the shell that `settings` name. It prints nothing yet, so that a mistake which
    /// shows only on joining can still be the command's first line.
    pub fn start(settings: &Settings, setup: Setup) -> Result<Self> {
        let mut runtimes = Runtimes::default();
        let node = runtimes.spawn(settings.shell, setup)?;
        Ok(Self { node, json: settings.json, _runtimes: runtimes })
    }

    /// Prints the line that comes before all others.
    pub fn announce(&self) -> Result<()> {
        let addr = self.node.local_addr();
        let peer = self.node.peer_id();
        if self.json {
            let peer = peer.to_string();
            return output::data(json!({"event": "listening", "addr": addr, "peer": peer}));
        }
        output::status(format_args!("listening on {addr} as {peer}"));
        Ok(())
    }

    /// Prints the kind of NAT from now on, whenever it changes.
    pub fn report_nat(&self) {
        nat::watch(&self.node, self.json);
    }

    /// Says goodbye to the node's peers, and waits until it has stopped.
    pub fn close(self) -> Result<()> {
        self.node.close_blocking().context("the node failed")
    }
}

/// As `run`, with the NAT reported along the way.
pub fn in_ring<T>(
    settings: &Settings,
    work: impl AsyncFnOnce(&Node) -> Result<T>,
) -> Result<Option<T>> {
    run(settings, async |node| {
        nat::watch(node, settings.json);
        work(node).await
    })
}

/// Runs a node with no channel until `work` ends, or a signal does, which gives `None`.
pub fn run<T>(
    settings: &Settings,
    work: impl AsyncFnOnce(&Node) -> Result<T>,
) -> Result<Option<T>> {
    let (tell, mut signals) = tokio::sync::mpsc::unbounded_channel();
    ctrlc::set_handler(move || _ = tell.send(()))?;
    let portals = settings.portals()?;
    let session = Session::start(settings, settings.setup(None))?;
    for portal in portals {
        session.node.ring().add_portal(portal);
    }
    session.announce()?;
    let outcome = runtime::tokio_runtime(1)?.block_on(async {
        tokio::select! {
            outcome = work(&session.node) => outcome.map(Some),
            _ = signals.recv() => Ok(None),
        }
    });
    session.close()?;
    outcome
}
