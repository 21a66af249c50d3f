//! One auction, as one member sees it.
//!
//! Each bid is broadcast as the auction's whole record, so it needs no earlier message. A member that hears a
//! record worse than its own repeats that, unless another does so first.

use core::time::Duration;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::{
    Auction, AuctionError, AuctionEvent, AuctionId, Bid, Note, Phase, Sale, agent::Agent,
    closing::Closing, terms::Record,
};
use crate::{Instant, PeerId};

/// The least time between two repetitions by one member.
const REPEAT: Duration = Duration::from_secs(1);
/// An unsettled record is repeated after this many ms of silence, for those that cannot ask or were apart.
const BEACON_MS: core::ops::Range<u64> = 15_000..30_000;

/// The present, by both clocks.
#[derive(Clone, Copy)]
pub struct Moment {
    pub now: Instant,
    pub wall: Duration,
}

/// What the user has been told.
#[derive(Default)]
struct Told {
    phase: Option<Phase>,
    high: Option<Bid>,
    /// The last result.
    gone: Option<Bid>,
    is_outbid: bool,
}

pub struct Room {
    pub id: AuctionId,
    me: PeerId,
    pub record: Record,
    closing: Closing,
    pub phase: Phase,
    /// A latecomer is told that the high bid is closing, and does not bid until it has seen for itself.
    pub is_hushed: bool,
    pub agent: Option<Agent>,
    /// Why the agent has stopped, until the user is told.
    pub failure: Option<AuctionError>,
    repeat_at: Option<Instant>,
    repeated: Option<Instant>,
    told: Told,
}

impl Room {
    pub fn new(at: Moment, rng: &mut ChaCha8Rng, me: PeerId, record: Record) -> Self {
        let mut room = Self {
            id: record.lot.id(),
            me,
            record: record.clone(),
            closing: Closing::new(at.now),
            phase: Phase::Scheduled,
            is_hushed: false,
            agent: None,
            failure: None,
            repeat_at: None,
            repeated: None,
            told: Told::default(),
        };
        room.adopt(at, rng, record);
        room
    }

    pub fn view(&self) -> Auction {
        self.record.view(self.phase)
    }

    pub fn is_leading(&self) -> bool {
        self.record.bid().is_some_and(|it| it.bidder == self.me)
    }

    /// The least that beats the high bid, if there is such a number.
    pub fn next_amount(&self) -> Option<u64> {
        let listing = &self.record.lot.listing;
        self.record
            .bid()
            .map_or(Some(listing.minimum), |it| it.amount.checked_add(listing.increment))
    }

    pub fn check_bid(&self, amount: u64) -> Result<(), AuctionError> {
        let listing = &self.record.lot.listing;
        match (self.phase, self.next_amount()) {
            (Phase::Scheduled, _) => Err(AuctionError::NotStarted),
            (Phase::Open | Phase::Going, Some(least))
                if amount < least || !listing.allows(amount) =>
            {
                Err(AuctionError::Amount { least, increment: listing.increment })
            }
            (Phase::Open | Phase::Going, Some(_)) => Ok(()),
            _ => Err(AuctionError::Closed),
        }
    }

    /// Takes a better record, which everyone has just been sent.
    pub fn adopt(&mut self, at: Moment, rng: &mut ChaCha8Rng, record: Record) {
        (self.record, self.closing) = (record, Closing::new(at.now));
        self.on_repeated(at.now, rng);
        self.review(at);
    }

    pub fn review(&mut self, Moment { now, wall }: Moment) {
        let listing = &self.record.lot.listing;
        // A bid that came early closes as if it came at the start.
        if self.phase == Phase::Scheduled {
            self.closing.since = now;
        }
        self.phase = match self.closing.phase(now, listing.pace, self.is_leading()) {
            _ if self.record.acceptance.is_some() => Phase::Settled,
            _ if self.phase == Phase::Scheduled && wall < listing.start => Phase::Scheduled,
            _ if self.record.high.is_none() => Phase::Open,
            phase if self.is_hushed => phase.max(Phase::Suppressed),
            phase => phase,
        };
    }

    pub fn on_call(&mut self, from: PeerId, amount: u64, call: Phase) {
        if self.record.bid().is_some_and(|it| (it.bidder, it.amount) == (from, amount)) {
            self.closing.called = self.closing.called.max(call);
        }
    }

