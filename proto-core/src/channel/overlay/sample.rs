//! Some other members, to turn to when neighbours are lost.

use alloc::{collections::VecDeque, vec::Vec};

use rand::seq::IteratorRandom;

use crate::base::{contact::Contact, identity::PeerId, random::Rng, route::is_dialable};

/// If four members in five crash, one sample in 45,000 has no survivor.
pub const SIZE: usize = 48;

pub struct Sample {
    me: PeerId,
    /// The stalest first. Silence removes nobody, since it may be our own network that is down.
    contacts: VecDeque<Contact>,
    /// Where the last call for probes left off.
    turn: usize,
}

impl Sample {
    pub fn new(me: PeerId) -> Self {
        Self { me, contacts: VecDeque::new(), turn: 0 }
    }

    /// Notes a member that is known to be alive. Returns whether it is new to us.
    pub fn refresh(&mut self, contact: Contact) -> bool {
        if contact.peer == self.me || !is_dialable(contact.addr) {
            return false;
        }
        let is_new = !self.forget(contact.peer);
        if self.contacts.len() == SIZE {
            self.contacts.pop_front();
        }
        self.contacts.push_back(contact);
        is_new
    }

    /// Notes members that someone has heard of. Hearsay displaces nothing, or the dead would
    /// circulate for ever.
    pub fn top_up(&mut self, contacts: &[Contact]) {
        for &contact in contacts {
            if self.contacts.len() < SIZE
                && self.iter().all(|it| it.peer != contact.peer)
                && self.refresh(contact)
            {
                self.contacts.rotate_right(1);
            }
        }
    }

    /// Returns whether the peer was known.
    pub fn forget(&mut self, peer: PeerId) -> bool {
        let at = self.iter().position(|contact| contact.peer == peer);
        at.and_then(|at| self.contacts.remove(at)).is_some()
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Contact> + ExactSizeIterator + Clone {
        self.contacts.iter().copied()
    }

    pub fn choose(&self, count: usize, rng: &mut Rng) -> Vec<Contact> {
        self.iter().sample(rng, count)
    }

    /// The next few that are `wanted`, so that repeated calls go through them all, freshest first.
    pub fn next(&mut self, count: usize, wanted: impl Fn(PeerId) -> bool) -> Vec<Contact> {
        let (len, from) = (self.contacts.len(), self.turn);
        let round = self.iter().rev().cycle().enumerate().skip(from).take(len);
        let picks: Vec<_> = round.filter(|(_, it)| wanted(it.peer)).take(count).collect();
        self.turn = picks.last().map_or(0, |(at, _)| (at + 1) % len);
        picks.into_iter().map(|(_, contact)| contact).collect()
    }
}
