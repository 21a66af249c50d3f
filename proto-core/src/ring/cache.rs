//! The multilevel cache: a few far ids, more of the near ones, and all of the nearest.
//!
//! Each level covers a tenth of the distance of the one before, and holds at most 20 ids. An entry
//! is on the level that its distance from the nearest of our own ids gives it. The last level is
//! wherever all that is deeper would still fit in one, so a new one opens whenever that fills.

use alloc::{collections::BTreeMap, vec::Vec};
use core::ops::Bound::{Excluded, Unbounded};

use rand::{
    RngExt,
    seq::{IteratorRandom, SliceRandom},
};

use super::id::HALF;
use crate::{base::random::Rng, wire::ring::Id};

const K: usize = 20;
const NARROWING: f64 = K as f64 / 2.0;
/// This many on each side of an own id are its direct neighbours, and are never displaced.
pub const DIRECT: usize = 4;
/// How many instances of one foreign name a level takes, lest a large group fill it.
const PER_NAME: usize = 3;

/// The own id that an entry is nearest to, and its level there. All own ids share the first level.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Shelf(Option<Id>, u8);

pub struct Cache<T> {
    own: Vec<Id>,
    entries: BTreeMap<Id, (Shelf, T)>,
}

fn level(mut distance: f64) -> u8 {
    let mut level = 0;
    while distance <= HALF / NARROWING && level < u8::MAX {
        (distance, level) = (distance * NARROWING, level + 1);
    }
    level
}

