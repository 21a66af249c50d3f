//! Messages to one neighbour, outside the broadcast.
//!
//! They are reliable and in order for as long as the two are neighbours. A sender has a window of
//! credit, which the receiver's application gives back by reading.

use alloc::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use tracing::debug;

use crate::{
    base::{identity::PeerId, limits::MAX_DIRECT_SIZE},
    link::Remote,
    model::{channel_rules::MAX_DEGREE, error::PublishError, event::Direct},
    wire::{message::DirectMessage, packet::LinkId, violation::Violation},
};

/// A sender is refused once this many of its bytes are unread.
const WINDOW: usize = 256 << 10;
/// Credit is given back once there is this much of it.
const CREDIT_BATCH: usize = WINDOW / 4;
/// What a message is charged beyond its payload.
const MESSAGE_COST: usize = 128;
/// Twice what a neighbour may have on its way, so that only a cheat reaches it.
const MAX_UNREAD_PER_NEIGHBOUR: usize = 2 * (WINDOW + MAX_DIRECT_SIZE);
/// The limit for all senders together, former neighbours included.
const MAX_UNREAD: usize = MAX_DEGREE * MAX_UNREAD_PER_NEIGHBOUR;

/// The flow between us and one neighbour. Amounts are in bytes, as `cost` counts them.
#[derive(Default)]
pub struct Account {
    unsent: VecDeque<Bytes>,
    /// What we have sent and the neighbour has not read.
    debt: usize,
    /// What we have read or dropped, and not yet told the neighbour of.
    credit: usize,
    /// What the neighbour has sent and we have not read.
    unread: usize,
}

/// A message that the application has yet to read.
struct Unread {
    link: LinkId,
    from: PeerId,
    payload: Bytes,
}

/// One member's direct messages, to and from all its neighbours.
#[derive(Default)]
pub struct Directs {
    accounts: BTreeMap<LinkId, Account>,
    /// The oldest first.
    unread: VecDeque<Unread>,
    unread_cost: usize,
    /// How many messages were dropped, unsent or on arrival.
    pub dropped: u64,
}

fn cost(payload: &Bytes) -> usize {
    payload.len() + MESSAGE_COST
}

impl Directs {
    pub fn attach(&mut self, link: LinkId) {
        self.accounts.insert(link, Account::default());
    }

    /// Sets a link's account aside, while the link is detached only to be attached again.
    pub fn suspend(&mut self, link: LinkId) -> Option<Account> {
        self.accounts.remove(&link)
    }

    pub fn resume(&mut self, link: LinkId, account: Account) {
        self.accounts.insert(link, account);
    }

    pub fn detach(&mut self, link: LinkId) {
        let Some(account) = self.accounts.remove(&link) else { return };
        let unsent = account.unsent.len();
        if unsent > 0 {
            debug!(?link, unsent, "dropped direct messages: the peer is no longer a neighbour");
            self.dropped += unsent as u64;
        }
    }

    /// Whether `send` would be refused for lack of credit.
    pub fn is_full(&self, link: LinkId) -> bool {
        self.accounts.get(&link).is_some_and(|account| account.debt >= WINDOW)
    }

    /// Queues a message. `link` is `None` if the receiver is no neighbour.
    pub fn send(&mut self, link: Option<LinkId>, payload: Bytes) -> Result<(), PublishError> {
        PublishError::check_size(&payload, MAX_DIRECT_SIZE)?;
        let Some(account) = link.and_then(|link| self.accounts.get_mut(&link)) else {
            return Err(PublishError::NotNeighbour);
        };
        if account.debt >= WINDOW {
            return Err(PublishError::Full(payload));
        }
        account.debt += cost(&payload);
        account.unsent.push_back(payload);
        Ok(())
    }

    pub fn handle(
        &mut self,
        from: Remote,
        message: DirectMessage,
        body: Bytes,
    ) -> Result<(), Violation> {
        match message {
            DirectMessage::Credit { bytes } => {
                if let Some(account) = self.accounts.get_mut(&from.link) {
                    account.debt = account.debt.saturating_sub(bytes);
                }
            }
            DirectMessage::Data if body.len() > MAX_DIRECT_SIZE => {
                return Err(Violation::Malformed);
            }
            DirectMessage::Data => self.on_data(from, body),
        }
        Ok(())
    }

    fn on_data(&mut self, from: Remote, payload: Bytes) {
        let Some(account) = self.accounts.get_mut(&from.link) else {
            debug!(from = ?from.peer(), "dropped a direct message: not from a neighbour");
            self.dropped += 1;
            return;
        };
        if self.unread_cost >= MAX_UNREAD || account.unread >= MAX_UNREAD_PER_NEIGHBOUR {
            debug!(from = ?from.peer(), unread = account.unread, "dropped a direct message: too much is unread");
            self.dropped += 1;
            // The message will never be read, so the sender gets its credit back now.
            account.credit = account.credit.saturating_add(cost(&payload));
            return;
        }
        account.unread += cost(&payload);
        self.unread_cost += cost(&payload);
        self.unread.push_back(Unread { link: from.link, from: from.peer(), payload });
    }

    pub fn has_message(&self, link: LinkId) -> bool {
        let Some(account) = self.accounts.get(&link) else { return false };
        account.credit >= CREDIT_BATCH || !account.unsent.is_empty()
    }

    /// The next message for `link`, and its body. Credit goes before data.
    pub fn poll_message(&mut self, link: LinkId) -> Option<(DirectMessage, Bytes)> {
        let account = self.accounts.get_mut(&link)?;
        if account.credit >= CREDIT_BATCH {
            let bytes = core::mem::take(&mut account.credit).min(2 * WINDOW);
            return Some((DirectMessage::Credit { bytes }, Bytes::new()));
        }
        account.unsent.pop_front().map(|payload| (DirectMessage::Data, payload))
    }

    pub fn is_readable(&self) -> bool {
        !self.unread.is_empty()
    }

    pub fn read(&mut self) -> Option<Direct> {
        let Unread { link, from, payload } = self.unread.pop_front()?;
        self.unread_cost -= cost(&payload);
        if let Some(account) = self.accounts.get_mut(&link) {
            account.credit += cost(&payload);
            // The message may be from an earlier edge on the same link.
            account.unread = account.unread.saturating_sub(cost(&payload));
        }
        Some(Direct { from, payload })
    }
}
