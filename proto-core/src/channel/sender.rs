//! Putting a channel's message on a link, behind the passes and credentials that it needs.

use tracing::debug;

use super::{guard::Guard, letter::Letter};
use crate::{
    base::{identity::PeerId, ids::ChannelId, time::Instant},
    link::{Lane, Links, StreamKey},
    model::{channel_rules::Priority, private_id::PrivateId},
    wire::message::{Envelope, Part},
};

pub struct Sender {
    pub channel: ChannelId,
    priority: Priority,
    me: PeerId,
    /// A private channel goes by another tag between each two peers, and not by its id.
    pub private_id: Option<PrivateId>,
    pub bytes_sent: u64,
    /// While this is set, the broadcast's messages are kept here and not sent.
    #[cfg(feature = "internals")]
    pub intercepted: Option<alloc::vec::Vec<Letter>>,
}

impl Sender {
    pub fn new(
        channel: ChannelId,
        priority: Priority,
        me: PeerId,
        private_id: Option<PrivateId>,
    ) -> Self {
        Self {
            channel,
            priority,
            me,
            private_id,
            bytes_sent: 0,
            #[cfg(feature = "internals")]
            intercepted: None,
        }
    }

    /// Sends a message behind the credentials of its authors, unless it is one request too many.
    pub fn send(&mut self, now: Instant, links: &mut Links, guard: &mut Guard, letter: Letter) {
        let link = letter.link;
        if letter.part.is_request()
            && links.remote(link).is_some()
            && !guard.allow_own_request(now, link)
        {
            debug!(peer = ?links.peer(link), "dropped a request that would count as a flood");
            return;
        }
        let reliable_lane = if letter.lane == Lane::Bulk { Lane::Bulk } else { Lane::Control };
        for message in guard.credentials_for(link, reliable_lane, &letter.part) {
            let credential = Letter::without_body(link, reliable_lane, Part::Guard { message });
            self.send_unchecked(now, links, guard, credential);
        }
        #[cfg(feature = "internals")]
        if let Some(intercepted) = &mut self.intercepted
            && matches!(letter.part, Part::Relay { .. })
        {
            intercepted.push(letter);
            return;
        }
        self.send_unchecked(now, links, guard, letter);
    }

    /// Sends a message as it is. If the peer is no neighbour, this member's passes go first.
    pub fn send_unchecked(
        &mut self,
        now: Instant,
        links: &mut Links,
        guard: &Guard,
        letter: Letter,
    ) {
        let link = letter.link;
        let tag = match &self.private_id {
            None => self.channel,
            Some(private_id) => {
                let Some(peer) = links.peer(link) else {
                    debug!(?link, "dropped a private channel's message: the peer is not known");
                    return;
                };
                private_id.tag(self.me, peer)
            }
        };
        for message in guard.passes_for(link) {
            let pass = Letter::without_body(link, Lane::Control, Part::Guard { message });
            self.encode_and_send(now, links, tag, pass);
        }
        self.encode_and_send(now, links, tag, letter);
    }

    fn encode_and_send(&mut self, now: Instant, links: &mut Links, tag: ChannelId, letter: Letter) {
        let author = if letter.lane == Lane::Bulk { letter.part.subject() } else { None };
        let message = Envelope::Channel { channel: tag, part: letter.part }.encode(letter.body);
        self.bytes_sent += message.size() as u64;
        if letter.lane == Lane::Bulk {
            let key = StreamKey { channel: self.channel, author, priority: self.priority };
            links.send_keyed(now, letter.link, key, message);
        } else {
            links.send(now, letter.link, letter.lane, message);
        }
    }
}
