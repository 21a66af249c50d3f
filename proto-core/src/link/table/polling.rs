//! What the node polls the links for: events, datagrams to send, and timers.

use alloc::vec::Vec;

use super::links::Links;
use crate::{
    base::{
        route::Transmit,
        time::{Instant, earliest},
    },
    link::{event::LinkEvent, packet_writer::Batch, way::Way},
    wire::frame::CloseReason,
};

impl Links {
    pub fn poll_event(&mut self) -> Option<LinkEvent> {
        self.events.pop_front()
    }

    /// Whether `poll_transmit` has work to do.
    pub fn wants_to_transmit(&self) -> bool {
        self.open.has_turns() || !self.unpaced.is_empty()
    }

    /// Fills `out` with up to `max_segments` datagrams for one address. Unpaced datagrams go first,
    /// and then the links that were woken take turns.
    pub fn poll_transmit(
        &mut self,
        now: Instant,
        max_segments: usize,
        out: &mut Vec<u8>,
    ) -> Option<Transmit> {
        let transmit = loop {
            out.clear();
            if let Some((route, datagram)) = self.unpaced.pop() {
                out.extend_from_slice(&datagram);
                break Transmit { route, segment_size: out.len() };
            }
            match self.take_turn(now, max_segments, out) {
                Some(Batch { way: Way::Direct(route), segment_size }) => {
                    break Transmit { route, segment_size };
                }
                // Relayed datagrams come round again, enclosed, through the unpaced queue.
                Some(Batch { way, segment_size }) => {
                    for datagram in out.chunks(segment_size) {
                        self.send_along(now, way, datagram);
                    }
                }
                None if self.wants_to_transmit() => {}
                None => return None,
            }
        };
        self.stats.datagrams_sent += out.len().div_ceil(transmit.segment_size) as u64;
        self.stats.bytes_sent += out.len() as u64;
        Some(transmit)
    }

    /// Gives one link its turn. A link that writes something gets another.
    fn take_turn(&mut self, now: Instant, max_segments: usize, out: &mut Vec<u8>) -> Option<Batch> {
        let id = self.open.take_turn()?;
        if self.open.is_ready_to_close(now, id) {
            self.close(now, id, CloseReason::Done);
            return None;
        }
        let link = self.open.get_mut(id)?;
        let batch = link.session.poll_transmit(now, max_segments, &mut self.amplification, out);
        let blocked_before = link.blocked.len();
        link.blocked.retain(|&queue| !link.session.has_room(queue));
        if link.blocked.len() < blocked_before {
            self.events.push_back(LinkEvent::Writable);
        }
        if batch.is_some() {
            self.open.wake(id);
        } else {
            self.timers.set(id, link.session.deadline());
        }
        batch
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.timers.first(), self.listener.deadline(), self.closing])
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        if self.closing.is_some_and(|until| until <= now) {
            self.closing = None;
            self.abort_dials();
        }
        self.listener.handle_timeout(now);
        for (due, id) in self.timers.take_due(now) {
            let Some(link) = self.open.wake(id) else {
                // The timer is a dial's.
                self.send_next_init(now, id);
                continue;
            };
            let late = now - due;
            if let Err(end) = link.session.handle_timeout(now, late, &self.profile, &mut self.rng) {
                self.end(now, id, end);
            }
        }
    }
}