impl<T> Cache<T> {
    pub fn new() -> Self {
        Self { own: Vec::new(), entries: BTreeMap::new() }
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, id: Id) -> Option<&T> {
        self.entries.get(&id).map(|(_, value)| value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &T)> {
        self.entries.iter().map(|(&id, (_, value))| (id, value))
    }

    pub fn retain(&mut self, mut keep: impl FnMut(Id, &T) -> bool) {
        self.entries.retain(|&id, (_, value)| keep(id, value));
    }

    pub fn set_own(&mut self, own: Vec<Id>, rng: &mut Rng) {
        self.own = own;
        let mut entries: Vec<_> = core::mem::take(&mut self.entries).into_iter().collect();
        entries.sort_by_key(|&(id, _)| self.own.iter().map(|own| own.distance(id)).min());
        entries.into_iter().for_each(|(id, (_, value))| _ = self.insert(id, value, |_| 0, rng));
    }

    fn shelf(&self, id: Id) -> Shelf {
        let home = self.own.iter().copied().min_by_key(|own| own.distance(id));
        let level = home.map_or(0, |home| level(home.distance(id).approx()));
        Shelf(home.filter(|_| level > 0), level)
    }

    /// The entries going up from `id`, and those going down, each once round the circle.
    pub fn sides(&self, id: Id) -> (impl Iterator<Item = Id>, impl Iterator<Item = Id>) {
        let round = || {
            self.entries
                .range((Excluded(id), Unbounded))
                .chain(self.entries.range(..id))
                .map(|it| *it.0)
        };
        (round(), round().rev())
    }

    /// Every entry, from the nearest to `target`.
    pub fn nearest(&self, target: Id) -> impl Iterator<Item = (Id, &T)> {
        let (up, down) = self.sides(target);
        let (mut up, mut down) = (up.peekable(), down.peekable());
        let merged = core::iter::from_fn(move || {
            let is_up = target.until(*up.peek()?) <= down.peek()?.until(target);
            if is_up { up.next() } else { down.next() }
        });
        let exact = self.entries.contains_key(&target).then_some(target);
        exact
            .into_iter()
            .chain(merged)
            .take(self.count())
            .filter_map(|id| Some((id, self.get(id)?)))
    }

    /// Whether `id` is, or would be, one of the direct neighbours of `own`.
    pub fn is_direct(&self, own: Id, id: Id) -> bool {
        let (mut up, mut down) = self.sides(own);
        up.nth(DIRECT - 1).is_none_or(|last| own.until(id) <= own.until(last))
            || down.nth(DIRECT - 1).is_none_or(|last| id.until(own) <= last.until(own))
    }

    /// The level around `own` that is known in full.
    fn last_level(&self, own: Id) -> u8 {
        self.nearest(own)
            .nth(K)
            .map_or(0, |(id, _)| level(own.distance(id).approx()).saturating_add(1))
    }

    /// Whether `id` is on the last level of `own`, or is its direct neighbour.
    pub fn is_close(&self, own: Id, id: Id) -> bool {
        self.is_direct(own, id) || level(own.distance(id).approx()) >= self.last_level(own)
    }

    /// The entries that `id` would have to displace one of, if there is no room for it.
    fn rivals(&self, id: Id) -> Option<Vec<Id>> {
        let shelf = self.shelf(id);
        let mut rivals: Vec<_> =
            self.entries.iter().filter(|(_, it)| it.0 == shelf).map(|it| *it.0).collect();
        let is_kin = |other: &Id| other.name() == id.name();
        if !self.own.iter().any(is_kin) && rivals.iter().filter(|it| is_kin(it)).count() >= PER_NAME
        {
            rivals.retain(is_kin);
            return Some(rivals);
        }
        (rivals.len() >= K).then_some(rivals)
    }

    fn is_spared(&self, id: Id) -> bool {
        self.own.iter().any(|&own| self.is_direct(own, id))
    }

    /// Whether `id` is new, and would be taken without displacing one as good.
    pub fn wants(&self, id: Id) -> bool {
        self.get(id).is_none()
            && !self.own.contains(&id)
            && (self.is_spared(id) || self.rivals(id).is_none())
    }

    /// Adds or replaces an entry. On a full level, the costlier of two chosen at random makes way. Were
    /// it the costliest of all, every cache would end up with the same few.
    pub fn insert(&mut self, id: Id, value: T, cost: impl Fn(&T) -> u64, rng: &mut Rng) -> bool {
        let rivals = if self.entries.contains_key(&id) { None } else { self.rivals(id) };
        self.entries.insert(id, (self.shelf(id), value));
        if let Some(rivals) = rivals {
            let mut pair = rivals.into_iter().filter(|&it| !self.is_spared(it)).sample(rng, 2);
            pair.shuffle(rng);
            let loser = pair.into_iter().max_by_key(|&it| self.get(it).map(&cost));
            loser
                .or(Some(id).filter(|&it| !self.is_spared(it)))
                .and_then(|it| self.entries.remove(&it));
        }
        self.entries.contains_key(&id)
    }

    /// One of the two usable entries nearest to `target`, each the likelier the further the other is.
    pub fn next_hop(
        &self,
        target: Id,
        is_usable: impl Fn(Id, &T) -> bool,
        rng: &mut Rng,
    ) -> Option<(Id, &T)> {
        let mut usable = self.nearest(target).filter(|&(id, value)| is_usable(id, value));
        let (first, second) = (usable.next()?, usable.next());
        let weight = |(id, _): (Id, &T)| id.distance(target).approx();
        let second = second.filter(|&second| {
            rng.random::<f64>() * (weight(first) + weight(second)) < weight(first)
        });
        second.or(Some(first))
    }

    /// The middles of the gaps that are wider than their levels allow, the worst first.
    pub fn gaps(&self, own: Id) -> Vec<Id> {
        let (last, (up, down)) = (self.last_level(own), self.sides(own));
        let up: Vec<_> = up.map(|id| own.until(id).approx()).collect();
        let down: Vec<_> = down.map(|id| id.until(own).approx()).collect();
        let mut gaps = Vec::new();
        for (sign, offsets) in [(1.0, up), (-1.0, down)] {
            for pair in offsets.windows(2).filter(|pair| pair[0] + pair[1] <= 2.0 * HALF) {
                let (middle, width) = ((pair[0] + pair[1]) / 2.0, pair[1] - pair[0]);
                let allowed = (0..=level(middle)).fold(2.0 * HALF, |width, _| width / NARROWING);
                gaps.extend(
                    (level(middle) < last && width > allowed)
                        .then_some((width / allowed, sign * middle)),
                );
            }
        }
        gaps.sort_by(|a, b| b.0.total_cmp(&a.0));
        gaps.into_iter().map(|(_, offset)| own.shifted(offset)).collect()
    }
}

#[cfg(test)]
mod tests {

    use rand::SeedableRng;

    use super::*;

    fn ring(count: usize, rng: &mut Rng) -> Vec<Id> {
        let mut ids: Vec<_> = (0..count).map(|_| Id(rng.random())).collect();
        ids.sort_unstable();
        ids
    }

    /// The cache of one of `ids`, after it has heard of some at random at every scale.
    fn cache_of(own: Id, ids: &[Id], rng: &mut Rng) -> Cache<()> {
        let (mut cache, at) = (Cache::new(), ids.binary_search(&own).unwrap());
        cache.set_own([own].into(), rng);
        let scales = core::iter::successors(Some(ids.len() / 2), |reach| {
            Some(reach / 10).filter(|&it| it > 0)
        });
        let mut steps: Vec<usize> = (1..=K / 2).collect();
        scales.for_each(|reach| steps.extend((0..K).map(|_| rng.random_range(1..=reach))));
        for (number, step) in steps.into_iter().enumerate() {
            let others = [at + step, at + ids.len() - step].map(|it| ids[it % ids.len()]);
            let heard = if number < K / 2 { &others[..] } else { &others[number % 2..][..1] };
            heard.iter().for_each(|&id| _ = cache.insert(id, (), |_| 0, rng));
        }
        cache
    }

