//! What the commands that run a node all do first and last.

use anyhow::{Context, Result};
use relaygrid_tokio::Node;
use serde_json::json;

use super::{
    nat, output,
    runtime::{self, Runtimes},
    settings::Settings,
};

/// Prints the line that comes before all others.
pub fn announce(node: &Node, json: bool) -> Result<()> {
    let (addr, peer) = (node.local_addr(), node.peer_id());
    if json {
        return output::data(json!({"event": "listening", "addr": addr, "peer": peer.to_string()}));
    }
    output::status(format_args!("listening on {addr} as {peer}"));
    Ok(())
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
    let mut runtimes = Runtimes::default();
    let portals = settings.portals()?;
    let node = runtimes.spawn(settings.shell, settings.setup(None))?;
    portals.into_iter().for_each(|addr| node.ring().add_portal(addr));
    announce(&node, settings.json)?;
    let outcome = runtime::tokio_runtime(1)?.block_on(async {
        tokio::select! {
            outcome = work(&node) => outcome.map(Some),
            _ = signals.recv() => Ok(None),
        }
    });
    node.close_blocking().context("the node failed")?;
    outcome
}
