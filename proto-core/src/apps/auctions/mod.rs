//! Auctions with no auctioneer.
//!
//! A seller lists an item, members bid, and the high bidder's node calls "going", "suppress" and "gone". The
//! highest signed bid that anyone has heard leads, so all members come to the same result. That is provisional
//! until the seller signs a [`Sale`]. A member that never bids is a monitor.

// Each auction goes through the `Phase`s of `closing.rs`. A member only ever replaces its record of an auction
// with one that ranks higher, so the order in which it hears them does not matter. Start with `Record` in
// `terms.rs`, and then `AuctionState::on_record`.

mod agent;
mod auction_state;
mod closing;
mod error;
mod event;
mod message;
mod reported;
mod terms;

use alloc::{collections::BTreeMap, vec::Vec};
use core::{fmt, time::Duration};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tracing::debug;

pub(super) use self::terms::Record;
use self::{
    agent::Agent,
    auction_state::{AuctionState, Clock, PlannedBid},
    message::AuctionMessage,
    terms::{Acceptance, Lot},
};
pub use self::{
    agent::Timing,
    closing::Phase,
    error::AuctionError,
    event::{Auction, AuctionEvent},
    terms::{AuctionId, Bid, Listing, Sale},
};
use super::{
    access::Access,
    app::{App, Output},
    format::{Payload, Signed},
};
use crate::{ChannelId, ChannelSpec, Event, Instant, JoinError, Message, PeerId, PublishError};

const MAX_AUCTIONS: usize = 1024;
const MAX_UNSETTLED_PER_SELLER: usize = 256;
/// The least time between two requests for the records that this member may have missed.
const MIN_ASK_INTERVAL: Duration = Duration::from_secs(2);

/// The user is told only once that others' listings are being dropped.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Crowding {
    NoneDropped,
    Unreported,
    Reported,
}

/// A member of a channel of auctions: a seller, a bidder or a monitor.
pub struct Auctions {
    channel: ChannelId,
    me: PeerId,
    rng: ChaCha8Rng,
    auctions: BTreeMap<AuctionId, AuctionState>,
    is_connected: bool,
    /// Whether to ask for what this member may have missed.
    should_ask: bool,
    may_ask_at: Instant,
    crowding: Crowding,
}

impl Auctions {
    /// Joins a channel, and asks for the auctions that it has.
    pub fn join(node: &mut dyn Access, spec: ChannelSpec) -> Result<Self, JoinError> {
        Ok(Self {
            channel: node.join(spec)?,
            me: node.peer_id(),
            rng: ChaCha8Rng::from_seed(node.random_seed()),
            auctions: BTreeMap::new(),
            is_connected: false,
            should_ask: false,
            may_ask_at: node.now(),
            crowding: Crowding::NoneDropped,
        })
    }

    /// The channel.
    pub fn channel(&self) -> ChannelId {
        self.channel
    }

    /// One auction.
    pub fn get(&self, id: AuctionId) -> Option<Auction> {
        self.auctions.get(&id).map(AuctionState::view)
    }

    #[cfg(feature = "feeds")]
    pub(super) fn record(&self, id: AuctionId) -> Option<(&Record, Phase)> {
        self.auctions.get(&id).map(|state| (&state.record, state.phase))
    }

    /// All that are known.
    pub fn all(&self) -> impl Iterator<Item = Auction> {
        self.auctions.values().map(AuctionState::view)
    }

    /// Signs and publishes a listing.
    pub fn list(
        &mut self,
        node: &mut dyn Access,
        mut listing: Listing,
    ) -> Result<AuctionId, AuctionError> {
        let clock = Clock::read(node);
        if listing.start.is_zero() {
            listing.start = clock.wall;
        }
        if !listing.is_within_limits() || !listing.is_current(clock.wall) {
            return Err(AuctionError::Listing);
        }
        if !self.make_room(self.me) {
            return Err(AuctionError::Crowded);
        }
        let lot = Lot {
            channel: *self.channel.as_bytes(),
            seller: self.me,
            nonce: self.rng.random(),
            listing,
        };
        let record = Record { lot: Signed::new(node, lot), high: None, acceptance: None };
        let state = AuctionState::new(clock, &mut self.rng, self.me, record);
        node.publish(self.channel, state.record_message().to_payload(&[]))?;
        let id = state.id;
        debug!(auction = ?id, "listed an auction");
        self.auctions.entry(id).or_insert(state);
        Ok(id)
    }

    /// Signs and publishes a bid. This member's node then calls the close, for as long as the bid leads.
    pub fn bid(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
        amount: u64,
    ) -> Result<(), AuctionError> {
        let state = self.state(auction)?;
        state.check_bid(amount)?;
        let bid = Signed::new(node, Bid { auction, amount, bidder: self.me });
        let record = Record { high: Some(bid), ..state.record.clone() };
        self.publish_and_adopt(node, auction, record)
    }

