//! Members that an event has told to publish. They wait for room, as a program does that awaits `publish`.

use std::time::Duration;

use relaygrid_core::{ChannelId, Instant};

use crate::{host::Host, sim::Sim};

struct Publisher {
    host: Host,
    messages_left: usize,
    size: usize,
    next_at: Instant,
    interval: Duration,
}

#[derive(Default)]
pub struct Publishers {
    unfinished: Vec<Publisher>,
    /// How many messages they have published.
    pub published: u64,
}

impl Publishers {
    /// Has `host` publish `messages` evenly over `duration`, from `now`.
    pub fn add(
        &mut self,
        now: Instant,
        host: Host,
        messages: usize,
        size: usize,
        duration: Duration,
    ) {
        let interval = duration / messages as u32;
        self.unfinished.push(Publisher {
            host,
            messages_left: messages,
            size,
            next_at: now,
            interval,
        });
    }

    /// Forgets what a host that has stopped had yet to say.
    pub fn cancel(&mut self, host: Host) {
        self.unfinished.retain(|publisher| publisher.host != host);
    }

    pub fn are_done(&self) -> bool {
        self.unfinished.is_empty()
    }

    /// Publishes whatever is due and has room.
    pub fn publish_due(&mut self, sim: &mut Sim, channel: ChannelId) {
        for publisher in &mut self.unfinished {
            while publisher.messages_left > 0
                && publisher.next_at <= sim.now()
                && sim.node(publisher.host).is_writable(channel)
            {
                // Messages differ, so that the audit notices one that is given in another's place.
                let payload = vec![self.published as u8; publisher.size];
                sim.publish(publisher.host, channel, payload).expect("a member with room");
                self.published += 1;
                publisher.messages_left -= 1;
                publisher.next_at += publisher.interval;
            }
        }
        self.unfinished.retain(|publisher| publisher.messages_left > 0);
    }
}
