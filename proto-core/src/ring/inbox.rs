//! Payloads that split lists have brought to this node. Each is delivered at most once.

use alloc::collections::VecDeque;
use core::time::Duration;

use bytes::Bytes;
use tracing::debug;

use super::{
    list_job::{ItemStatus, LIST_LIFE},
    types::Delivery,
};
use crate::{
    base::{deadlines::Deadlines, identity::PeerId, time::Instant},
    wire::ring::Order,
};

const MAX_UNREAD_BYTES: usize = 16 << 20;
/// What a delivery is counted as, beside its payload.
const DELIVERY_OVERHEAD: usize = 128;
const MAX_REMEMBERED: usize = 65_536;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct ListId {
    origin: PeerId,
    nonce: u64,
}

pub struct Inbox {
    /// The lists that have been delivered here, until they expire.
    delivered: Deadlines<ListId>,
    unread: VecDeque<Delivery>,
    unread_bytes: usize,
}

impl Inbox {
    pub fn new() -> Self {
        Self { delivered: Deadlines::new(), unread: VecDeque::new(), unread_bytes: 0 }
    }

    /// Takes a payload, unless it has come before. Returns what the receipt says of this node.
    pub fn deliver(
        &mut self,
        now: Instant,
        wall: u64,
        order: &Order,
        payload: &[u8],
    ) -> ItemStatus {
        let origin = order.origin;
        let list = ListId { origin, nonce: order.nonce };
        if self.delivered.contains(list) {
            debug!(?origin, "dropped the payload of a list: it has been delivered before");
            return ItemStatus::Reached;
        }
        if self.unread_bytes >= MAX_UNREAD_BYTES || self.delivered.count() >= MAX_REMEMBERED {
            debug!(?origin, self.unread_bytes, "refused the payload of a list: the inbox is full");
            return ItemStatus::Missed;
        }
        let life_left = Duration::from_millis(order.expires.saturating_sub(wall));
        self.delivered.set(list, Some(now + life_left + LIST_LIFE));
        self.unread_bytes += payload.len() + DELIVERY_OVERHEAD;
        // A slice would keep the whole share alive.
        self.unread.push_back(Delivery { origin, payload: Bytes::copy_from_slice(payload) });
        ItemStatus::Reached
    }

    pub fn is_empty(&self) -> bool {
        self.unread.is_empty()
    }

    pub fn pop(&mut self) -> Option<Delivery> {
        let delivery = self.unread.pop_front()?;
        self.unread_bytes -= delivery.payload.len() + DELIVERY_OVERHEAD;
        Some(delivery)
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.delivered.first()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.delivered.take_due(now);
    }
}