    /// Has an agent answer every other bid with the least that beats it, up to `limit`. It replaces any other.
    pub fn set_agent(
        &mut self,
        auction: AuctionId,
        limit: u64,
        timing: Timing,
    ) -> Result<(), AuctionError> {
        let state = self.auctions.get_mut(&auction).ok_or(AuctionError::Unknown)?;
        state.agent = Some(Agent::new(limit, timing));
        Ok(())
    }

    /// Stops the agent. Its bids stand.
    pub fn dismiss_agent(&mut self, auction: AuctionId) {
        if let Some(state) = self.auctions.get_mut(&auction) {
            state.agent = None;
        }
    }

    /// As the seller, makes the result final. The longer this waits after "gone", the longer a partition that
    /// hides a better bid has to heal.
    pub fn accept(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
    ) -> Result<(), AuctionError> {
        let state = self.state(auction)?;
        state.check_settlement()?;
        if state.phase != Phase::Gone {
            return Err(AuctionError::NotGone);
        }
        let winner = state.record.high.clone();
        self.settle(node, auction, winner)
    }

    /// As the seller, ends it with no winner.
    pub fn withdraw(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
    ) -> Result<(), AuctionError> {
        self.state(auction)?.check_settlement()?;
        self.settle(node, auction, None)
    }

    /// The state's phase is that of the last `advance`: by the clock alone, it could be gone with bids unread.
    fn state(&self, auction: AuctionId) -> Result<&AuctionState, AuctionError> {
        self.auctions.get(&auction).ok_or(AuctionError::Unknown)
    }

    fn settle(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
        winner: Option<Signed<Bid>>,
    ) -> Result<(), AuctionError> {
        let lot = self.state(auction)?.record.lot.clone();
        let acceptance = Acceptance { auction, seller: self.me, bid: winner.as_deref().copied() };
        let record = Record { lot, high: winner, acceptance: Some(Signed::new(node, acceptance)) };
        self.publish_and_adopt(node, auction, record)
    }

    /// Changes nothing if the channel refuses the record.
    fn publish_and_adopt(
        &mut self,
        node: &mut dyn Access,
        auction: AuctionId,
        record: Record,
    ) -> Result<(), AuctionError> {
        let clock = Clock::read(node);
        let state = self.auctions.get_mut(&auction).ok_or(AuctionError::Unknown)?;
        let message = AuctionMessage::Record { record: record.clone().into(), is_closing: false };
        node.publish(self.channel, message.to_payload(&[]))?;
        state.adopt(clock, &mut self.rng, record);
        Ok(())
    }

    /// Returns whether `seller` can have one more auction. If need be, the settled one that started first gives way.
    fn make_room(&mut self, seller: PeerId) -> bool {
        let unsettled = self.auctions.values().filter(|state| state.phase != Phase::Settled);
        if unsettled.filter(|state| state.record.lot.seller == seller).count()
            >= MAX_UNSETTLED_PER_SELLER
        {
            return false;
        }
        if self.auctions.len() < MAX_AUCTIONS {
            return true;
        }
        let settled = self.auctions.values().filter(|state| state.phase == Phase::Settled);
        let Some(oldest) = settled.min_by_key(|state| state.record.lot.listing.start) else {
            return false;
        };
        let id = oldest.id;
        debug!(auction = ?id, "forgot a settled auction to make room");
        self.auctions.remove(&id);
        true
    }

    fn on_message(&mut self, clock: Clock, message: &Message) {
        let Some((decoded, _)) = AuctionMessage::from_payload(&message.payload) else {
            debug!(origin = ?message.origin, "dropped a message about auctions: it is malformed");
            return;
        };
        match decoded {
            AuctionMessage::Record { record, is_closing } => {
                match self.auctions.get_mut(&record.lot.id()) {
                    Some(state) => state.on_record(clock, &mut self.rng, *record, is_closing),
                    None => self.on_new_auction(clock, *record, is_closing),
                }
            }
            AuctionMessage::Call { auction, amount, call } => match self.auctions.get_mut(&auction)
            {
                Some(state) => state.on_call(message.origin, amount, call),
                None => debug!(?auction, "dropped a call: its auction is not known"),
            },
            AuctionMessage::Ask(mut known) => {
                known.sort_unstable();
                for state in self.auctions.values_mut() {
                    if known.binary_search(&state.fingerprint()).is_err() {
                        state.repeat_soon(clock.now, &mut self.rng);
                    }
                }
            }
        }
    }

