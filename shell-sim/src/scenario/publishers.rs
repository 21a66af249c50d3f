//! What members have been told to say. They wait for room, as a program does that awaits `publish`.

use std::time::Duration;

use relaygrid_core::{ChannelId, Instant};

use crate::{Host, Sim};

struct Speech {
    host: Host,
    messages_left: usize,
    size: usize,
    next_at: Instant,
    interval: Duration,
}

#[derive(Default)]
pub struct Speeches {
    unfinished: Vec<Speech>,
    /// How many messages they have published.
    pub published: u64,
}

impl Speeches {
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
        self.unfinished.push(Speech {
            host,
            messages_left: messages,
            size,
            next_at: now,
            interval,
        });
    }

    /// Forgets what a host that has stopped had yet to say.
    pub fn cancel(&mut self, host: Host) {
        self.unfinished.retain(|speech| speech.host != host);
    }

    pub fn are_over(&self) -> bool {
        self.unfinished.is_empty()
    }

    /// Publishes whatever is due and has room.
    pub fn proceed(&mut self, sim: &mut Sim, channel: ChannelId) {
        for speech in &mut self.unfinished {
            while speech.messages_left > 0
                && speech.next_at <= sim.now()
                && sim.node(speech.host).is_writable(channel)
            {
                // Messages differ, so that the audit notices one that is given in another's place.
                let payload = vec![self.published as u8; speech.size];
                sim.publish(speech.host, channel, payload).expect("a member with room");
                self.published += 1;
                speech.messages_left -= 1;
                speech.next_at += speech.interval;
            }
        }
        self.unfinished.retain(|speech| speech.messages_left > 0);
    }
}
