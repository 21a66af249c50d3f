//! Which message each link gets next.

use super::{letter::Letter, parts::Parts};
use crate::{
    base::{identity::Identity, time::Instant},
    link::{Lane, Links, Queue},
    wire::{message::Part, packet::LinkId},
};

/// Moves messages from the parts to the links, for the length of one call.
pub struct SendOrder<'a> {
    pub now: Instant,
    pub links: &'a mut Links,
    pub parts: &'a mut Parts,
}

impl SendOrder<'_> {
    /// Signs what has been published, and gives each link as much as it has room for.
    pub fn fill_links(&mut self, identity: &Identity) {
        loop {
            self.parts.broadcast.set_needs_poll(false);
            let mut has_progressed = self.parts.broadcast.sign(self.now, identity);
            let mut needs_full_poll = false;
            // The broadcast knows its neighbours by index.
            let mut index = 0;
            while let Some(link) = self.parts.broadcast.link(index) {
                let has_other = self.has_other_than_broadcast(link);
                if has_other {
                    needs_full_poll = true;
                }
                for lane in [Lane::Control, Lane::Unreliable, Lane::Bulk] {
                    while (has_other || self.parts.broadcast.has_message(index, lane))
                        && let Some(letter) = self.next_for(index, link, lane)
                    {
                        self.parts.send(self.now, self.links, letter);
                        has_progressed = true;
                    }
                }
                index += 1;
            }
            self.parts.needs_full_poll = needs_full_poll;
            // Sending moves cursors, which may free credit or let another bundle be signed.
            let broadcast = &self.parts.broadcast;
            let may_have_more = has_progressed
                && (needs_full_poll || broadcast.needs_poll() || broadcast.has_unsigned());
            if !may_have_more {
                break;
            }
        }
        self.parts.broadcast.set_needs_poll(false);
    }

    fn has_other_than_broadcast(&mut self, link: LinkId) -> bool {
        self.parts.needs_full_poll
            && (self.parts.guard.next_lane(link).is_some()
                || self.parts.directs.has_message(link)
                || self.parts.roster.has_message(self.now, link))
    }

    fn next_for(&mut self, index: usize, link: LinkId, lane: Lane) -> Option<Letter> {
        let now = self.now;
        let queue = Queue::of(self.parts.sender.channel, lane);
        let is_full_poll = self.parts.needs_full_poll;
        let Parts { guard, directs, roster, broadcast, .. } = &mut *self.parts;
        // Notices go first, so that a newcomer knows who is out before it starts.
        if is_full_poll && guard.next_lane(link) == Some(lane) {
            if !self.links.has_room(link, queue) {
                return None;
            }
            let message = guard.poll_message(link)?;
            return Some(Letter::without_body(link, lane, Part::Guard { message }));
        }
        let has_direct = is_full_poll && lane == Lane::Bulk && directs.has_message(link);
        let has_note = is_full_poll && lane == Lane::Control && roster.has_message(now, link);
        let has_any = has_direct || has_note || broadcast.has_message(index, lane);
        if !has_any || !self.links.has_room(link, queue) {
            return None;
        }
        // Direct messages go next, since their window is small beside the broadcast's.
        if has_direct {
            let (message, body) = directs.poll_message(link)?;
            return Some(Letter { link, lane, part: Part::Direct { message }, body });
        }
        if let Some((message, body)) = broadcast.poll_message(now, index, lane) {
            return Some(Letter { link, lane, part: Part::Relay { message }, body });
        }
        if !has_note {
            return None;
        }
        let message = roster.poll_message(now, link)?;
        Some(Letter::without_body(link, lane, Part::Roster { message }))
    }
}
