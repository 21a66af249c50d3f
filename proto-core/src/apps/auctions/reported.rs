//! What the user has been told of one auction.
//!
//! Events are not queued. Each is the next step from what was reported to how the auction stands now.

use super::{
    closing::Phase,
    event::AuctionEvent,
    terms::{AuctionId, Bid, Record, Sale},
};

pub struct Reported {
    phase: Phase,
    high: Option<Bid>,
    /// The winning bid of the last result, whether provisional or final.
    winner: Option<Bid>,
    is_outbid: bool,
}

impl Reported {
    /// For an auction of which the user knows only that it is listed.
    pub fn new() -> Self {
        Self { phase: Phase::Scheduled, high: None, winner: None, is_outbid: false }
    }

    /// `is_outbid` says that the bidding has passed the limit of this member's agent.
    pub fn next_event(
        &mut self,
        id: AuctionId,
        record: &Record,
        phase: Phase,
        is_outbid: bool,
    ) -> Option<AuctionEvent> {
        let high = record.bid();
        if phase == Phase::Settled {
            return self.report_sale(record);
        }
        if self.phase == Phase::Scheduled {
            if phase == Phase::Scheduled {
                return None;
            }
            self.phase = Phase::Open;
            return Some(AuctionEvent::Opened(id));
        }
        if self.high != high {
            return self.report_new_bid(high);
        }
        let was_outbid = self.is_outbid;
        self.is_outbid = is_outbid;
        if is_outbid && !was_outbid {
            return Some(AuctionEvent::Outbid(id));
        }
        self.report_phase(high?, phase)
    }

    fn report_sale(&mut self, record: &Record) -> Option<AuctionEvent> {
        let high = record.bid();
        if self.phase == Phase::Settled && self.high == high {
            return None;
        }
        let replaces = if self.winner == high { None } else { self.winner };
        self.phase = Phase::Settled;
        self.high = high;
        self.winner = high;
        Some(AuctionEvent::Settled { sale: Sale::new(record), replaces })
    }

    fn report_new_bid(&mut self, high: Option<Bid>) -> Option<AuctionEvent> {
        let was_gone = self.phase == Phase::Gone;
        self.phase = Phase::Open;
        if was_gone {
            // The new bid itself is the next event.
            return self.high.map(AuctionEvent::Reopened);
        }
        self.high = high;
        high.map(AuctionEvent::Bid)
    }

    fn report_phase(&mut self, bid: Bid, phase: Phase) -> Option<AuctionEvent> {
        if self.phase == phase {
            return None;
        }
        self.phase = phase;
        Some(match phase {
            Phase::Going => AuctionEvent::Going(bid),
            Phase::Suppressed => AuctionEvent::Suppressed(bid),
            Phase::Gone => AuctionEvent::Gone { bid, replaces: self.winner.replace(bid) },
            // Another member had said falsely that the auction was closing.
            _ => AuctionEvent::Bid(bid),
        })
    }
}
