//! Pairing members that have holes, however far apart they are.
//!
//! A vacancy climbs to the root, which keeps one and matches it with the next. That takes a few
//! hops, where asking the whole channel would take a message on every link.

use alloc::vec::Vec;

use crate::{
    base::contact::Contact,
    channel::overlay::{
        action::{Actions, Target},
        root_route::{Bearing, MAX_DISTANCE},
    },
    link::Remote,
    wire::{
        overlay::{OverlayMessage, Vacancy},
        packet::LinkId,
    },
};

/// Another member, and how many holes it has.
pub type Partner = (Contact, u8);

#[derive(Default)]
pub struct Vacancies {
    waiting: Option<Vacancy>,
}

impl Vacancies {
    /// Makes our own holes known.
    pub fn post(
        &mut self,
        holes: usize,
        bearing: &Bearing,
        actions: &mut Actions,
    ) -> Option<Partner> {
        self.climb(Vacancy { member: None, holes: holes as u8, path: Vec::new() }, bearing, actions)
    }

    pub fn on_vacancy(
        &mut self,
        from: Remote,
        mut vacancy: Vacancy,
        bearing: &Bearing,
        actions: &mut Actions,
    ) -> Option<Partner> {
        vacancy.member.get_or_insert(from.contact);
        vacancy.path.push(from.link);
        (vacancy.path.len() <= MAX_DISTANCE.into())
            .then(|| self.climb(vacancy, bearing, actions))?
    }

    fn climb(
        &mut self,
        vacancy: Vacancy,
        bearing: &Bearing,
        actions: &mut Actions,
    ) -> Option<Partner> {
        if let Some(toward) = bearing.toward {
            actions.tell(toward, OverlayMessage::Vacancy { vacancy });
            return None;
        }
        let peer = |vacancy: &Vacancy| vacancy.member.map(|member| member.peer);
        let Some(other) = self.waiting.take().filter(|other| peer(other) != peer(&vacancy)) else {
            self.waiting = Some(vacancy);
            return None;
        };
        // Both are told, since the path of the one that waited may have broken.
        let for_other = Vacancy { path: other.path.clone(), ..vacancy };
        let for_new = Vacancy { path: vacancy.path, ..other };
        let answers = [for_other, for_new].into_iter().filter(|it| it.member.is_some());
        answers.filter_map(|answer| Self::descend(answer, |_| true, actions)).last()
    }

    /// Passes a match on toward its member, or returns it if that is us.
    pub fn descend(
        mut vacancy: Vacancy,
        is_neighbour: impl Fn(LinkId) -> bool,
        actions: &mut Actions,
    ) -> Option<Partner> {
        let Some(link) = vacancy.path.pop() else { return Some((vacancy.member?, vacancy.holes)) };
        if is_neighbour(link) {
            actions.send(Target::Link(link), OverlayMessage::Match { vacancy });
        }
        None
    }
}
