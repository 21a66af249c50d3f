//! Certificates that this node keeps for nodes that carry no traffic, being among the nearest to them.

use super::{router::Router, store::Store};
use crate::wire::ring::{Certificate, Id};

impl Store<Certificate> {
    /// Those that are not withdrawn, from `first` to the end of its name.
    pub fn from(&self, first: Id) -> impl Iterator<Item = &Certificate> {
        self.between(first, Id::join(first.name(), [0xff; 16])).filter(|it| it.contact().is_some())
    }

    /// A guest with the name of `target`: the first from there round, with suspects last.
    pub fn holder(
        &self,
        router: &Router,
        target: Id,
        is_usable: impl Fn(&Certificate) -> bool,
    ) -> Option<&Certificate> {
        let round = self.from(target).chain(self.from(Id::join(target.name(), [0; 16])));
        round.filter(|it| is_usable(it)).take(16).min_by_key(|it| router.is_suspect(it.claim.peer))
    }
}
