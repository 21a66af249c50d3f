//! Messages to one neighbour, outside the broadcast.
//!
//! They are reliable and in order for as long as the two are neighbours. A sender has a window of
//! credit, which the receiver's application gives back by reading.

use alloc::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use crate::{
    base::{identity::PeerId, limits::MAX_DIRECT_SIZE},
    link::Remote,
    model::{error::PublishError, event::Direct},
    wire::{message::DirectMessage, packet::LinkId, violation::Violation},
};

const WINDOW: usize = 256 << 10;
/// What a message is charged beyond its payload.
const MESSAGE_COST: usize = 128;
/// Twice what a neighbour may have on its way, so that only a cheat reaches it.
const NEIGHBOURS_SHARE: usize = 2 * (WINDOW + MAX_DIRECT_SIZE);
const MAX_UNREAD: usize = crate::model::channel_rules::MAX_DEGREE * NEIGHBOURS_SHARE;

#[derive(Default)]
struct Account {
    unsent: VecDeque<Bytes>,
    /// What we have sent and the other has not read.
    debt: usize,
    /// What we have read and not yet said so.
    credit: usize,
    /// What it has sent and we have not read.
    unread: usize,
}

#[derive(Default)]
pub struct Directs {
    accounts: BTreeMap<LinkId, Account>,
    unread: VecDeque<(LinkId, PeerId, Bytes)>,
    unread_cost: usize,
    pub dropped: u64,
}

fn cost(payload: &Bytes) -> usize {
    payload.len() + MESSAGE_COST
}

impl Directs {
    pub fn attach(&mut self, link: LinkId) {
        self.accounts.insert(link, Account::default());
    }

    pub fn detach(&mut self, link: LinkId) {
        self.dropped +=
            self.accounts.remove(&link).map_or(0, |account| account.unsent.len() as u64);
    }

    pub fn is_full(&self, link: LinkId) -> bool {
        self.accounts.get(&link).is_some_and(|account| account.debt >= WINDOW)
    }

    pub fn send(&mut self, link: Option<LinkId>, payload: Bytes) -> Result<(), PublishError> {
        PublishError::check_size(&payload, MAX_DIRECT_SIZE)?;
        let account =
            link.and_then(|link| self.accounts.get_mut(&link)).ok_or(PublishError::NotNeighbour)?;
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
        match (message, self.accounts.get_mut(&from.link)) {
            (DirectMessage::Credit { bytes }, Some(account)) => {
                account.debt = account.debt.saturating_sub(bytes)
            }
            (DirectMessage::Credit { .. }, None) => {}
            (DirectMessage::Data, _) if body.len() > MAX_DIRECT_SIZE => {
                return Err(Violation::Malformed);
            }
            (DirectMessage::Data, Some(account))
                if self.unread_cost < MAX_UNREAD && account.unread < NEIGHBOURS_SHARE =>
            {
                account.unread += cost(&body);
                self.unread_cost += cost(&body);
                self.unread.push_back((from.link, from.peer(), body));
            }
            (DirectMessage::Data, account) => {
                self.dropped += 1;
                account
                    .into_iter()
                    .for_each(|it| it.credit = it.credit.saturating_add(cost(&body)));
            }
        }
        Ok(())
    }

    pub fn has_message(&self, link: LinkId) -> bool {
        self.accounts.get(&link).is_some_and(|it| it.credit >= WINDOW / 4 || !it.unsent.is_empty())
    }

    pub fn poll_message(&mut self, link: LinkId) -> Option<(DirectMessage, Bytes)> {
        let account = self.accounts.get_mut(&link)?;
        if account.credit >= WINDOW / 4 {
            let bytes = core::mem::take(&mut account.credit).min(2 * WINDOW);
            return Some((DirectMessage::Credit { bytes }, Bytes::new()));
        }
        account.unsent.pop_front().map(|payload| (DirectMessage::Data, payload))
    }

    pub fn is_readable(&self) -> bool {
        !self.unread.is_empty()
    }

    pub fn read(&mut self) -> Option<Direct> {
        let (link, from, payload) = self.unread.pop_front()?;
        self.unread_cost -= cost(&payload);
        if let Some(account) = self.accounts.get_mut(&link) {
            account.credit += cost(&payload);
            // It may be from an earlier edge on the same link.
            account.unread = account.unread.saturating_sub(cost(&payload));
        }
        Some(Direct { from, payload })
    }
}
