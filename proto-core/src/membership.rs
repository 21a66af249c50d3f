//! A node's part in one channel: its overlay and its relay, and what passes between them.

use alloc::vec::Vec;

use bytes::Bytes;
use rand::RngExt;

use crate::{
    ChannelId, ChannelSpec, ChannelStats, Config, Epoch, Event, Identity, Instant, PeerId,
    PublishError, Rng, Status,
    link::{Lane, Links, Obstacle, Violation},
    overlay::{Action, Overlay, Target},
    relay::Relay,
    time::earliest,
    wire::{message::Envelope, packet::LinkId, relay::RelayMessage},
};

pub struct Membership {
    pub id: ChannelId,
    pub overlay: Overlay,
    pub relay: Relay,
    told: Told,
    pub status: Status,
    /// Sorted.
    pub neighbours: Vec<PeerId>,
}

/// What the application last heard. An event is due wherever the present differs.
#[derive(Default)]
struct Told {
    status: Option<Status>,
    neighbours: Vec<PeerId>,
    handed_on: u64,
    full: bool,
}

impl Membership {
    pub fn new(
        now: Instant,
        config: &Config,
        identity: &Identity,
        spec: &ChannelSpec,
        mut rng: Rng,
    ) -> Self {
        let id = spec.id();
        let relay = Relay::new(now, config, (id, spec.rules), (identity, Epoch(rng.random())));
        let overlay = Overlay::new(now, identity.peer_id(), spec, rng);
        let status = overlay.status(false);
        Self { id, overlay, relay, told: Told::default(), status, neighbours: Vec::new() }
    }

    pub fn publish(&mut self, payload: Bytes) -> Result<u64, PublishError> {
        let result = self.relay.publish(payload);
        self.told.full |= matches!(result, Err(PublishError::Full(_)));
        result
    }

    pub fn handle_relay(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        (message, body): (RelayMessage, Bytes),
    ) -> Result<(), Violation> {
        let was_started = self.relay.is_started();
        if let Some(hops) = self.relay.handle(now, link, message, body)? {
            self.overlay.diameter.observe(now, hops);
        }
        if !was_started {
            self.carry_out(now, links);
        }
        Ok(())
    }

    /// Does what the overlay wants done.
    pub fn carry_out(&mut self, now: Instant, links: &mut Links) {
        while let Some(action) = self.overlay.poll_action() {
            match action {
                Action::Send(target, message) => {
                    let link = match target {
                        Target::Link(link) => Some(link),
                        Target::Contact(to) => links.connect(now, to.addr, Some(to.peer)),
                        Target::Portal(addr) => links.connect(now, addr, None),
                    };
                    let message =
                        Envelope::Overlay { channel: self.id, message }.seal(Bytes::new());
                    match (link, target) {
                        (Some(link), _) => links.send(now, link, Lane::Control, message),
                        (None, Target::Portal(addr)) => {
                            self.overlay.on_unreachable(now, addr, Obstacle::Silence);
                        }
                        (None, _) => {}
                    }
                }
                Action::Attach(remote) => {
                    links.hold(remote.link, true);
                    self.relay.attach(now, remote);
                }
                Action::Detach(link) => {
                    links.hold(link, false);
                    self.relay.detach(now, link);
                }
                Action::Found => self.relay.set_founder(),
            }
        }
        self.neighbours.clear();
        if self.relay.is_started() {
            self.overlay.set_member();
            self.neighbours.extend(self.overlay.neighbours());
            self.neighbours.sort_unstable();
        }
        self.status = self.overlay.status(self.relay.is_started());
    }

    /// Signs what has been published, and gives each link as much as it has room for.
    pub fn pump(&mut self, now: Instant, identity: &Identity, links: &mut Links) {
        loop {
            let mut moved = self.relay.seal(now, identity);
            let mut seat = 0;
            while let Some(link) = self.relay.link(seat) {
                for lane in [Lane::Control, Lane::Unreliable, Lane::Bulk] {
                    while self.relay.has_message(seat, lane)
                        && links.has_room(link, lane)
                        && let Some((message, body)) = self.relay.poll_message(now, seat, lane)
                    {
                        let message = Envelope::Relay { channel: self.id, message }.seal(body);
                        links.send(now, link, lane, message);
                        moved = true;
                    }
                }
                seat += 1;
            }
            // Sending moves cursors, which may free credit or let another bundle be signed.
            if !moved {
                return self.relay.set_stirred(false);
            }
        }
    }

    fn state_event(&self) -> Option<Event> {
        if self.told.status != Some(self.status) {
            Some(Event::Status(self.status))
        } else if self.told.neighbours != self.neighbours {
            Some(Event::Neighbours(self.neighbours.clone()))
        } else if self.told.full && self.relay.is_writable() {
            Some(Event::Writable)
        } else {
            Some(self.relay.handed_on()).filter(|&n| n > self.told.handed_on).map(Event::HandedOn)
        }
    }

    pub fn has_event(&self) -> bool {
        self.relay.has_event() || self.state_event().is_some()
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<Event> {
        let event = self.relay.poll_batch().or_else(|| self.state_event());
        match &event {
            Some(Event::Status(status)) => self.told.status = Some(*status),
            Some(Event::Neighbours(neighbours)) => self.told.neighbours.clone_from(neighbours),
            Some(Event::Writable) => self.told.full = false,
            Some(Event::HandedOn(seq)) => self.told.handed_on = *seq,
            Some(_) => {}
            None => return self.relay.poll_event(now),
        }
        event
    }

    pub fn stats(&self, now: Instant) -> ChannelStats {
        ChannelStats { diameter: self.overlay.diameter.estimate(now), ..self.relay.stats() }
    }

    pub fn deadline(&self) -> Option<Instant> {
        earliest([self.overlay.deadline(), self.relay.deadline()])
    }

    pub fn handle_timeout(&mut self, now: Instant, links: &mut Links) {
        self.relay.handle_timeout(now);
        let is_stranded = self.relay.is_stranded();
        if is_stranded {
            self.overlay.unlink_all();
        }
        if is_stranded || self.overlay.deadline().is_some_and(|at| at <= now) {
            self.overlay.handle_timeout(now, || self.relay.is_settled());
            self.carry_out(now, links);
        }
    }
}
