//! A note as the roster stores it.

use alloc::string::String;

use crate::{
    base::{contact::Contact, identity::Signature, time::Instant},
    wire::{
        bundle::Origin,
        roster::{Note, RosterMessage},
    },
};

/// About what a note takes on the wire beside its sub-channels.
const NOTE_SIZE: usize = 200;

/// The order in which notes are sent, and in which they keep their places. The least is the most
/// senior.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Seniority {
    pub is_untrusted: bool,
    /// Greater for each origin that is new here.
    pub arrival: u64,
    pub origin: Origin,
}

pub struct Entry {
    pub note: Note,
    pub signature: Signature,
    /// How to call the note's author. `None` for our own note.
    pub author: Option<Contact>,
    pub expires_at: Instant,
    pub seniority: Seniority,
}

impl Entry {
    /// What the note is charged against a budget, in bytes.
    pub fn size(&self) -> usize {
        NOTE_SIZE + self.note.sub_channels.iter().map(String::len).sum::<usize>()
    }

    pub fn to_message(&self, now: Instant) -> RosterMessage {
        RosterMessage::Note {
            note: self.note.clone(),
            signature: self.signature,
            author: self.author,
            life_ms: (self.expires_at - now).as_millis() as u32,
        }
    }
}