    pub fn on_repeated(&mut self, now: Instant, rng: &mut ChaCha8Rng) {
        let beacon = now + Duration::from_millis(rng.random_range(BEACON_MS));
        self.repeat_at = self.record.acceptance.is_none().then_some(beacon);
    }

    /// Someone lacks our record. Those that have most at stake answer first.
    pub fn on_wanted(&mut self, now: Instant, rng: &mut ChaCha8Rng) {
        let delay = match (self.is_leading(), self.record.lot.seller == self.me) {
            (true, _) => 0,
            (_, true) => 500,
            _ => rng.random_range(1000..4000),
        };
        let at =
            (now + Duration::from_millis(delay)).max(self.repeated.map_or(now, |it| it + REPEAT));
        self.repeat_at = Some(self.repeat_at.map_or(at, |it| it.min(at)));
    }

    pub fn note(&self) -> Note {
        Note::Record { record: self.record.clone().into(), is_closing: self.phase > Phase::Going }
    }

    pub fn poll_note(&mut self, now: Instant, rng: &mut ChaCha8Rng) -> Option<Note> {
        let call = self.phase.min(Phase::Gone);
        if self.is_leading()
            && self.record.acceptance.is_none()
            && !self.is_hushed
            && self.closing.called < call
        {
            self.closing.called = call;
            return Some(Note::Call { auction: self.id, amount: self.record.bid()?.amount, call });
        }
        self.repeat_at.filter(|&at| at <= now)?;
        self.on_repeated(now, rng);
        self.repeated = Some(now);
        Some(self.note())
    }

    /// What the agent is to bid, and when.
    pub fn agents_bid(&mut self, now: Instant, rng: &mut ChaCha8Rng) -> Option<(u64, Instant)> {
        let amount = self.next_amount().filter(|_| !self.is_leading())?;
        let agent = self.agent.as_mut().filter(|it| amount <= it.limit)?;
        Some((amount, agent.due(now, rng, self.phase, self.record.bid())?))
    }

    pub fn deadline(&self, Moment { now, wall }: Moment) -> Option<Instant> {
        let listing = &self.record.lot.listing;
        let change = match self.phase {
            Phase::Scheduled => Some(now + listing.start.saturating_sub(wall)),
            Phase::Settled => None,
            _ => self.record.bid().and(self.closing.deadline(now, listing.pace, self.is_leading())),
        };
        change.into_iter().chain(self.repeat_at).min()
    }

    pub fn poll_event(&mut self) -> Option<AuctionEvent> {
        let (id, high, phase) = (self.id, self.record.bid(), self.phase);
        let Some(told_phase) = self.told.phase else {
            self.told.phase = Some(Phase::Scheduled);
            return Some(AuctionEvent::Listed(self.view()));
        };
        if let Some(error) = self.failure.take() {
            return Some(AuctionEvent::AgentFailed(id, error));
        }
        if phase == Phase::Settled {
            (told_phase != phase || self.told.high != high).then_some(())?;
            (self.told.phase, self.told.high) = (Some(phase), high);
            let replaces =
                core::mem::replace(&mut self.told.gone, high).filter(|&it| Some(it) != high);
            return Some(AuctionEvent::Settled {
                sale: Sale(self.record.clone().into()),
                replaces,
            });
        }
        if told_phase == Phase::Scheduled {
            (phase > told_phase).then_some(())?;
            self.told.phase = Some(Phase::Open);
            return Some(AuctionEvent::Opened(id));
        }
        if self.told.high != high {
            self.told.phase = Some(Phase::Open);
            if told_phase == Phase::Gone {
                return self.told.high.map(AuctionEvent::Reopened);
            }
            self.told.high = high;
            return high.map(AuctionEvent::Bid);
        }
        let is_beaten = |it: &Agent| self.next_amount().is_none_or(|next| next > it.limit);
        let is_outbid = !self.is_leading() && self.agent.as_ref().is_some_and(is_beaten);
        if !core::mem::replace(&mut self.told.is_outbid, is_outbid) && is_outbid {
            return Some(AuctionEvent::Outbid(id));
        }
        let bid = high.filter(|_| phase != told_phase)?;
        self.told.phase = Some(phase);
        Some(match phase {
            Phase::Going => AuctionEvent::Going(bid),
            Phase::Suppressed => AuctionEvent::Suppressed(bid),
            Phase::Gone => AuctionEvent::Gone { bid, replaces: self.told.gone.replace(bid) },
            // It was hushed by a lie.
            _ => AuctionEvent::Bid(bid),
        })
    }
}
