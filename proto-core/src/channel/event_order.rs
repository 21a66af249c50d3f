//! Which event the application gets next.

use alloc::vec::Vec;

use super::Membership;
use crate::{
    base::{identity::PeerId, time::Instant},
    model::event::{Direct, Event, Gap, Message, Status},
    wire::packet::LinkId,
};

/// What the application last heard. An event is due wherever the present differs.
#[derive(Default)]
pub struct Told {
    status: Option<Status>,
    neighbours: Vec<PeerId>,
    relayed: Vec<PeerId>,
    handed_on: u64,
    /// That `publish` had no room, and that `send_to` had none on these links.
    pub full: (bool, Vec<LinkId>),
}

impl Membership {
    fn state_event(&self) -> Option<Event> {
        let (publish, ref direct) = self.told.full;
        if self.told.status != Some(self.status) {
            Some(Event::Status(self.status))
        } else if self.told.neighbours != self.neighbours {
            Some(Event::Neighbours(self.neighbours.clone()))
        } else if self.told.relayed != self.relayed {
            Some(Event::Relayed(self.relayed.clone()))
        } else if (publish && self.broadcast.is_writable())
            || direct.iter().any(|&it| !self.directs.is_full(it))
        {
            Some(Event::Writable)
        } else {
            let is_waiting = self.told.handed_on < self.broadcast.published();
            let handed_on = is_waiting.then(|| self.broadcast.handed_on());
            handed_on.filter(|&seq| seq > self.told.handed_on).map(Event::HandedOn)
        }
    }

    pub fn has_event(&self) -> bool {
        let has_news = self.reporting.reporter.as_ref().is_some_and(|it| !it.news.is_empty());
        let has_side =
            has_news || self.directs.is_readable() || self.roster.changed.contains(&true);
        self.broadcast.has_event()
            || self.guard.has_event()
            || has_side
            || self.state_event().is_some()
    }

    pub fn poll_event(&mut self, now: Instant) -> Option<Event> {
        loop {
            let event = self.next_event(now)?;
            match event {
                Event::Message(Message { origin: peer, .. })
                | Event::Latest(Message { origin: peer, .. })
                | Event::Gap(Gap { origin: peer, .. })
                | Event::Direct(Direct { from: peer, .. })
                    if self.broadcast.is_muted(peer) => {}
                event => return Some(event),
            }
        }
    }

    fn next_event(&mut self, now: Instant) -> Option<Event> {
        let event = self
            .broadcast
            .poll_batch()
            .or_else(|| self.guard.poll_event())
            .or_else(|| self.state_event());
        match &event {
            Some(Event::Status(status)) => self.told.status = Some(*status),
            Some(Event::Neighbours(neighbours)) => self.told.neighbours.clone_from(neighbours),
            Some(Event::Relayed(peers)) => self.told.relayed.clone_from(peers),
            Some(Event::Writable) => {
                self.told.full.0 &= !self.broadcast.is_writable();
                self.told.full.1.retain(|&link| self.directs.is_full(link));
            }
            Some(Event::HandedOn(seq)) => self.told.handed_on = *seq,
            Some(_) => {}
            None => return self.poll_side_event().or_else(|| self.broadcast.poll_event(now)),
        }
        event
    }

    fn poll_side_event(&mut self) -> Option<Event> {
        if let Some(news) = self.reporting.reporter.as_mut().and_then(|it| it.news.pop_front()) {
            return Some(Event::Directory(news));
        }
        if core::mem::take(&mut self.roster.changed[0]) {
            return Some(Event::Roster(self.roster.members()));
        }
        if core::mem::take(&mut self.roster.changed[1]) {
            return Some(Event::SubChannels(self.roster.sub_channels()));
        }
        let direct = self.directs.read()?;
        self.stir();
        Some(Event::Direct(direct))
    }
}
