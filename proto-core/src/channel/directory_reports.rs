//! What a member tells its directory, and what it does when that answers.

use alloc::{boxed::Box, string::String, vec::Vec};
use core::net::SocketAddr;

use rand::SeedableRng;

use super::Membership;
use crate::{
    base::{contact::Contact, identity::PeerId, ids::ChannelId, random::Rng, time::Instant},
    directory::{MAX_PROOF_BYTES, Reporter},
    link::Links,
    model::{
        channel_rules::{BroadcastRules, check_degree},
        charter::Charter,
        config::Config,
        directory::News,
    },
    wire::{
        codec::Writer,
        directory::{ChannelDescription, FromMember, Orders, ToMember},
        directory_values::{DirectoryError, Fate},
        guard::Notice,
        packet::LinkId,
    },
};

/// What it takes to start reporting, which a later charter may ask for.
pub struct Reporting {
    /// With the newest charter.
    pub place: ChannelDescription,
    /// The directory that the member itself named.
    pub named: Option<Contact>,
    pub config: Config,
    pub rng: Rng,
    pub reporter: Option<Box<Reporter>>,
}

impl Reporting {
    /// The degree and the relay rules: the directory's, else the charter's, else the member's own.
    pub fn rules(&self) -> (usize, BroadcastRules) {
        let ((degree, rules), orders) =
            (self.place.rules(), self.reporter.as_ref().map(|it| &it.orders));
        let redundancy_lists =
            orders.and_then(|it| it.redundancy_lists).unwrap_or(rules.redundancy_lists);
        (
            orders.and_then(|it| it.degree).unwrap_or(degree).into(),
            BroadcastRules { redundancy_lists, ..rules },
        )
    }
}

impl Membership {
    pub fn reports_to(&self, link: LinkId, key: ChannelId) -> bool {
        self.reporting.reporter.as_ref().is_some_and(|it| (it.link(), it.key) == (Some(link), key))
    }

    /// Reports to the charter's directory or else the member's own, and shows it the charter.
    pub fn choose_directory(&mut self, now: Instant, links: &mut Links) {
        let (articles, it) = (self.guard.charter().map(Charter::articles), &mut self.reporting);
        it.place.charter = articles.cloned().map(Box::new);
        let chosen = articles.and_then(|it| it.directory).or(it.named);
        if let Some(reporter) = &mut it.reporter {
            reporter.place.clone_from(&it.place);
            reporter.enter(now, links, self.guard.pass());
        }
        if it.reporter.as_ref().map(|it| it.directory) != chosen {
            it.reporter.take().into_iter().for_each(|old| old.tell(now, links, FromMember::Leave));
            let start = |at| {
                Reporter::new(now, &it.config, at, it.place.clone(), Rng::from_rng(&mut it.rng))
                    .into()
            };
            it.reporter = chosen.map(start);
        }
    }

    pub(super) fn stop_reporting(&mut self, now: Instant, links: &mut Links) {
        self.reporting
            .reporter
            .take()
            .into_iter()
            .for_each(|it| it.tell(now, links, FromMember::Leave));
    }

    pub(super) fn report_links(&mut self, now: Instant) {
        if let Some(reporter) = &mut self.reporting.reporter {
            reporter.observe(now, &self.neighbours, &self.relayed, self.overlay.holes());
        }
    }

    /// Passes on the proofs, and the member's own alerts, that the directory has not been sent.
    pub(super) fn report_findings(&mut self, now: Instant, links: &mut Links) {
        let Some(reporter) = self.reporting.reporter.as_ref().filter(|it| it.is_listed()) else {
            return;
        };
        let is_private = self.private_id.is_some();
        for notice in self.guard.take_unreported() {
            let message = match notice {
                Notice::Proof { evidence }
                    if (is_private && evidence.has_payloads())
                        || Vec::new().put(&evidence).len() > MAX_PROOF_BYTES - 64 =>
                {
                    let note = String::from("proved to cheat; the proof stays with the members");
                    FromMember::Alert { accused: evidence.origin().peer, violation: None, note }
                }
                Notice::Proof { evidence } => FromMember::Proof { evidence },
                Notice::Alert { accusation: it } => FromMember::Alert {
                    accused: it.accused,
                    violation: it.violation,
                    note: it.content.note,
                },
                _ => continue,
            };
            reporter.tell(now, links, message);
        }
    }

    /// `failed` is the neighbour at the other end, if it stopped answering.
    pub(super) fn report_closed(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        failed: Option<PeerId>,
    ) {
        let Some(reporter) = &mut self.reporting.reporter else { return };
        if reporter.link() == Some(link) {
            reporter.on_failure(now, DirectoryError::NoAnswer);
        }
        failed.into_iter().for_each(|peer| reporter.tell(now, links, FromMember::Check { peer }));
    }

    pub fn report_unreachable(&mut self, now: Instant, links: &Links, addr: SocketAddr) {
        if let Some(reporter) =
            self.reporting.reporter.as_mut().filter(|it| it.directory.addr == addr)
            && reporter.link().is_some_and(|link| links.peer(link).is_none())
        {
            reporter.on_failure(now, DirectoryError::NoAnswer);
        }
    }

    pub fn on_directory(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        message: ToMember,
    ) {
        let Some(reporter) = &mut self.reporting.reporter else { return };
        match message {
            ToMember::Welcome { members, is_restricted } => {
                if !reporter.is_listed() {
                    self.guard.report_again();
                    self.overlay.on_introduced(now, &members);
                }
                reporter.on_welcome(now, link, is_restricted);
                self.report_findings(now, links);
            }
            ToMember::Refused { why } => reporter.on_failure(now, why),
            ToMember::Ping => reporter.report_by(now),
            ToMember::Checked { peer, fate } => {
                reporter.announce(News::Checked(peer, fate));
                if fate == Fate::Gone {
                    self.overlay.on_gone(peer);
                }
            }
            ToMember::Bridge { to } => self.overlay.reunite(now, to),
            ToMember::Orders { orders } => self.take_orders(now, links, orders),
        }
        self.carry_out(now, links);
    }

    fn take_orders(&mut self, now: Instant, links: &mut Links, mut orders: Orders) {
        orders.degree.take_if(|degree| check_degree((*degree).into()).is_err());
        core::mem::take(&mut orders.expelled).into_iter().for_each(|peer| self.guard.expel(peer));
        let old = self.reporting.rules();
        self.reporting.reporter.iter_mut().for_each(|it| it.orders = orders.clone());
        let new @ (degree, BroadcastRules { redundancy_lists, .. }) = self.reporting.rules();
        if new != old {
            self.apply_rules(now);
            self.reporting
                .reporter
                .iter_mut()
                .for_each(|it| it.announce(News::Ordered { degree, redundancy_lists }));
        }
        self.enforce(now, links);
    }
}
