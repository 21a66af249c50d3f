//! What the guard tells the other parts of a member.

use crate::{
    base::{contact::Contact, identity::PeerId},
    model::eviction::Cause,
    wire::bundle::Origin,
};

/// Something that the rest of the member must act on.
pub enum Change {
    /// The peer has been evicted, or fewer of an evicted peer's messages count than before.
    Evicted(PeerId),
    /// The application must be told of an eviction that no notice or charter shows.
    EvictionToReport(PeerId, Cause),
    /// The peer has shown a right to be heard.
    Credentials(PeerId),
    /// The peer has a new live epoch.
    Succession(PeerId),
    /// Any peer may have lost the right to be heard.
    AllPermissions,
    /// The origin has been given the floor, or has lost it.
    Floor(Origin),
    /// The channel has a new charter.
    Charter,
    /// This participant has no other participant for a neighbour, and asks for one.
    ParticipantLinkWanted(Contact),
}
