//! One auction, as one member sees it.
//!
//! Each bid is broadcast as the auction's whole record, so it needs no earlier message. A member that hears a
//! record worse than its own repeats that, unless another does so first.

use core::{ops::Range, time::Duration};

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use tracing::debug;

use super::super::{
    access::Access,
    format::{Hash, hash},
};
use super::{
    agent::Agent,
    closing::{Closing, Phase},
    error::AuctionError,
    event::{Auction, AuctionEvent},
    message::AuctionMessage,
    reported::Reported,
    terms::{AuctionId, Record},
};
use crate::{Instant, PeerId};

/// The least time between two repetitions by one member.
const MIN_REPEAT_INTERVAL: Duration = Duration::from_secs(1);
/// An unsettled record is repeated after this much silence, for those that cannot ask or were apart.
const BEACON_MS: Range<u64> = 15_000..30_000;
/// How long the seller, and a member with no stake, wait to repeat a record that someone lacks.
const SELLER_DELAY_MS: u64 = 500;
const BYSTANDER_DELAY_MS: Range<u64> = 1000..4000;

/// The present, by both clocks.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: Instant,
    pub wall: Duration,
}

impl Clock {
    pub fn read(node: &dyn Access) -> Self {
        Self { now: node.now(), wall: node.wall_time() }
    }
}

/// A bid that the agent is going to make.
pub struct PlannedBid {
    pub amount: u64,
    pub due: Instant,
}

pub struct AuctionState {
    pub id: AuctionId,
    me: PeerId,
    /// The best that has been heard.
    pub record: Record,
    closing: Closing,
    /// As of the last `update_phase`.
    pub phase: Phase,
    /// A latecomer is told that the high bid is closing, and does not bid until it has seen for itself.
    is_said_to_be_closing: bool,
    pub agent: Option<Agent>,
    /// Why the agent has stopped, until the user is told.
    agent_failure: Option<AuctionError>,
    /// When this member next broadcasts the record, unless another does so first.
    repeat_at: Option<Instant>,
    last_repeated: Option<Instant>,
    /// `None` until the user has been told of the listing.
    reported: Option<Reported>,
}

impl AuctionState {
    pub fn new(clock: Clock, rng: &mut ChaCha8Rng, me: PeerId, record: Record) -> Self {
        let mut auction = Self {
            id: record.lot.id(),
            me,
            record,
            closing: Closing::new(clock.now),
            phase: Phase::Scheduled,
            is_said_to_be_closing: false,
            agent: None,
            agent_failure: None,
            repeat_at: None,
            last_repeated: None,
            reported: None,
        };
        auction.restart_beacon(clock.now, rng);
        auction.update_phase(clock);
        auction
    }

    /// An auction that this member first hears of from another, which says whether it `is_closing`.
    pub fn heard_of(
        clock: Clock,
        rng: &mut ChaCha8Rng,
        me: PeerId,
        record: Record,
        is_closing: bool,
    ) -> Self {
        let mut auction = Self::new(clock, rng, me, record);
        auction.is_said_to_be_closing = is_closing;
        auction.update_phase(clock);
        auction
    }

    pub fn view(&self) -> Auction {
        Auction::new(&self.record, self.phase)
    }

    /// The same at two members if neither has a better record than the other.
    pub fn fingerprint(&self) -> Hash {
        hash("relaygrid auctions 1 record", &(self.id, self.record.rank()))
    }

    /// Whether this member is the high bidder.
    fn is_leading(&self) -> bool {
        self.record.bid().is_some_and(|bid| bid.bidder == self.me)
    }

    /// The least that beats the high bid, if there is such a number.
    fn next_amount(&self) -> Option<u64> {
        let listing = &self.record.lot.listing;
        match self.record.bid() {
            Some(bid) => bid.amount.checked_add(listing.increment),
            None => Some(listing.minimum),
        }
    }

    /// Fails unless this member may bid `amount` now.
    pub fn check_bid(&self, amount: u64) -> Result<(), AuctionError> {
        match self.phase {
            Phase::Scheduled => return Err(AuctionError::NotStarted),
            Phase::Open | Phase::Going => {}
            Phase::Suppressed | Phase::Gone | Phase::Settled => return Err(AuctionError::Closed),
        }
        let least = self.next_amount().ok_or(AuctionError::Closed)?;
        let listing = &self.record.lot.listing;
        if amount < least || !listing.allows(amount) {
            return Err(AuctionError::Amount { least, increment: listing.increment });
        }
        Ok(())
    }

    /// Fails unless this member may accept or withdraw.
    pub fn check_settlement(&self) -> Result<(), AuctionError> {
        if self.record.lot.seller != self.me {
            return Err(AuctionError::NotSeller);
        }
        if self.phase == Phase::Settled {
            return Err(AuctionError::Closed);
        }
        Ok(())
    }

    /// Takes a better record, which everyone has just been sent.
    pub fn adopt(&mut self, clock: Clock, rng: &mut ChaCha8Rng, record: Record) {
        debug!(auction = ?self.id, is_settled = record.acceptance.is_some(), "adopted a better record");
        self.record = record;
        self.closing = Closing::new(clock.now);
        self.restart_beacon(clock.now, rng);
        self.update_phase(clock);
    }

    pub fn update_phase(&mut self, clock: Clock) {
        // A bid that came early closes as if it came at the start.
        if self.phase == Phase::Scheduled {
            self.closing.since = clock.now;
        }
        let phase = self.phase_at(clock);
        if phase != self.phase {
            debug!(auction = ?self.id, from = ?self.phase, to = ?phase, "an auction changed phase");
            self.phase = phase;
        }
    }

