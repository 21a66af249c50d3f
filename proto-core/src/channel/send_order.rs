//! Which message each link gets next, and the putting of it there.

use bytes::Bytes;
use tracing::debug;

use super::Membership;
use crate::{
    base::{identity::Identity, time::Instant},
    link::{Lane, Links},
    wire::{
        message::{Envelope, Part},
        packet::LinkId,
    },
};

impl Membership {
    pub(super) fn send(
        &mut self,
        now: Instant,
        links: &mut Links,
        (link, lane): (LinkId, Lane),
        part: Part,
        body: Bytes,
    ) {
        if part.is_request() && links.remote(link).is_some() && !self.guard.may_request(now, link) {
            debug!(peer = ?links.peer(link), "dropped a request that would count as a flood");
            return;
        }
        let reliable = if lane == Lane::Bulk { lane } else { Lane::Control };
        for message in self.guard.credentials_for(link, reliable, &part) {
            self.post(now, links, (link, reliable), Part::Guard { message }, Bytes::new());
        }
        #[cfg(feature = "internals")]
        if let Some(letters) =
            self.intercepted.as_mut().filter(|_| matches!(part, Part::Relay { .. }))
        {
            return letters.push(crate::channel::letter::Letter { link, lane, part, body });
        }
        self.post(now, links, (link, lane), part, body);
    }

    pub fn post(
        &mut self,
        now: Instant,
        links: &mut Links,
        (link, lane): (LinkId, Lane),
        part: Part,
        body: Bytes,
    ) {
        let veiled = self
            .private_id
            .as_ref()
            .map(|private_id| links.peer(link).map(|peer| private_id.tag(self.me.peer, peer)));
        let Some(channel) = veiled.unwrap_or(Some(self.id)) else { return };
        let passes = self.guard.passes_for(link).into_iter();
        let passes = passes.map(|message| (Lane::Control, Part::Guard { message }, Bytes::new()));
        for (lane, part, body) in passes.chain([(lane, part, body)]) {
            let message = Envelope::Channel { channel, part }.seal(body);
            self.bytes_sent += message.size() as u64;
            links.send(now, link, lane, message);
        }
    }

    pub(super) fn tell(&mut self, now: Instant, links: &mut Links, link: LinkId, part: Part) {
        self.send(now, links, (link, Lane::Control), part, Bytes::new());
    }

    /// Has the next `pump` look at every part, and not at the relay alone.
    pub fn stir(&mut self) {
        self.has_side = true;
        self.broadcast.set_stirred(true);
    }

    /// Signs what has been published, and gives each link as much as it has room for.
    pub fn pump(&mut self, now: Instant, identity: &Identity, links: &mut Links) {
        self.guard.advance(now);
        if self.guard.must_succeed() && self.broadcast.has_begun_to_speak() {
            self.guard.succeed(identity, self.broadcast.heard(now));
            self.enforce(now, links);
        }
        let mut has_more = true;
        while has_more {
            self.broadcast.set_stirred(false);
            let mut moved = self.broadcast.seal(now, identity);
            let (mut seat, mut had_side) = (0, false);
            while let Some(link) = self.broadcast.link(seat) {
                let has_side = self.has_side
                    && (self.guard.due(link).is_some()
                        || self.directs.has_message(link)
                        || self.roster.has_message(now, link));
                for lane in [Lane::Control, Lane::Unreliable, Lane::Bulk] {
                    while (has_side || self.broadcast.has_message(seat, lane))
                        && let Some((part, body)) = self.next_for(now, links, (seat, link), lane)
                    {
                        self.send(now, links, (link, lane), part, body);
                        moved = true;
                    }
                }
                (seat, had_side) = (seat + 1, had_side || has_side);
            }
            self.has_side = had_side;
            // Sending moves cursors, which may free credit or let another bundle be signed.
            has_more =
                moved && (had_side || self.broadcast.is_stirred() || self.broadcast.has_unsigned());
        }
        self.broadcast.set_stirred(false);
    }

    fn next_for(
        &mut self,
        now: Instant,
        links: &mut Links,
        (seat, link): (usize, LinkId),
        lane: Lane,
    ) -> Option<(Part, Bytes)> {
        // Notices go first, so that a newcomer knows who is out before it starts.
        if self.has_side && self.guard.due(link) == Some(lane) {
            let message = links.has_room(link, lane).then(|| self.guard.poll_message(link))??;
            return Some((Part::Guard { message }, Bytes::new()));
        }
        let has_direct = self.has_side && lane == Lane::Bulk && self.directs.has_message(link);
        let has_note = self.has_side && lane == Lane::Control && self.roster.has_message(now, link);
        if !(has_direct || has_note || self.broadcast.has_message(seat, lane))
            || !links.has_room(link, lane)
        {
            return None;
        }
        // Direct messages go first, since their window is small beside the relay's.
        if has_direct {
            return self
                .directs
                .poll_message(link)
                .map(|(message, body)| (Part::Direct { message }, body));
        }
        match self.broadcast.poll_message(now, seat, lane) {
            Some((message, body)) => Some((Part::Relay { message }, body)),
            None if has_note => {
                Some((Part::Roster { message: self.roster.poll_message(now, link)? }, Bytes::new()))
            }
            None => None,
        }
    }
}
