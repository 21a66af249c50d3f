//! What a sub-channel takes over from the channels that it is inside.
//!
//! Their bans, evictions and admission hold in it, and their roles where a charter says so. It keeps
//! its own copy of these, since it goes on after the member has left its parent.

use alloc::{boxed::Box, vec::Vec};

use super::{Change, Guard, evictions::Verdict, notice_log::Topic};
use crate::{
    base::identity::PeerId,
    link::Remote,
    model::{
        charter::{Charter, precedence},
        eviction::{Cause, Eviction},
        exclusion::Exclusion,
        proof::Proof,
    },
    wire::guard::{GuardMessage, Notice, Pass},
};

/// A charter, and this member's pass under it.
#[derive(Clone)]
pub struct Authority {
    pub charter: Charter,
    pub pass: Option<Box<Pass>>,
}

/// A change in a channel that its sub-channels must follow.
#[derive(Clone)]
pub enum Ruling {
    Charter(Authority),
    /// With no cause, it is not reported.
    PutOut {
        peer: PeerId,
        exclusion: Exclusion,
        cause: Option<Cause>,
    },
}

impl Guard {
    /// The channel's own, and then those of the channels that it is inside.
    pub(super) fn authorities(&self) -> Vec<Authority> {
        let own =
            self.charter().cloned().map(|charter| Authority { charter, pass: self.pass.clone() });
        own.into_iter().chain(self.court.parents.iter().cloned()).collect()
    }

    /// All that a new sub-channel starts with.
    pub fn rulings_so_far(&self) -> Vec<Ruling> {
        let mut rulings: Vec<_> = self.authorities().into_iter().map(Ruling::Charter).collect();
        for (peer, verdict) in self.court.verdicts.iter() {
            rulings.push(Ruling::PutOut { peer, exclusion: verdict.exclusion(), cause: None });
        }
        rulings
    }

    /// What has changed since the last call.
    pub fn take_rulings(&mut self) -> Vec<Ruling> {
        core::mem::take(&mut self.rulings)
    }

    /// Passes on a verdict that this channel has reached itself.
    pub(super) fn hand_down_verdict(&mut self, peer: PeerId) {
        let Some(verdict) = self.court.verdicts.get(peer) else { return };
        let cause = match (verdict, self.court.board.get(Topic::Proof(peer))) {
            (Verdict::Proved { .. }, Some(Notice::Proof { evidence })) => {
                Some(Cause::Proof(Proof::new(self.court.channel, self.unruled, evidence.clone())))
            }
            (Verdict::Proved { .. }, _) => None,
            (Verdict::Outvoted, _) => Some(Cause::Quorum),
            (Verdict::Expelled, _) => Some(Cause::Directory),
            (Verdict::Inherited(_), _) => return,
        };
        self.rulings.push(Ruling::PutOut { peer, exclusion: verdict.exclusion(), cause });
    }

    pub fn inherit(&mut self, ruling: Ruling) {
        match ruling.clone() {
            Ruling::Charter(authority) => self.inherit_charter(authority),
            Ruling::PutOut { peer, .. } if self.court.verdicts.get(peer).is_some() => return,
            Ruling::PutOut { peer, exclusion, cause } => {
                self.court.put_out(peer, Verdict::Inherited(exclusion));
                if let Some(cause) = cause {
                    self.report(Eviction { peer, cause, doubt_from: None });
                }
            }
        }
        self.rulings.push(ruling);
    }

    fn inherit_charter(&mut self, authority: Authority) {
        let (new, parents) = (authority.charter.clone(), &mut self.court.parents);
        match parents.iter_mut().find(|parent| parent.charter.id() == new.id()) {
            None => parents.push(authority),
            Some(old) if precedence(new.articles()) <= precedence(old.charter.articles()) => return,
            Some(old) => {
                let old = core::mem::replace(old, authority).charter;
                for peer in new.articles().banned_since(Some(old.articles())) {
                    self.report(Eviction { peer, cause: Cause::Ban, doubt_from: None });
                }
            }
        }
        self.court.changes.push(Change::Everyone);
        self.keep_passes();
    }

    /// Whether `peer` has yet to show by what right it is in a channel that this one is inside.
    pub fn lacks_admission_of(&self, peer: PeerId) -> bool {
        let mut charters = self.court.parents.iter().map(|parent| &parent.charter);
        charters.any(|charter| !self.court.is_admitted(charter.id(), charter.articles(), peer))
    }

    pub fn credentials_of(&self, peer: PeerId) -> Vec<GuardMessage> {
        self.court.credentials.of(peer).cloned().collect()
    }

    /// Takes what the parent has of a peer of the first release, which shows nothing in a sub-channel.
    pub fn inherit_credentials(&mut self, from: Remote, credentials: Vec<GuardMessage>) {
        for message in credentials {
            if let GuardMessage::Admission { charter, admission } = message
                && admission.member() == from.peer()
            {
                _ = self.court.on_admission(charter, admission, false);
            }
        }
    }
}
