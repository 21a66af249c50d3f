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
    /// Where the last call of `next_few` left off, counted from the freshest.
    turn: usize,
}

impl Sample {
    pub fn new(me: PeerId) -> Self {
        Self { me, contacts: VecDeque::new(), turn: 0 }
    }

    pub fn len(&self) -> usize {
        self.contacts.len()
    }

    pub fn is_empty(&self) -> bool {
        self.contacts.is_empty()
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
            if self.contacts.len() >= SIZE || self.iter().any(|known| known.peer == contact.peer) {
                continue;
            }
            let is_added = self.refresh(contact);
            if is_added {
                // Hearsay goes to the stale end.
                self.contacts.rotate_right(1);
            }
        }
    }

    /// Returns whether the peer was known.
    pub fn forget(&mut self, peer: PeerId) -> bool {
        let Some(place) = self.iter().position(|contact| contact.peer == peer) else {
            return false;
        };
        self.contacts.remove(place);
        true
    }

    /// The stalest first.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Contact> + ExactSizeIterator + Clone {
        self.contacts.iter().copied()
    }

    /// Up to `count` at random.
    pub fn choose(&self, count: usize, rng: &mut Rng) -> Vec<Contact> {
        self.iter().sample(rng, count)
    }

    /// The next `count` that are wanted, so that repeated calls go through them all, freshest first.
    pub fn next_few(&mut self, count: usize, is_wanted: impl Fn(PeerId) -> bool) -> Vec<Contact> {
        let len = self.contacts.len();
        let once_round = self.iter().rev().cycle().enumerate().skip(self.turn).take(len);
        let wanted = once_round.filter(|(_, contact)| is_wanted(contact.peer));
        let mut picks = Vec::new();
        let mut next_turn = 0;
        for (place, contact) in wanted.take(count) {
            picks.push(contact);
            next_turn = (place + 1) % len;
        }
        self.turn = next_turn;
        picks
    }
}
