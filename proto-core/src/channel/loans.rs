//! Reading the logs of a member that is no neighbour, because a search has shown that it holds what
//! the neighbours lack.
//!
//! For as long as a loan lasts, the two give each other a seat in the relay, as neighbours do. The
//! overlay does not know of it, so the graph stays as it is.

use alloc::vec::Vec;
use core::time::Duration;

use tracing::debug;

use super::{Membership, broadcast::Role};
use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    link::{Links, Remote},
    wire::{
        message::Part,
        packet::LinkId,
        relay::{LoanMessage, RelayMessage},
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
const LONGEST: Duration = Duration::from_secs(300);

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

    pub fn deadline(&self) -> Option<Instant> {
        let due = |loan: &Loan| match loan.stage {
            Stage::Borrowed { next_check } => next_check.min(loan.until),
            Stage::Asked | Stage::Lent => loan.until,
        };
        self.open.iter().map(due).min()
    }
}

impl Membership {
    fn tell_of_loan(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        message: LoanMessage,
    ) {
        self.tell(now, links, link, Part::Relay { message: RelayMessage::Loan { message } });
    }

    pub(super) fn borrow_from(&mut self, now: Instant, links: &mut Links, holder: Contact) {
        // A request whose dial has failed has left no link.
        self.loans
            .open
            .retain(|loan| links.peer(loan.link).is_some() || loan.stage != Stage::Asked);
        let is_known = holder.peer == self.me.peer
            || self.broadcast.is_seated(holder.peer)
            || self.loans.open.iter().any(|loan| loan.peer == holder.peer);
        if is_known || self.loans.open.len() - self.loans.count_lent() >= MAX_BORROWED {
            return;
        }
        let Some(link) = links.connect(now, holder) else { return };
        debug!(peer = ?holder.peer, "asking to borrow a member's logs");
        self.loans.open.push(Loan {
            link,
            peer: holder.peer,
            stage: Stage::Asked,
            until: now + REQUEST_LIFE,
        });
        self.tell_of_loan(now, links, link, LoanMessage::Borrow);
    }

    pub(super) fn on_loan_message(
        &mut self,
        now: Instant,
        links: &mut Links,
        from: Remote,
        message: LoanMessage,
    ) {
        let is_asked = |loan: &Loan| loan.link == from.link && loan.stage == Stage::Asked;
        let has_seat = self.broadcast.is_seated(from.peer());
        match message {
            // If two ask each other at once, both loans end, and the next searches try again.
            LoanMessage::Borrow
                if !has_seat
                    && self.broadcast.is_started()
                    && self.loans.count_lent() < MAX_LENT
                    && self.loans.lending.take(now, LENDING_RATE) =>
            {
                self.loans.open.retain(|loan| !is_asked(loan));
                self.tell_of_loan(now, links, from.link, LoanMessage::Lend);
                self.begin_loan(now, links, from, Stage::Lent);
            }
            LoanMessage::Lend if !has_seat && self.loans.open.iter().any(is_asked) => {
                self.loans.open.retain(|loan| !is_asked(loan));
                self.begin_loan(
                    now,
                    links,
                    from,
                    Stage::Borrowed { next_check: now + CHECK_INTERVAL },
                );
            }
            LoanMessage::Borrow | LoanMessage::Lend => {
                debug!(peer = ?from.peer(), ?message, "turned a loan down");
                self.tell_of_loan(now, links, from.link, LoanMessage::End);
            }
            LoanMessage::End => self.drop_loan(now, links, from.link),
        }
    }

    fn begin_loan(&mut self, now: Instant, links: &mut Links, with: Remote, stage: Stage) {
        debug!(peer = ?with.peer(), ?stage, "a loan begins");
        self.loans.open.push(Loan {
            link: with.link,
            peer: with.peer(),
            stage,
            until: now + LONGEST,
        });
        links.hold(with.link, true);
        self.broadcast.attach(now, with, Role::Loan);
        self.guard.attach(with);
        self.stir();
    }

    /// Ends the loan on `link`, if there is one, without a word.
    pub(super) fn drop_loan(&mut self, now: Instant, links: &mut Links, link: LinkId) {
        let Some(loan) = self.loans.open.extract_if(.., |loan| loan.link == link).next() else {
            return;
        };
        debug!(peer = ?loan.peer, stage = ?loan.stage, "a loan ends");
        if loan.stage != Stage::Asked {
            links.hold(link, false);
            self.broadcast.detach(now, link);
            self.guard.detach(link);
        }
    }

    fn end_loans(
        &mut self,
        now: Instant,
        links: &mut Links,
        is_over: impl Fn(&Self, &Loan) -> bool,
    ) {
        while let Some(link) =
            self.loans.open.iter().find(|loan| is_over(self, loan)).map(|loan| loan.link)
        {
            self.drop_loan(now, links, link);
            self.tell_of_loan(now, links, link, LoanMessage::End);
        }
    }

    /// Ends any loan with `peer`, as when it becomes a neighbour.
    pub(super) fn end_loans_with(&mut self, now: Instant, links: &mut Links, peer: PeerId) {
        self.end_loans(now, links, |_, loan| loan.peer == peer);
    }

    pub(super) fn end_all_loans(&mut self, now: Instant, links: &mut Links) {
        self.end_loans(now, links, |_, _| true);
    }

    pub(super) fn review_loans(&mut self, now: Instant, links: &mut Links) {
        self.end_loans(now, links, |member, loan| match loan.stage {
            _ if loan.until <= now => true,
            Stage::Borrowed { next_check } => {
                next_check <= now && !member.broadcast.is_of_use(loan.link)
            }
            Stage::Asked | Stage::Lent => false,
        });
        for loan in &mut self.loans.open {
            if let Stage::Borrowed { next_check } = &mut loan.stage
                && *next_check <= now
            {
                *next_check = now + CHECK_INTERVAL;
            }
        }
    }
}