    fn phase_at(&self, Clock { now, wall }: Clock) -> Phase {
        let listing = &self.record.lot.listing;
        if self.record.acceptance.is_some() {
            return Phase::Settled;
        }
        if self.phase == Phase::Scheduled && wall < listing.start {
            return Phase::Scheduled;
        }
        if self.record.high.is_none() {
            return Phase::Open;
        }
        let phase = self.closing.phase(now, listing.pace, self.is_leading());
        if self.is_said_to_be_closing { phase.max(Phase::Suppressed) } else { phase }
    }

    /// Compares a record that another member has broadcast with ours.
    pub fn on_record(
        &mut self,
        clock: Clock,
        rng: &mut ChaCha8Rng,
        record: Record,
        is_closing: bool,
    ) {
        let theirs = record.rank();
        let ours = self.record.rank();
        let is_wrongly_closing = theirs == ours && is_closing && self.phase == Phase::Open;
        if theirs > ours && record.is_valid(Some(&self.record)) {
            self.is_said_to_be_closing = false;
            self.adopt(clock, rng, record);
        } else if theirs < ours || is_wrongly_closing {
            self.repeat_soon(clock.now, rng);
        } else if record == self.record {
            if !is_closing {
                self.is_said_to_be_closing = false;
            }
            self.restart_beacon(clock.now, rng);
        } else {
            debug!(auction = ?self.id, "dropped a record: it is invalid, or differs from ours and is no better");
        }
    }

    pub fn on_call(&mut self, from: PeerId, amount: u64, call: Phase) {
        if self.record.bid().is_some_and(|bid| bid.bidder == from && bid.amount == amount) {
            self.closing.called = self.closing.called.max(call);
        } else {
            debug!(auction = ?self.id, ?from, ?call, "dropped a call: it is not for the high bid");
        }
    }

    /// Everyone has just been sent the record, so the next repetition is a beacon. A settled auction has none.
    fn restart_beacon(&mut self, now: Instant, rng: &mut ChaCha8Rng) {
        let beacon = now + Duration::from_millis(rng.random_range(BEACON_MS));
        self.repeat_at = if self.record.acceptance.is_none() { Some(beacon) } else { None };
    }

    /// Someone lacks our record. Those that have most at stake answer first.
    pub fn repeat_soon(&mut self, now: Instant, rng: &mut ChaCha8Rng) {
        let delay_ms = if self.is_leading() {
            0
        } else if self.record.lot.seller == self.me {
            SELLER_DELAY_MS
        } else {
            rng.random_range(BYSTANDER_DELAY_MS)
        };
        let mut at = now + Duration::from_millis(delay_ms);
        if let Some(last) = self.last_repeated {
            at = at.max(last + MIN_REPEAT_INTERVAL);
        }
        if self.repeat_at.is_none_or(|planned| at < planned) {
            self.repeat_at = Some(at);
        }
    }

    pub fn record_message(&self) -> AuctionMessage {
        AuctionMessage::Record {
            record: self.record.clone().into(),
            is_closing: self.phase > Phase::Going,
        }
    }

    /// What is due to be broadcast: the high bidder's next call, or a repetition of the record.
    pub fn poll_message(&mut self, now: Instant, rng: &mut ChaCha8Rng) -> Option<AuctionMessage> {
        let call = self.phase.min(Phase::Gone);
        let makes_calls =
            self.is_leading() && self.record.acceptance.is_none() && !self.is_said_to_be_closing;
        if makes_calls && self.closing.called < call {
            self.closing.called = call;
            return Some(AuctionMessage::Call {
                auction: self.id,
                amount: self.record.bid()?.amount,
                call,
            });
        }
        if self.repeat_at.is_none_or(|at| now < at) {
            return None;
        }
        self.restart_beacon(now, rng);
        self.last_repeated = Some(now);
        Some(self.record_message())
    }

    pub fn plan_agents_bid(&mut self, now: Instant, rng: &mut ChaCha8Rng) -> Option<PlannedBid> {
        if self.is_leading() {
            return None;
        }
        let amount = self.next_amount()?;
        let agent = self.agent.as_mut().filter(|agent| amount <= agent.limit)?;
        let due = agent.due(now, rng, self.phase, self.record.bid())?;
        Some(PlannedBid { amount, due })
    }

    pub fn on_agent_failed(&mut self, error: AuctionError) {
        debug!(auction = ?self.id, %error, "stopped an agent: it could not bid");
        self.agent = None;
        self.agent_failure = Some(error);
    }

    /// Whether another member leads, and beating it would pass the agent's limit.
    fn is_agent_outbid(&self) -> bool {
        let Some(agent) = &self.agent else { return false };
        !self.is_leading() && self.next_amount().is_none_or(|next| next > agent.limit)
    }

    pub fn deadline(&self, Clock { now, wall }: Clock) -> Option<Instant> {
        let listing = &self.record.lot.listing;
        let next_phase_at = match self.phase {
            Phase::Scheduled => Some(now + listing.start.saturating_sub(wall)),
            Phase::Settled => None,
            _ if self.record.high.is_none() => None,
            _ => self.closing.deadline(now, listing.pace, self.is_leading()),
        };
        next_phase_at.into_iter().chain(self.repeat_at).min()
    }

    pub fn poll_event(&mut self) -> Option<AuctionEvent> {
        let is_outbid = self.is_agent_outbid();
        let Some(reported) = &mut self.reported else {
            self.reported = Some(Reported::new());
            return Some(AuctionEvent::Listed(self.view()));
        };
        if let Some(error) = self.agent_failure.take() {
            return Some(AuctionEvent::AgentFailed(self.id, error));
        }
        reported.next_event(self.id, &self.record, self.phase, is_outbid)
    }
}
