//! A channel's message on its way to one link.

use bytes::Bytes;

use crate::{
    link::Lane,
    wire::{message::Part, packet::LinkId},
};

/// A message for one link. A simulated cheat can catch one and change it.
#[allow(missing_docs)]
#[derive(Clone, Debug)]
pub struct Letter {
    pub link: LinkId,
    pub lane: Lane,
    pub part: Part,
    pub body: Bytes,
}

impl Letter {
    pub(crate) fn without_body(link: LinkId, lane: Lane, part: Part) -> Self {
        Self { link, lane, part, body: Bytes::new() }
    }
}
