//! Which directory a member reports to, and what it tells that directory.

use alloc::{boxed::Box, string::String, vec::Vec};
use core::net::SocketAddr;

use rand::SeedableRng;
use tracing::debug;

use super::{guard::Guard, member_state::MemberState, overlay::Overlay, parts::Parts};
use crate::{
    base::{
        contact::Contact,
        hash::hash,
        identity::PeerId,
        ids::{ChannelId, Epoch},
        random::Rng,
        time::Instant,
    },
    directory::{MAX_PROOF_BYTES, Reporter},
    link::Links,
    model::{
        channel_rules::BroadcastRules, channel_spec::ChannelSpec, charter::Charter, config::Config,
        directory::News, private_id::PrivateId,
    },
    wire::{
        codec::Writer,
        directory::{ChannelDescription, FromMember},
        directory_values::DirectoryError,
        guard::{Accusation, Notice},
        packet::LinkId,
    },
};

/// Leaves room for what a proof holds beside its evidence.
const MAX_EVIDENCE_BYTES: usize = MAX_PROOF_BYTES - 64;

/// The settings that a charter or a directory may override.
#[derive(PartialEq)]
pub struct Rules {
    pub degree: usize,
    pub broadcast: BroadcastRules,
}

/// The reporter, and what it takes to start one, which a later charter may ask for.
pub struct DirectoryReports {
    /// With the newest charter.
    description: ChannelDescription,
    /// The directory that the member itself named.
    own_choice: Option<Contact>,
    config: Config,
    rng: Rng,
    /// `None` while the member has no directory.
    pub reporter: Option<Box<Reporter>>,
}

impl DirectoryReports {
    pub fn new(
        config: &Config,
        spec: &ChannelSpec,
        private_id: Option<&PrivateId>,
        epoch: Epoch,
    ) -> Self {
        Self {
            description: ChannelDescription::of(spec, private_id),
            own_choice: spec.directory,
            config: config.clone(),
            rng: Rng::from_seed(hash("relaygrid 1 reporter", &[&epoch.0])),
            reporter: None,
        }
    }

    /// The directory's rules, else the charter's, else the member's own.
    pub fn rules(&self) -> Rules {
        let (mut degree, mut broadcast) = self.description.rules();
        if let Some(reporter) = &self.reporter {
            degree = reporter.orders.degree.unwrap_or(degree);
            broadcast.redundancy_lists =
                reporter.orders.redundancy_lists.unwrap_or(broadcast.redundancy_lists);
        }
        Rules { degree: degree.into(), broadcast }
    }

    pub fn set_own_degree(&mut self, degree: usize) {
        self.description.degree = degree as u8;
    }

    /// Whether the directory on `link` knows this member's channel by `key`.
    pub fn reports_to(&self, link: LinkId, key: ChannelId) -> bool {
        let Some(reporter) = &self.reporter else { return false };
        reporter.link() == Some(link) && reporter.key == key
    }

    /// Reports to the charter's directory or else the member's own, and shows it the charter.
    pub fn choose_directory(&mut self, now: Instant, links: &mut Links, guard: &Guard) {
        let articles = guard.charter().map(Charter::articles);
        self.description.charter = articles.cloned().map(Box::new);
        if let Some(reporter) = &mut self.reporter {
            reporter.place.clone_from(&self.description);
            reporter.enter(now, links, guard.own_pass());
        }
        let chosen = articles.and_then(|articles| articles.directory).or(self.own_choice);
        let current = self.reporter.as_ref().map(|reporter| reporter.directory);
        if chosen == current {
            return;
        }
        debug!(from = ?current, to = ?chosen, "changed the directory");
        self.stop(now, links);
        if let Some(directory) = chosen {
            let description = self.description.clone();
            let rng = Rng::from_rng(&mut self.rng);
            let reporter = Reporter::new(now, &self.config, directory, description, rng);
            self.reporter = Some(Box::new(reporter));
        }
    }

    pub fn stop(&mut self, now: Instant, links: &mut Links) {
        if let Some(reporter) = self.reporter.take() {
            reporter.tell(now, links, FromMember::Leave);
        }
    }

    pub fn report_links(&mut self, now: Instant, state: &MemberState, overlay: &Overlay) {
        if let Some(reporter) = &mut self.reporter {
            reporter.observe(now, &state.neighbours, &state.relayed, overlay.holes());
        }
    }

    /// Passes on the proofs, and the member's own alerts, that the directory has not been sent.
    pub fn report_findings(&self, now: Instant, links: &mut Links, parts: &mut Parts) {
        let Some(reporter) = &self.reporter else { return };
        if !reporter.is_listed() {
            return;
        }
        let is_private = parts.sender.private_id.is_some();
        for notice in parts.guard.take_unreported() {
            let message = match notice {
                Notice::Proof { evidence }
                    if (is_private && evidence.has_payloads())
                        || Vec::new().put(&evidence).len() > MAX_EVIDENCE_BYTES =>
                {
                    let note = String::from("proved to cheat; the proof stays with the members");
                    FromMember::Alert { accused: evidence.origin().peer, violation: None, note }
                }
                Notice::Proof { evidence } => FromMember::Proof { evidence },
                Notice::Alert { accusation } => {
                    let Accusation { accused, violation, note, .. } = accusation.content;
                    FromMember::Alert { accused, violation, note }
                }
                _ => continue,
            };
            reporter.tell(now, links, message);
        }
    }

    /// `silent_neighbour` is the neighbour at the other end, if it stopped answering.
    pub fn on_link_closed(
        &mut self,
        now: Instant,
        links: &mut Links,
        link: LinkId,
        silent_neighbour: Option<PeerId>,
    ) {
        let Some(reporter) = &mut self.reporter else { return };
        if reporter.link() == Some(link) {
            reporter.on_failure(now, DirectoryError::NoAnswer);
        }
        if let Some(peer) = silent_neighbour {
            reporter.tell(now, links, FromMember::Check { peer });
        }
    }

    pub fn on_unreachable(&mut self, now: Instant, links: &Links, addr: SocketAddr) {
        if let Some(reporter) = &mut self.reporter
            && reporter.directory.addr == addr
            && reporter.link().is_some_and(|link| links.peer(link).is_none())
        {
            reporter.on_failure(now, DirectoryError::NoAnswer);
        }
    }

    pub fn has_news(&self) -> bool {
        self.reporter.as_ref().is_some_and(|reporter| !reporter.news.is_empty())
    }

    pub fn poll_news(&mut self) -> Option<News> {
        self.reporter.as_mut()?.news.pop_front()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.reporter.as_ref().map(|reporter| reporter.deadline())
    }

    pub fn handle_timeout(&mut self, now: Instant, links: &mut Links, guard: &Guard) {
        if let Some(reporter) = &mut self.reporter {
            reporter.handle_timeout(now, links, guard.own_pass());
        }
    }
}
