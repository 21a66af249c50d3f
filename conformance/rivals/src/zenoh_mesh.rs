//! Zenoh in peer mode: a full mesh of plain TCP on 127.0.0.1, neither encrypted nor signed.

use std::{net::TcpListener, sync::Arc, time::Duration};

use anyhow::{Result, anyhow};
use tokio::sync::mpsc;
use zenoh::{Config, Session, qos::CongestionControl, sample::Locality};

use crate::{
    harness::{Publisher, Tally},
    options::Options,
};

const KEY: &str = "bench";
/// Lets every subscription reach every peer.
const SETTLE_TIME: Duration = Duration::from_secs(3);

/// Starts the nodes, each dialling all earlier ones.
pub async fn start(options: &Options, tally: &Arc<Tally>) -> Result<Vec<Publisher>> {
    let (mut earlier, mut publishers) = (Vec::new(), Vec::new());
    for node in 0..options.nodes {
        let endpoint = format!("tcp/{}", TcpListener::bind("127.0.0.1:0")?.local_addr()?);
        let session = open(&endpoint, &earlier).await.map_err(|error| anyhow!(error))?;
        earlier.push(endpoint);
        let tally = tally.clone();
        session
            .declare_subscriber(KEY)
            .allowed_origin(Locality::Remote)
            .callback(move |sample| tally.deliver(node, &sample.payload().to_bytes()))
            .background()
            .await
            .map_err(|error| anyhow!(error))?;
        let (publisher, outbox) = mpsc::unbounded_channel();
        tokio::spawn(send(outbox, session));
        publishers.push(publisher);
    }
    tokio::time::sleep(SETTLE_TIME).await;
    Ok(publishers)
}

/// A session that contacts nothing but `peers`.
async fn open(endpoint: &str, peers: &[String]) -> zenoh::Result<Session> {
    let mut config = Config::default();
    config.insert_json5("scouting/multicast/enabled", "false")?;
    config.insert_json5("scouting/gossip/enabled", "false")?;
    config.insert_json5("listen/endpoints", &format!("[{endpoint:?}]"))?;
    config.insert_json5("connect/endpoints", &format!("{peers:?}"))?;
    zenoh::open(config).await
}

async fn send(mut outbox: mpsc::UnboundedReceiver<Vec<u8>>, session: Session) -> zenoh::Result<()> {
    let publisher =
        session.declare_publisher(KEY).congestion_control(CongestionControl::Block).await?;
    while let Some(payload) = outbox.recv().await {
        publisher.put(payload).await?;
    }
    Ok(())
}
