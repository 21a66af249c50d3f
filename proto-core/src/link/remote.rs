//! What the layers above know of the peer at the other end of a link.

use core::{net::SocketAddr, time::Duration};

use crate::{
    base::{contact::Contact, identity::PeerId},
    model::ranking::Candidate,
    wire::{abilities::Abilities, nat::Traits, packet::LinkId},
};

/// A snapshot of the other end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Remote {
    pub link: LinkId,
    pub contact: Contact,
    /// Where the link reaches the peer, unless that is through a relay.
    pub addr: Option<SocketAddr>,
    pub traits: Traits,
    /// Whether the peer relays for others.
    pub forwards: bool,
    /// The abilities that both ends have. They are known before the first message on the control
    /// lane.
    pub abilities: Abilities,
    /// Differs each time that the peer starts.
    pub run: [u8; 8],
    /// The round trip when the snapshot was taken.
    pub rtt: Duration,
    /// The round trip without the queues of the last minute, which may well be our own.
    pub least_rtt: Duration,
}

impl Remote {
    pub fn peer(&self) -> PeerId {
        self.contact.peer
    }

    pub fn candidate(&self) -> Candidate {
        Candidate::of(self.peer(), self.traits, self.rtt)
    }

    #[cfg(test)]
    pub fn numbered(number: u8) -> Self {
        let contact = Contact::new(PeerId([number; 32]), ([192, 0, 2, number], 4100).into());
        Self {
            link: LinkId(number.into()),
            contact,
            addr: Some(contact.addr),
            traits: Traits::default(),
            forwards: true,
            abilities: Abilities::default(),
            run: [0; 8],
            rtt: Duration::ZERO,
            least_rtt: Duration::ZERO,
        }
    }
}