    #[test]
    fn a_million_ids_are_six_hops_apart_at_most() {
        let rng = &mut Rng::seed_from_u64(1);
        let (ids, routes) = (ring(1_000_000, rng), 500);
        let (mut hops, mut largest) = (0, 0);
        for _ in 0..routes {
            let [mut at, target] = [(); 2].map(|()| ids[rng.random_range(0..ids.len())]);
            while at != target {
                let cache = cache_of(at, &ids, rng);
                let is_nearer = |id: Id, (): &()| id.distance(target) < at.distance(target);
                (at, hops, largest) = (
                    cache.next_hop(target, is_nearer, rng).unwrap().0,
                    hops + 1,
                    cache.count().max(largest),
                );
            }
        }
        std::println!(
            "{:.2} mean hops, with at most {largest} entries",
            f64::from(hops) / f64::from(routes)
        );
        assert!(hops <= 6 * routes && largest <= 125);
    }

    #[test]
    fn each_own_id_keeps_its_neighbours_whatever_else_is_heard() {
        let rng = &mut Rng::seed_from_u64(2);
        let mut ids = ring(3000, rng);
        let group = ids[101].name();
        ids.extend((0..1000).map(|_| Id::join(group, rng.random())));
        ids.sort_unstable();
        let (mut cache, places) = (Cache::new(), [100, 600, 2500]);
        cache.set_own(places.map(|at| ids[at]).into(), rng);
        for at in (0..ids.len()).map(|n| n * 1237 % ids.len()).filter(|at| !places.contains(at)) {
            cache.insert(ids[at], (), |_| 0, rng);
        }
        for at in places {
            assert!(
                (1..=DIRECT)
                    .all(|step| cache.get(ids[at + step]).and(cache.get(ids[at - step])).is_some())
            );
        }
        assert!(cache.count() < 250, "{}", cache.count());
    }

    #[test]
    fn a_full_level_keeps_the_cheaper_entries_and_yet_not_only_the_cheapest() {
        let (mut cache, rng) = (Cache::new(), &mut Rng::seed_from_u64(4));
        let mut costly = 0;
        for number in 0..2000u64 {
            cache.insert(Id(rng.random()), number % 2, |&cost| cost, rng);
            costly += cache.iter().filter(|(_, cost)| **cost == 1).count();
        }
        assert!((20..40).contains(&(100 * costly / (2000 * K))), "{costly}");
    }

    #[test]
    fn a_probe_into_the_widest_gap_aims_at_its_middle() {
        let (rng, own) = (&mut Rng::seed_from_u64(3), Id([0; 32]));
        let mut cache = Cache::new();
        cache.set_own([own].into(), rng);
        let tenths = [-9.5, -8.0, -7.0, -6.0, -5.0, -4.0, -3.0, -2.0, -1.1, 1.1, 2.0, 8.0, 9.0];
        let near = (1..=10).flat_map(|n| [n, -n]).map(|n| f64::from(n) / 11.0);
        tenths
            .into_iter()
            .chain(near)
            .for_each(|it| _ = cache.insert(own.shifted(it * HALF / 10.0), (), |_| 0, rng));
        let [gap] = cache.gaps(own)[..] else { panic!("not one gap") };
        assert!((own.until(gap).approx() / HALF - 0.5).abs() < 1e-9);
    }

    proptest::proptest! {
        #![proptest_config(crate::base::random::seeded())]

        /// Each id is at some power of two from our own, so that every level is tried.
        #[test]
        fn the_cache_stays_small_sorted_and_keeps_the_nearest_in_any_order_of_hearing(
            offsets in proptest::collection::vec((-1.0..1.0, 0..24), 0..300),
            target: [u8; 32],
        ) {
            let (own, rng, mut cache) = (Id([0x80; 32]), &mut Rng::seed_from_u64(5), Cache::new());
            cache.set_own([own].into(), rng);
            let ids = offsets.into_iter().map(|(share, halvings): (f64, i32)| own.shifted(share * HALF / 2f64.powi(halvings)));
            let mut ids: Vec<_> = ids.filter(|&id| id != own).collect();
            ids.iter().for_each(|&id| _ = cache.insert(id, (), |_| 0, rng));

            ids.sort_by_key(|&id| own.until(id));
            let mut nearest = ids.iter().take(DIRECT).chain(ids.iter().rev().take(DIRECT));
            proptest::prop_assert!(nearest.all(|&id| cache.get(id).is_some()));
            let on_level = |n| cache.iter().filter(|&(id, _)| level(own.distance(id).approx()) == n).count();
            proptest::prop_assert!((0..16).all(|n| on_level(n) <= K + 2 * DIRECT));
            let distances: Vec<_> = cache.nearest(Id(target)).map(|(id, _)| id.distance(Id(target))).collect();
            proptest::prop_assert!(distances.is_sorted() && distances.len() == cache.count());
        }
    }
}
