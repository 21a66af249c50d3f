//! Sending small messages twice, on a line that loses packets.
//!
//! Noticing a loss and resending takes over a round trip. A copy in the room that the next packet has
//! to spare makes up for the loss within a frame of a game. Any release reads such copies, since they
//! are only bytes of a stream that come again.

use alloc::{collections::VecDeque, vec::Vec};
use core::time::Duration;

use super::{
    bulk_streams::BulkStreams,
    send_stream::{Carried, Piece},
};
use crate::{
    base::{time::Instant, token_bucket::TokenBucket},
    model::channel_rules::Priority,
    wire::frame::Stream,
};

/// Only a frame of up to so many bytes is repeated.
const MAX_SIZE: u16 = 512;
/// How many frames may wait to be repeated. The oldest gives way.
const MAX_WAITING: usize = 8;
const MAX_COPIES: u8 = 2;

/// What the path allows and calls for.
#[derive(Clone, Copy)]
pub struct RepeatPlan {
    /// How many more times each small frame of normal priority is sent.
    pub copies: u8,
    /// Copies may take this much in each `rtt`.
    pub bytes_per_rtt: usize,
    pub rtt: Duration,
}

struct Waiting {
    piece: Piece,
    copies_left: u8,
}

#[derive(Default)]
pub struct Repeats {
    waiting: VecDeque<Waiting>,
    budget: TokenBucket,
}

/// A packet that has been given all its new data.
pub struct OpenPacket<'a> {
    pub out: &'a mut Vec<u8>,
    /// The length that `out` may reach.
    pub limit: usize,
    pub carried: &'a mut Carried,
}

impl Repeats {
    /// Adds copies from earlier packets, and has this one's small frames repeated in later ones.
    /// With no plan, the path has no room for copies.
    pub fn add_to(
        &mut self,
        now: Instant,
        packet: OpenPacket<'_>,
        streams: &BulkStreams,
        plan: Option<RepeatPlan>,
    ) {
        let Some(plan) = plan else {
            self.waiting.clear();
            return;
        };
        let OpenPacket { out, limit, carried } = packet;
        let new_frames = carried.len();
        for Waiting { piece, copies_left } in &mut self.waiting {
            let cost = plan.rtt * u32::from(piece.len) / plan.bytes_per_rtt as u32;
            match self.budget.charged(now, cost, plan.rtt) {
                Some(budget) if streams.write_again(*piece, out, limit) => {
                    self.budget = budget;
                    carried.push(*piece);
                    *copies_left -= 1;
                }
                _ => *copies_left = 0,
            }
        }
        self.waiting.retain(|waiting| waiting.copies_left > 0);

        for &piece in &carried[..new_frames] {
            if piece.stream == Stream::Control || piece.len > MAX_SIZE {
                continue;
            }
            let copies_left = match streams.priority_of(piece.stream) {
                Priority::Realtime => MAX_COPIES.min(plan.copies + 1),
                Priority::Normal => plan.copies,
                Priority::Bulk => 0,
            };
            if copies_left > 0 {
                if self.waiting.len() == MAX_WAITING {
                    self.waiting.pop_front();
                }
                self.waiting.push_back(Waiting { piece, copies_left });
            }
        }
    }
}
