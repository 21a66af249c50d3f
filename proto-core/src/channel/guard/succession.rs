//! One live epoch for each key, where the charter demands it.
//!
//! Two epochs prove nothing, since an honest member starts a new one whenever it restarts. So an epoch
//! signs that it is the live one, and where the earlier ones end. All members keep the latest such word
//! of each key, and so all end up hearing the same epoch.

use alloc::{boxed::Box, vec::Vec};

use tracing::debug;

use super::{
    Change,
    credentials::{Entry, Purpose},
    notice_check::Court,
};
use crate::{
    base::identity::{Identity, PeerId},
    wire::{
        bundle::Origin,
        guard::{Cut, GuardMessage, Signed, Succession},
        violation::Violation,
    },
};

/// How many earlier epochs one names. Those before them are heard no further.
const MAX_CUTS: usize = 8;

/// Should a key sign two with one serial, all members keep the same.
fn precedence(succession: &Signed<Succession>) -> impl Ord + use<> {
    (succession.serial, succession.signature)
}

impl Court {
    pub fn demands_one_epoch(&self) -> bool {
        self.charter.as_ref().is_some_and(|charter| charter.articles().has_one_epoch_per_key())
    }

    /// `None` for an epoch that is live, or else its last message that counts.
    pub fn succession_limit(&self, origin: Origin) -> Option<u64> {
        let articles = self.charter.as_ref()?.articles();
        if !articles.has_one_epoch_per_key() || origin == self.me {
            return None;
        }
        let through = |cut: Cut| (cut.origin == origin).then_some(cut.through);
        let cut = match self.credentials.succession(origin.peer) {
            Some(succession) if succession.origin == origin => return None,
            Some(succession) => succession.cuts.iter().copied().find_map(through),
            // Our own earlier epochs go on until we have said where they end.
            None if origin.peer == self.me.peer => return None,
            None => articles.origin_cuts().find_map(through),
        };
        Some(cut.unwrap_or(0))
    }

    /// Whether another run of this member's key has taken over.
    pub fn is_superseded(&self) -> bool {
        let live = self.credentials.succession(self.me.peer);
        self.has_succeeded
            && self.demands_one_epoch()
            && live.is_some_and(|live| live.origin != self.me)
    }

    /// Makes this member's epoch the live one. `heard` gives each origin with its last message here, the
    /// most recently active first.
    pub fn succeed(&mut self, identity: &Identity, heard: Vec<Cut>) {
        let me = self.me;
        let earlier =
            heard.into_iter().filter(|cut| cut.origin.peer == me.peer && cut.origin != me);
        let within_limit =
            |cut: Cut| Cut { through: cut.through.min(self.limit(cut.origin)), ..cut };
        let cuts = earlier.map(within_limit).take(MAX_CUTS).collect();
        // The time of day puts it after an earlier run of which we have not heard.
        let known = self.credentials.succession(me.peer).map_or(0, |old| old.serial);
        let succession =
            Succession { origin: me, serial: self.wall(self.now).max(known + 1), cuts };
        self.has_succeeded = true;
        self.keep_succession(Signed::new(self.channel, succession, identity).into());
    }

    pub fn on_succession(&mut self, succession: Box<Signed<Succession>>) -> Result<(), Violation> {
        let old = self.credentials.succession(succession.origin.peer);
        let is_known = old.is_some_and(|old| old.origin == succession.origin);
        if !self.demands_one_epoch()
            || is_known
            || old.map(precedence) >= Some(precedence(&succession))
        {
            return Ok(());
        }
        if succession.cuts.len() > MAX_CUTS || !succession.is_valid(self.channel) {
            return Err(Violation::Forgery);
        }
        self.keep_succession(succession);
        Ok(())
    }

    fn keep_succession(&mut self, succession: Box<Signed<Succession>>) {
        let Origin { peer, epoch } = succession.origin;
        debug!(?peer, %epoch, "a key has a new live epoch");
        let entry = Entry {
            message: GuardMessage::Succession { succession },
            sponsor: self.sponsor(peer),
            was_valid: self.is_member(peer),
            is_trusted: self.is_trusted(peer, self.pass_of(peer)),
            is_used: false,
            used_at: self.now,
        };
        self.credentials.insert(self.me.peer, (peer, Purpose::Succession), entry);
        self.changes.push(Change::Succession(peer));
    }

    fn sponsor(&self, peer: PeerId) -> PeerId {
        self.pass_of(peer).map_or(peer, |pass| pass.ticket.holder)
    }
}
