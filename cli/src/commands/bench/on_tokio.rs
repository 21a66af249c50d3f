//! The nodes as tasks on two tokio workers, each with another that reads its events.

use std::{sync::Arc, time::Duration};

use anyhow::Result;
use relaygrid_tokio::{Channel, Event, Status};
use tokio::time::{sleep, sleep_until};

use super::{
    load::{Args, Load, STALL, channel, loopback},
    tally::Tally,
};

pub struct Nodes {
    channels: Vec<Channel>,
    senders: usize,
    tally: Arc<Tally>,
}

impl Nodes {
    /// Starts the nodes one after another.
    pub async fn form(args: &Args, tally: &Arc<Tally>) -> Result<Self> {
        let (mut channels, mut portal) = (Vec::new(), None);
        for index in 0..args.nodes.into() {
            let node = relaygrid_tokio::spawn(loopback())?;
            let ((channel, mut events), tally) =
                (node.join(channel(args).portals(portal))?, tally.clone());
            tokio::spawn(async move {
                while let Some(event) = events.recv().await {
                    if let Event::Message(message) = event {
                        tally.on_delivery(index, &message.payload);
                    }
                }
            });
            while portal.is_some() && channel.status() != Some(Status::FullyConnected) {
                sleep(Duration::from_millis(5)).await;
            }
            portal.get_or_insert(node.local_addr());
            channels.push(channel);
        }
        Ok(Self { channels, senders: args.senders.into(), tally: tally.clone() })
    }

    /// Returns whether each message reached every node.
    pub async fn run(&self, load: Load) -> Result<bool> {
        for number in load.numbers.clone() {
            if let Some(at) = load.due(number) {
                sleep_until(at.into()).await;
            } else if !self.tally.completed(load.awaited(number), STALL).await {
                return Ok(false);
            }
            self.channels[number % self.senders].publish(load.stamp(number, &self.tally)).await?;
        }
        Ok(self.tally.completed(load.numbers.end, STALL).await)
    }
}
