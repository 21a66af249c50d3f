//! Which event the application gets next.

use alloc::vec::Vec;

use tracing::trace;

use super::{directory_reports::DirectoryReports, member_state::MemberState, parts::Parts};
use crate::{
    base::{identity::PeerId, time::Instant},
    model::event::{Direct, Event, Gap, Message, Status},
    wire::packet::LinkId,
};

/// What the application last heard. An event is due wherever the present differs.
#[derive(Default)]
pub struct EventOrder {
    status: Option<Status>,
    neighbours: Vec<PeerId>,
    relayed: Vec<PeerId>,
    handed_on: u64,
    /// Whether `publish` had no room.
    was_publish_full: bool,
    /// The links on which `send_to` had no room.
    full_links: Vec<LinkId>,
}

impl EventOrder {
    /// Has `Writable` follow once `publish` has room.
    pub fn on_publish_full(&mut self) {
        self.was_publish_full = true;
    }

    /// Has `Writable` follow once `send_to` has room on `link`.
    pub fn on_direct_full(&mut self, link: LinkId) {
        if !self.full_links.contains(&link) {
            self.full_links.push(link);
        }
    }

    pub fn has_event(
        &self,
        parts: &Parts,
        reports: &DirectoryReports,
        state: &MemberState,
    ) -> bool {
        parts.broadcast.has_event()
            || parts.guard.has_event()
            || reports.has_news()
            || parts.directs.is_readable()
            || parts.roster.changed.members
            || parts.roster.changed.sub_channels
            || self.state_event(parts, state).is_some()
    }

    /// The next event that is not from a muted peer.
    pub fn poll(
        &mut self,
        now: Instant,
        parts: &mut Parts,
        reports: &mut DirectoryReports,
        state: &MemberState,
    ) -> Option<Event> {
        loop {
            match self.next_event(now, parts, reports, state)? {
                Event::Message(Message { origin: peer, .. })
                | Event::Latest(Message { origin: peer, .. })
                | Event::Gap(Gap { origin: peer, .. })
                | Event::Direct(Direct { from: peer, .. })
                    if parts.broadcast.is_muted(peer) =>
                {
                    trace!(?peer, "dropped an event: the peer is muted");
                }
                event => return Some(event),
            }
        }
    }

    fn next_event(
        &mut self,
        now: Instant,
        parts: &mut Parts,
        reports: &mut DirectoryReports,
        state: &MemberState,
    ) -> Option<Event> {
        let urgent = parts
            .broadcast
            .poll_batch()
            .or_else(|| parts.guard.poll_event())
            .or_else(|| self.state_event(parts, state));
        if let Some(event) = &urgent {
            self.record(parts, event);
            return urgent;
        }
        poll_other_parts(parts, reports).or_else(|| parts.broadcast.poll_event(now))
    }

    fn state_event(&self, parts: &Parts, state: &MemberState) -> Option<Event> {
        if self.status != Some(state.status) {
            return Some(Event::Status(state.status));
        }
        if self.neighbours != state.neighbours {
            return Some(Event::Neighbours(state.neighbours.clone()));
        }
        if self.relayed != state.relayed {
            return Some(Event::Relayed(state.relayed.clone()));
        }
        if (self.was_publish_full && parts.broadcast.is_writable())
            || self.full_links.iter().any(|&link| !parts.directs.is_full(link))
        {
            return Some(Event::Writable);
        }
        if self.handed_on < parts.broadcast.published() {
            let handed_on = parts.broadcast.handed_on();
            if handed_on > self.handed_on {
                return Some(Event::HandedOn(handed_on));
            }
        }
        None
    }

    /// Notes that the application has heard `event`.
    fn record(&mut self, parts: &Parts, event: &Event) {
        match event {
            Event::Status(status) => self.status = Some(*status),
            Event::Neighbours(neighbours) => self.neighbours.clone_from(neighbours),
            Event::Relayed(peers) => self.relayed.clone_from(peers),
            Event::Writable => {
                if parts.broadcast.is_writable() {
                    self.was_publish_full = false;
                }
                self.full_links.retain(|&link| parts.directs.is_full(link));
            }
            Event::HandedOn(seq) => self.handed_on = *seq,
            _ => {}
        }
    }
}

/// The next event of the directory, the roster or the direct messages.
fn poll_other_parts(parts: &mut Parts, reports: &mut DirectoryReports) -> Option<Event> {
    if let Some(news) = reports.poll_news() {
        return Some(Event::Directory(news));
    }
    if parts.roster.changed.members {
        parts.roster.changed.members = false;
        return Some(Event::Roster(parts.roster.members()));
    }
    if parts.roster.changed.sub_channels {
        parts.roster.changed.sub_channels = false;
        return Some(Event::SubChannels(parts.roster.sub_channels()));
    }
    let direct = parts.directs.read()?;
    // Reading earns the sender credit, which may now be due.
    parts.request_full_poll();
    Some(Event::Direct(direct))
}
