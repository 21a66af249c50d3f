//! Reading the logs of a member that is no neighbour, because a search has shown that it holds what
//! the neighbours lack.
//!
//! For as long as a loan lasts, the two attach each other to the broadcast, as neighbours do. The
//! overlay does not know of the loan, so the graph stays as it is.

use alloc::vec::Vec;
use core::time::Duration;

use tracing::debug;

use super::{
    broadcast::{Help, Role},
    parts::Parts,
};
use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    link::{Links, Remote},
    wire::{
        broadcast::{BroadcastMessage, LoanMessage},
        message::Part,
        packet::LinkId,
    },
};

const MAX_BORROWED: usize = 2;
const MAX_LENT: usize = 8;
/// Each loan costs a look at every stream, and anyone who may join can ask for one.
const LENDING_RATE: Rate = Rate { burst: 16, interval: Duration::from_millis(500) };
/// A dial, and a round trip to a member whose line is full of what it sends its neighbours.
const REQUEST_LIFE: Duration = Duration::from_secs(60);
/// How often a borrower looks whether it still needs the loan.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
/// A borrower that needs longer searches again, which gives others their turn.
const LOAN_LIFE: Duration = Duration::from_secs(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Stage {
    Asked,
    Borrowed { next_check: Instant },
    Lent,
}

struct Loan {
    link: LinkId,
    peer: PeerId,
    stage: Stage,
    until: Instant,
}

#[derive(Default)]
pub struct Loans {
    open: Vec<Loan>,
    lending: TokenBucket,
}

impl Loans {
    fn count_lent(&self) -> usize {
        self.open.iter().filter(|loan| loan.stage == Stage::Lent).count()
    }

    /// Those that have only been asked for count too.
    fn count_borrowed(&self) -> usize {
        self.open.len() - self.count_lent()
    }

    /// Ends one loan whose lender no longer has what we need, since it would keep out one that has.
    fn make_room(&mut self, now: Instant, links: &mut Links, parts: &mut Parts) {
        let borrowed = self.open.iter().filter(|loan| matches!(loan.stage, Stage::Borrowed { .. }));
        let least_help =
            borrowed.map(|loan| loan.link).min_by_key(|&link| parts.broadcast.help_from(link));
        if let Some(link) = least_help
            && parts.broadcast.help_from(link) < Help::MaySupply
        {
            self.end_where(now, links, parts, |_, loan| loan.link == link);
        }
    }

    pub fn deadline(&self) -> Option<Instant> {
        let due = |loan: &Loan| match loan.stage {
            Stage::Borrowed { next_check } => next_check.min(loan.until),
            Stage::Asked | Stage::Lent => loan.until,
        };
        self.open.iter().map(due).min()
    }

    /// Asks `holder` for a loan, unless we can read its logs already or borrow from too many.
    pub fn borrow_from(
        &mut self,
        now: Instant,
        links: &mut Links,
        parts: &mut Parts,
        holder: Contact,
    ) {
        // A request whose dial has failed has left no link.
        self.open.retain(|loan| links.peer(loan.link).is_some() || loan.stage != Stage::Asked);
        let peer = holder.peer;
        let is_known = peer == parts.me.peer
            || parts.broadcast.has_neighbour(peer)
            || self.open.iter().any(|loan| loan.peer == peer);
        if !is_known && self.count_borrowed() >= MAX_BORROWED {
            self.make_room(now, links, parts);
        }
        let borrowed = self.count_borrowed();
        if is_known || borrowed >= MAX_BORROWED {
            debug!(?peer, is_known, borrowed, "did not ask to borrow a member's logs");
            return;
        }
        let Some(link) = links.connect(now, holder) else {
            debug!(?peer, "did not ask to borrow a member's logs: cannot dial");
            return;
        };
        debug!(?peer, "asking to borrow a member's logs");
        self.open.push(Loan { link, peer, stage: Stage::Asked, until: now + REQUEST_LIFE });
        send(now, links, parts, link, LoanMessage::Borrow);
    }

    pub fn handle(
        &mut self,
        now: Instant,
        links: &mut Links,
        parts: &mut Parts,
        from: Remote,
        message: LoanMessage,
    ) {
        let is_our_request = |loan: &Loan| loan.link == from.link && loan.stage == Stage::Asked;
        let is_attached = parts.broadcast.has_neighbour(from.peer());
        match message {
            // If two ask each other at once, both loans end, and the next searches try again.
            LoanMessage::Borrow
                if !is_attached
                    && parts.broadcast.is_started()
                    && self.count_lent() < MAX_LENT
                    && self.lending.take(now, LENDING_RATE) =>
            {
                self.open.retain(|loan| !is_our_request(loan));
                send(now, links, parts, from.link, LoanMessage::Lend);
                self.begin(now, links, parts, from, Stage::Lent);
            }
            LoanMessage::Lend if !is_attached && self.open.iter().any(is_our_request) => {
                self.open.retain(|loan| !is_our_request(loan));
                let stage = Stage::Borrowed { next_check: now + CHECK_INTERVAL };
                self.begin(now, links, parts, from, stage);
            }
            LoanMessage::Borrow | LoanMessage::Lend => {
                debug!(peer = ?from.peer(), ?message, "turned a loan down");
                send(now, links, parts, from.link, LoanMessage::End);
            }
            LoanMessage::End => self.remove(now, links, parts, from.link),
        }
    }

    fn begin(
        &mut self,
        now: Instant,
        links: &mut Links,
        parts: &mut Parts,
        with: Remote,
        stage: Stage,
    ) {
        debug!(peer = ?with.peer(), ?stage, "a loan begins");
        self.open.push(Loan { link: with.link, peer: with.peer(), stage, until: now + LOAN_LIFE });
        parts.attach(now, links, with, Role::Loan);
    }

    /// Ends the loan on `link`, if there is one, without telling the peer.
    pub fn remove(&mut self, now: Instant, links: &mut Links, parts: &mut Parts, link: LinkId) {
        let Some(index) = self.open.iter().position(|loan| loan.link == link) else { return };
        let loan = self.open.remove(index);
        debug!(peer = ?loan.peer, stage = ?loan.stage, "a loan ends");
        if loan.stage != Stage::Asked {
            parts.detach(now, links, link);
        }
    }

    fn end_where(
        &mut self,
        now: Instant,
        links: &mut Links,
        parts: &mut Parts,
        is_over: impl Fn(&Parts, &Loan) -> bool,
    ) {
        while let Some(&Loan { link, .. }) = self.open.iter().find(|loan| is_over(parts, loan)) {
            self.remove(now, links, parts, link);
            send(now, links, parts, link, LoanMessage::End);
        }
    }

    /// Ends any loan with `peer`, as when it becomes a neighbour.
    pub fn end_with(&mut self, now: Instant, links: &mut Links, parts: &mut Parts, peer: PeerId) {
        self.end_where(now, links, parts, |_, loan| loan.peer == peer);
    }

    pub fn end_all(&mut self, now: Instant, links: &mut Links, parts: &mut Parts) {
        self.end_where(now, links, parts, |_, _| true);
    }

    /// Ends the loans that have run out, and those that the borrower no longer needs.
    pub fn handle_timeout(&mut self, now: Instant, links: &mut Links, parts: &mut Parts) {
        self.end_where(now, links, parts, |parts, loan| match loan.stage {
            _ if loan.until <= now => true,
            Stage::Borrowed { next_check } => {
                next_check <= now && !parts.broadcast.is_of_use(loan.link)
            }
            Stage::Asked | Stage::Lent => false,
        });
        for loan in &mut self.open {
            if let Stage::Borrowed { next_check } = &mut loan.stage
                && *next_check <= now
            {
                *next_check = now + CHECK_INTERVAL;
            }
        }
    }
}

fn send(now: Instant, links: &mut Links, parts: &mut Parts, link: LinkId, message: LoanMessage) {
    parts.send_control(
        now,
        links,
        link,
        Part::Relay { message: BroadcastMessage::Loan { message } },
    );
}
