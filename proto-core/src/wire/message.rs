//! What a link carries: messages about NATs, for the ring, or for one part of one channel.

use alloc::vec::Vec;
use core::{net::SocketAddr, ops::Range};

use bytes::{Buf, Bytes};
use smallvec::{SmallVec, smallvec};

use super::{
    abilities::Abilities,
    broadcast::{BroadcastMessage, LoanMessage, MeshMessage},
    codec::{Reader, Result, Scratch, Writer, ensure, wire_enum},
    directory::DirectoryMessage,
    guard::{GuardMessage, Notice},
    nat::{NatMessage, Profile},
    overlay::OverlayMessage,
    ring::{Heading, RingMessage},
    roster::RosterMessage,
};
use crate::base::{identity::PeerId, ids::ChannelId};

wire_enum! {
    DirectMessage {
        /// The payload follows.
        0 => Data,
        /// The sender has read this much more.
        1 => Credit { bytes: usize },
    }
}

wire_enum! {
    Part {
        1 => Overlay { message: OverlayMessage },
        /// For the broadcast. It has nothing to do with the relays that NATs need.
        2 => Relay { message: BroadcastMessage },
        3 => Roster { message: RosterMessage },
        4 => Direct { message: DirectMessage },
        5 => Guard { message: GuardMessage },
    }
}

impl Part {
    /// The keys whose words it holds or offers.
    pub fn authors(&self) -> SmallVec<[PeerId; 4]> {
        use BroadcastMessage::*;
        let origin = match self {
            Self::Relay { message: Digests { digests, .. } } => {
                let offers = digests.iter().filter(|digest| digest.next > 0 || digest.latest > 0);
                return offers.map(|digest| digest.origin.peer).collect();
            }
            Self::Relay { message: Starts { starts, .. } } => {
                return starts.iter().map(|start| start.header.header.origin.peer).collect();
            }
            Self::Relay {
                message: Bundle { header, .. } | Skip { header } | Header { header },
            } => header.header.origin,
            Self::Relay { message: Latest { header, .. } } => header.origin,
            Self::Roster { message: RosterMessage::Note { note, .. } } => note.origin,
            Self::Guard {
                message: GuardMessage::Notice { notice: Notice::Proof { evidence } },
            } => evidence.origin(),
            _ => return SmallVec::new(),
        };
        smallvec![origin.peer]
    }

    /// The one key whose words or credentials it holds. What concerns one key must arrive in order.
    pub fn subject(&self) -> Option<PeerId> {
        match self {
            Self::Guard { message: GuardMessage::Admission { admission, .. } } => {
                Some(admission.member())
            }
            Self::Guard { message: GuardMessage::Succession { succession } } => {
                Some(succession.origin.peer)
            }
            _ => self.authors().first().copied(),
        }
    }

    /// Whether it is a greeting or a question, of which a link may carry only so many.
    pub fn is_request(&self) -> bool {
        use {BroadcastMessage::*, OverlayMessage::*};
        matches!(
            self,
            Self::Overlay { message: Hello { .. } | Members { .. } | Neighbours { .. } }
                | Self::Relay {
                    message: Compare
                        | AskStarts
                        | Loan { message: LoanMessage::Borrow }
                        | Mesh {
                            message: MeshMessage::Ask
                                | MeshMessage::Query
                                | MeshMessage::Neighbours { .. }
                        }
                }
        )
    }
}

wire_enum! {
    Envelope {
        1 => Channel { channel: ChannelId, part: Part },
        2 => Ring { heading: Heading, message: RingMessage },
        /// `seen` is where the sender reaches the receiver, unless that is through a relay.
        3 => Profile { profile: Profile, seen: Option<SocketAddr> },
        4 => Nat { message: NatMessage },
        5 => Directory { message: DirectoryMessage },
        0x80 => Abilities { abilities: Abilities },
    }
}

impl Envelope {
    /// Whether a message is for the link itself.
    pub fn is_for_link(bytes: &[u8]) -> bool {
        // The tags of `Profile` and `Abilities`.
        matches!(bytes.first(), Some(3 | 0x80))
    }

    pub fn has_body(&self) -> bool {
        matches!(
            self,
            Self::Channel {
                part: Part::Relay {
                    message: BroadcastMessage::Bundle { .. } | BroadcastMessage::Latest { .. }
                } | Part::Direct { message: DirectMessage::Data },
                ..
            } | Self::Ring { message: RingMessage::Share { .. }, .. }
        )
    }

    /// Splits a message into its fields and the payload that some kinds have after them.
    pub fn decode(mut bytes: Bytes) -> Result<(Self, Bytes)> {
        let mut reader = Reader(&bytes);
        let envelope: Self = reader.get()?;
        ensure(envelope.has_body() || reader.0.is_empty())?;
        bytes.advance(bytes.len() - reader.0.len());
        Ok((envelope, bytes))
    }

    /// Writes the fields, and keeps `body` beside them without copying it.
    pub fn encode(&self, body: Bytes) -> Encoded {
        let mut head = Scratch::new();
        head.put(self);
        Encoded { head, body }
    }
}

/// A message in two pieces, so that a bundle's body is shared by every link that it is sent on.
#[derive(Clone, Debug, Default)]
pub struct Encoded {
    pub head: Scratch,
    pub body: Bytes,
}

impl Encoded {
    pub fn size(&self) -> usize {
        self.head.len() + self.body.len()
    }

    /// Whether [`Envelope::decode`] takes it. A list, for one, can be written longer than it may be read.
    pub fn is_readable(&self) -> bool {
        let envelope = Reader(&self.head).last::<Envelope>();
        envelope.is_ok_and(|envelope| envelope.has_body() || self.body.is_empty())
    }

    pub fn copy_to(&self, range: Range<usize>, out: &mut Vec<u8>) {
        let split = self.head.len();
        out.bytes(&self.head[range.start.min(split)..range.end.min(split)]);
        out.bytes(&self.body[range.start.saturating_sub(split)..range.end.saturating_sub(split)]);
    }
}
