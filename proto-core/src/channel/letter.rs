//! A message that a member would have sent, caught for a simulated cheat to change.

use bytes::Bytes;

use crate::{
    link::Lane,
    wire::{message::Part, packet::LinkId},
};

/// A message for one link.
#[allow(missing_docs)]
#[derive(Clone, Debug)]
pub struct Letter {
    pub link: LinkId,
    pub lane: Lane,
    pub part: Part,
    pub body: Bytes,
}