    fn on_new_auction(&mut self, clock: Clock, record: Record, is_closing: bool) {
        let lot = &record.lot;
        if lot.channel != *self.channel.as_bytes()
            || !lot.listing.is_current(clock.wall)
            || !record.is_valid(None)
        {
            debug!(seller = ?lot.seller, "dropped a listing: it is another channel's, out of date or invalid");
            return;
        }
        if !self.make_room(lot.seller) {
            debug!(seller = ?lot.seller, "dropped a listing: there are too many");
            if self.crowding == Crowding::NoneDropped {
                self.crowding = Crowding::Unreported;
            }
            return;
        }
        let state = AuctionState::heard_of(clock, &mut self.rng, self.me, record, is_closing);
        debug!(auction = ?state.id, is_closing, "heard of an auction");
        self.auctions.insert(state.id, state);
    }

    fn forget_expired(&mut self, clock: Clock) {
        self.auctions.retain(|id, state| {
            let is_current = state.record.lot.listing.is_current(clock.wall);
            if !is_current {
                debug!(auction = ?id, "forgot an auction: its start is too far from the present");
            }
            is_current
        });
    }

    fn ask_if_due(&mut self, node: &mut dyn Access, now: Instant) {
        if !self.should_ask || now < self.may_ask_at {
            return;
        }
        self.should_ask = false;
        self.may_ask_at = now + MIN_ASK_INTERVAL;
        let known = self.auctions.values().map(AuctionState::fingerprint).collect();
        publish_or_drop(node, self.channel, &AuctionMessage::Ask(known));
    }

    fn bid_for_agent(&mut self, node: &mut dyn Access, auction: AuctionId, amount: u64) {
        match self.bid(node, auction, amount) {
            // After `Full`, the agent tries again at the next `advance`.
            Ok(()) | Err(AuctionError::Publish(PublishError::Full(_))) => {}
            Err(error) => {
                if let Some(state) = self.auctions.get_mut(&auction) {
                    state.on_agent_failed(error);
                }
            }
        }
    }
}

/// A message that is refused is made up for by the next beacon, or by the other members' own clocks.
fn publish_or_drop(node: &mut dyn Access, channel: ChannelId, message: &AuctionMessage) {
    if let Err(error) = node.publish(channel, message.to_payload(&[])) {
        debug!(%channel, %error, "dropped our message about auctions: the channel refused it");
    }
}

impl App for Auctions {
    type Event = AuctionEvent;

    fn handle(
        &mut self,
        node: &mut dyn Access,
        channel: ChannelId,
        event: Event,
    ) -> Option<Output<AuctionEvent>> {
        match &event {
            _ if channel != self.channel => {}
            Event::Message(message) if AuctionMessage::is_tagged(&message.payload) => {
                self.on_message(Clock::read(node), message);
                return None;
            }
            Event::Status(status) => {
                if status.is_connected() && !self.is_connected {
                    self.should_ask = true;
                }
                self.is_connected = status.is_connected();
            }
            Event::Gap(_) => self.should_ask = true,
            _ => {}
        }
        Some(Output::Channel(channel, event))
    }

    fn advance(&mut self, node: &mut dyn Access) -> Option<Instant> {
        let clock = Clock::read(node);
        let now = clock.now;
        self.forget_expired(clock);
        self.ask_if_due(node, now);

        let mut deadlines = Vec::new();
        if self.should_ask {
            deadlines.push(self.may_ask_at);
        }
        let mut due_bids = Vec::new();
        for state in self.auctions.values_mut() {
            state.update_phase(clock);
            while let Some(message) = state.poll_message(now, &mut self.rng) {
                if self.is_connected {
                    publish_or_drop(node, self.channel, &message);
                } else {
                    debug!(auction = ?state.id, "dropped our message about an auction: not connected");
                }
            }
            match state.plan_agents_bid(now, &mut self.rng) {
                Some(PlannedBid { amount, due }) if due <= now => due_bids.push((state.id, amount)),
                Some(PlannedBid { due, .. }) => deadlines.push(due),
                None => {}
            }
        }
        for (auction, amount) in due_bids {
            self.bid_for_agent(node, auction, amount);
        }
        self.auctions.values().filter_map(|state| state.deadline(clock)).chain(deadlines).min()
    }

    fn poll_event(&mut self) -> Option<AuctionEvent> {
        if self.crowding == Crowding::Unreported {
            self.crowding = Crowding::Reported;
            return Some(AuctionEvent::Crowded);
        }
        self.auctions.values_mut().find_map(AuctionState::poll_event)
    }
}

impl fmt::Debug for Auctions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Auctions").field(&self.channel).finish()
    }
}
