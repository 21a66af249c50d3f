//! Pairing members that have holes, however far apart they are.
//!
//! A vacancy climbs to the root, which keeps one and matches it with the next. That takes a few
//! hops, where asking the whole channel would take a message on every link. Each method returns a
//! partner if the match turns out to be for this member.

use alloc::vec::Vec;

use tracing::debug;

use crate::{
    base::{contact::Contact, identity::PeerId},
    channel::overlay::{
        action::{Actions, Target},
        root_route::{MAX_DISTANCE, RootRoute},
    },
    link::Remote,
    wire::{
        overlay::{OverlayMessage, Vacancy},
        packet::LinkId,
    },
};

/// Another member that has holes.
#[derive(Clone, Copy)]
pub struct Partner {
    pub contact: Contact,
    pub holes: u8,
}

#[derive(Default)]
pub struct Vacancies {
    /// At the root: the vacancy that waits for another.
    waiting: Option<Vacancy>,
}

/// Whose vacancy it is, or `None` for our own.
fn owner(vacancy: &Vacancy) -> Option<PeerId> {
    vacancy.member.map(|member| member.peer)
}

impl Vacancies {
    /// Makes our own holes known.
    pub fn post(
        &mut self,
        holes: usize,
        route: &RootRoute,
        actions: &mut Actions,
    ) -> Option<Partner> {
        debug!(holes, root_distance = route.distance, "posting a vacancy to the root");
        self.climb(Vacancy { member: None, holes: holes as u8, path: Vec::new() }, route, actions)
    }

    /// Takes a vacancy from a neighbour that is further from the root.
    pub fn on_vacancy(
        &mut self,
        from: Remote,
        mut vacancy: Vacancy,
        route: &RootRoute,
        actions: &mut Actions,
    ) -> Option<Partner> {
        vacancy.member.get_or_insert(from.contact);
        vacancy.path.push(from.link);
        if vacancy.path.len() > MAX_DISTANCE.into() {
            debug!(from = ?from.peer(), "dropped a vacancy: its path is too long");
            return None;
        }
        self.climb(vacancy, route, actions)
    }

    /// Passes a vacancy on toward the root. The root keeps it, or matches it with the one it kept.
    fn climb(
        &mut self,
        vacancy: Vacancy,
        route: &RootRoute,
        actions: &mut Actions,
    ) -> Option<Partner> {
        if let Some(next_hop) = route.next_hop {
            actions.tell(next_hop, OverlayMessage::Vacancy { vacancy });
            return None;
        }
        match self.waiting.take() {
            Some(earlier) if owner(&earlier) != owner(&vacancy) => {
                Self::match_up(earlier, vacancy, actions)
            }
            _ => {
                self.waiting = Some(vacancy);
                None
            }
        }
    }

    /// Sends each vacancy back along the path of the other. Both members are told, since the path of
    /// the one that waited may have broken.
    fn match_up(
        mut earlier: Vacancy,
        mut later: Vacancy,
        actions: &mut Actions,
    ) -> Option<Partner> {
        debug!(earlier = ?owner(&earlier), later = ?owner(&later), "matched two vacancies");
        core::mem::swap(&mut earlier.path, &mut later.path);
        let mut own_partner = None;
        for vacancy in [later, earlier] {
            // Our own vacancy names no contact, so the other member could not call us.
            if vacancy.member.is_none() {
                continue;
            }
            if let Some(partner) = Self::descend(vacancy, |_| true, actions) {
                own_partner = Some(partner);
            }
        }
        own_partner
    }

    /// Passes a match on toward the member that it is for.
    pub fn descend(
        mut vacancy: Vacancy,
        is_neighbour: impl Fn(LinkId) -> bool,
        actions: &mut Actions,
    ) -> Option<Partner> {
        let Some(link) = vacancy.path.pop() else {
            return Some(Partner { contact: vacancy.member?, holes: vacancy.holes });
        };
        if is_neighbour(link) {
            actions.send(Target::Link(link), OverlayMessage::Match { vacancy });
        } else {
            debug!(?link, "dropped a match: its path has broken");
        }
        None
    }
}
