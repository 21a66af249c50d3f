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

const LEVEL_SIZE: usize = 20;
/// How many times narrower each level is than the one before.
const NARROWING: f64 = LEVEL_SIZE as f64 / 2.0;
/// This many on each side of an own id are its direct neighbours, and are never displaced.
pub const DIRECT_NEIGHBOURS: usize = 4;
/// How many instances of one foreign name a level takes, lest a large group fill it.
const MAX_PER_NAME: usize = 3;

/// One level around one of our ids. The entries in a bucket compete for its room.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Bucket {
    /// The own id that the entries are nearest to. `None` on the first level, which all own ids share.
    around: Option<Id>,
    level: u8,
}

struct Entry<T> {
    bucket: Bucket,
    value: T,
}

/// A stretch of the circle with no entry.
struct Gap {
    /// How far its middle is up from the own id, or down if negative.
    offset: f64,
    /// How many times wider it is than its level allows.
    excess: f64,
}

pub struct Cache<T> {
    own: Vec<Id>,
    entries: BTreeMap<Id, Entry<T>>,
}

/// The level of an id at this distance. Level 0 is the widest.
fn level(mut distance: f64) -> u8 {
    let mut level = 0;
    while distance <= HALF / NARROWING && level < u8::MAX {
        distance *= NARROWING;
        level += 1;
    }
    level
}

/// How far apart two entries on a level may be.
fn widest_allowed_gap(level: u8) -> f64 {
    let mut width = 2.0 * HALF;
    for _ in 0..=level {
        width /= NARROWING;
    }
    width
}

impl<T> Cache<T> {
    pub fn new() -> Self {
        Self { own: Vec::new(), entries: BTreeMap::new() }
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn get(&self, id: Id) -> Option<&T> {
        self.entries.get(&id).map(|entry| &entry.value)
    }

    pub fn iter(&self) -> impl Iterator<Item = (Id, &T)> {
        self.entries.iter().map(|(&id, entry)| (id, &entry.value))
    }

    pub fn retain(&mut self, mut keep: impl FnMut(Id, &T) -> bool) {
        self.entries.retain(|&id, entry| keep(id, &entry.value));
    }

    /// Sets our own ids, and sorts the entries into their levels again, from the nearest.
    pub fn set_own(&mut self, own: Vec<Id>, rng: &mut Rng) {
        self.own = own;
        let mut entries: Vec<_> = core::mem::take(&mut self.entries).into_iter().collect();
        entries.sort_by_key(|&(id, _)| self.own.iter().map(|own| own.distance(id)).min());
        for (id, entry) in entries {
            self.insert(id, entry.value, |_| 0, rng);
        }
    }

    fn bucket(&self, id: Id) -> Bucket {
        let nearest_own = self.own.iter().copied().min_by_key(|own| own.distance(id));
        let level = nearest_own.map_or(0, |own| level(own.distance(id).approx()));
        Bucket { around: if level > 0 { nearest_own } else { None }, level }
    }

    /// The entries other than `id`, going up from it once round the circle.
    pub fn going_up(&self, id: Id) -> impl DoubleEndedIterator<Item = Id> {
        let above = self.entries.range((Excluded(id), Unbounded));
        let below = self.entries.range(..id);
        above.chain(below).map(|(&other, _)| other)
    }

    /// The entries other than `id`, going down from it once round the circle.
    pub fn going_down(&self, id: Id) -> impl Iterator<Item = Id> {
        self.going_up(id).rev()
    }

    /// Every entry, from the nearest to `target`.
    pub fn nearest(&self, target: Id) -> impl Iterator<Item = (Id, &T)> {
        let mut up = self.going_up(target).peekable();
        let mut down = self.going_down(target).peekable();
        let outward = core::iter::from_fn(move || {
            let is_up = target.distance_up(*up.peek()?) <= down.peek()?.distance_up(target);
            if is_up { up.next() } else { down.next() }
        });
        let exact = self.entries.contains_key(&target).then_some(target);
        // The two directions would go on past each other, and give the entries again.
        let ids = exact.into_iter().chain(outward).take(self.count());
        ids.filter_map(|id| Some((id, self.get(id)?)))
    }

    /// Whether `id` is, or would be, one of the direct neighbours of `own`.
    pub fn is_direct(&self, own: Id, id: Id) -> bool {
        let last_above = self.going_up(own).nth(DIRECT_NEIGHBOURS - 1);
        if last_above.is_none_or(|last| own.distance_up(id) <= own.distance_up(last)) {
            return true;
        }
        let last_below = self.going_down(own).nth(DIRECT_NEIGHBOURS - 1);
        last_below.is_none_or(|last| id.distance_up(own) <= last.distance_up(own))
    }

    /// The level around `own` that is known in full.
    fn last_level(&self, own: Id) -> u8 {
        match self.nearest(own).nth(LEVEL_SIZE) {
            Some((first_beyond, _)) => level(own.distance(first_beyond).approx()).saturating_add(1),
            None => 0,
        }
    }

    /// Whether `id` is on the last level of `own`, or is its direct neighbour.
    pub fn is_close(&self, own: Id, id: Id) -> bool {
        self.is_direct(own, id) || level(own.distance(id).approx()) >= self.last_level(own)
    }

    /// The entries that `id` would have to displace one of. `None` if there is room for it.
    fn rivals(&self, id: Id) -> Option<Vec<Id>> {
        let bucket = self.bucket(id);
        let in_bucket = self.entries.iter().filter(|(_, entry)| entry.bucket == bucket);
        let mut rivals: Vec<_> = in_bucket.map(|(&other, _)| other).collect();
        let has_same_name = |other: &Id| other.name() == id.name();
        let is_foreign = !self.own.iter().any(has_same_name);
        if is_foreign && rivals.iter().copied().filter(has_same_name).count() >= MAX_PER_NAME {
            rivals.retain(has_same_name);
            return Some(rivals);
        }
        if rivals.len() < LEVEL_SIZE {
            return None;
        }
        Some(rivals)
    }

    /// Whether `id` is a direct neighbour of any id of ours, and so is never displaced.
    fn is_protected(&self, id: Id) -> bool {
        self.own.iter().any(|&own| self.is_direct(own, id))
    }

    /// Whether `id` is new, and would be taken without displacing one as good.
    pub fn wants(&self, id: Id) -> bool {
        self.get(id).is_none()
            && !self.own.contains(&id)
            && (self.is_protected(id) || self.rivals(id).is_none())
    }

    /// Adds or replaces an entry, and returns whether it stays. On a full level, the costlier of two
    /// chosen at random makes way. Were it the costliest of all, every cache would end up with the same
    /// few.
    pub fn insert(&mut self, id: Id, value: T, cost: impl Fn(&T) -> u64, rng: &mut Rng) -> bool {
        let rivals = if self.entries.contains_key(&id) { None } else { self.rivals(id) };
        self.entries.insert(id, Entry { bucket: self.bucket(id), value });
        let Some(rivals) = rivals else { return true };

        let unprotected = rivals.into_iter().filter(|&rival| !self.is_protected(rival));
        let mut pair = unprotected.sample(rng, 2);
        pair.shuffle(rng);
        if let Some(costlier) = pair.into_iter().max_by_key(|&rival| self.get(rival).map(&cost)) {
            self.entries.remove(&costlier);
        } else if !self.is_protected(id) {
            self.entries.remove(&id);
            return false;
        }
        true
    }

    /// One of the two usable entries nearest to `target`, each the likelier the further the other is.
    pub fn next_hop(
        &self,
        target: Id,
        is_usable: impl Fn(Id, &T) -> bool,
        rng: &mut Rng,
    ) -> Option<(Id, &T)> {
        let mut usable = self.nearest(target).filter(|&(id, value)| is_usable(id, value));
        let first = usable.next()?;
        let Some(second) = usable.next() else { return Some(first) };
        let distance = |(id, _): (Id, &T)| id.distance(target).approx();
        let draw = rng.random::<f64>() * (distance(first) + distance(second));
        Some(if draw < distance(first) { second } else { first })
    }

    /// The middles of the gaps that are wider than their levels allow, the worst first.
    pub fn gaps(&self, own: Id) -> Vec<Id> {
        let last_level = self.last_level(own);
        let up: Vec<_> = self.going_up(own).map(|id| own.distance_up(id).approx()).collect();
        let down: Vec<_> = self.going_down(own).map(|id| id.distance_up(own).approx()).collect();
        let mut gaps = Vec::new();
        for (sign, distances) in [(1.0, up), (-1.0, down)] {
            for (near, far) in distances.iter().zip(distances.iter().skip(1)) {
                let middle = (near + far) / 2.0;
                if middle > HALF {
                    // This gap is nearer the other way round.
                    continue;
                }
                let width = far - near;
                let allowed = widest_allowed_gap(level(middle));
                if level(middle) < last_level && width > allowed {
                    gaps.push(Gap { offset: sign * middle, excess: width / allowed });
                }
            }
        }
        gaps.sort_by(|a, b| b.excess.total_cmp(&a.excess));
        gaps.into_iter().map(|gap| own.shifted(gap.offset)).collect()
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
        let at = ids.binary_search(&own).unwrap();
        let mut cache = Cache::new();
        cache.set_own([own].into(), rng);
        let mut steps: Vec<usize> = (1..=LEVEL_SIZE / 2).collect();
        let mut reach = ids.len() / 2;
        while reach > 0 {
            steps.extend((0..LEVEL_SIZE).map(|_| rng.random_range(1..=reach)));
            reach /= 10;
        }
        for (number, step) in steps.into_iter().enumerate() {
            let others = [at + step, at + ids.len() - step].map(|index| ids[index % ids.len()]);
            let is_near = number < LEVEL_SIZE / 2;
            let heard = if is_near { &others[..] } else { &others[number % 2..][..1] };
            for &id in heard {
                cache.insert(id, (), |_| 0, rng);
            }
        }
        cache
    }

    #[test]
    fn a_million_ids_are_six_hops_apart_at_most() {
        let rng = &mut Rng::seed_from_u64(1);
        let ids = ring(1_000_000, rng);
        let routes = 500;
        let mut hops = 0;
        let mut largest = 0;
        for _ in 0..routes {
            let [mut at, target] = [(); 2].map(|()| ids[rng.random_range(0..ids.len())]);
            while at != target {
                let cache = cache_of(at, &ids, rng);
                let is_nearer = |id: Id, (): &()| id.distance(target) < at.distance(target);
                (at, _) = cache.next_hop(target, is_nearer, rng).unwrap();
                hops += 1;
                largest = cache.count().max(largest);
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
        let mut cache = Cache::new();
        let places = [100, 600, 2500];
        cache.set_own(places.map(|at| ids[at]).into(), rng);
        for at in (0..ids.len()).map(|n| n * 1237 % ids.len()).filter(|at| !places.contains(at)) {
            cache.insert(ids[at], (), |_| 0, rng);
        }
        for at in places {
            assert!(
                (1..=DIRECT_NEIGHBOURS)
                    .all(|step| cache.get(ids[at + step]).and(cache.get(ids[at - step])).is_some())
            );
        }
        assert!(cache.count() < 250, "{}", cache.count());
    }

    #[test]
    fn a_full_level_keeps_the_cheaper_entries_and_yet_not_only_the_cheapest() {
        let rng = &mut Rng::seed_from_u64(4);
        let mut cache = Cache::new();
        let mut costly = 0;
        for number in 0..2000u64 {
            cache.insert(Id(rng.random()), number % 2, |&cost| cost, rng);
            costly += cache.iter().filter(|(_, cost)| **cost == 1).count();
        }
        assert!((20..40).contains(&(100 * costly / (2000 * LEVEL_SIZE))), "{costly}");
    }

    #[test]
    fn a_probe_into_the_widest_gap_aims_at_its_middle() {
        let rng = &mut Rng::seed_from_u64(3);
        let own = Id([0; 32]);
        let mut cache = Cache::new();
        cache.set_own([own].into(), rng);
        let tenths = [-9.5, -8.0, -7.0, -6.0, -5.0, -4.0, -3.0, -2.0, -1.1, 1.1, 2.0, 8.0, 9.0];
        let near = (1..=10).flat_map(|n| [n, -n]).map(|n| f64::from(n) / 11.0);
        for offset in tenths.into_iter().chain(near) {
            cache.insert(own.shifted(offset * HALF / 10.0), (), |_| 0, rng);
        }
        let [gap] = cache.gaps(own)[..] else { panic!("not one gap") };
        assert!((own.distance_up(gap).approx() / HALF - 0.5).abs() < 1e-9);
    }

    proptest::proptest! {
        #![proptest_config(crate::base::random::seeded())]

        /// Each id is at some power of two from our own, so that every level is tried.
        #[test]
        fn the_cache_stays_small_sorted_and_keeps_the_nearest_in_any_order_of_hearing(
            offsets in proptest::collection::vec((-1.0..1.0, 0..24), 0..300),
            target: [u8; 32],
        ) {
            let own = Id([0x80; 32]);
            let rng = &mut Rng::seed_from_u64(5);
            let mut cache = Cache::new();
            cache.set_own([own].into(), rng);
            let ids = offsets.into_iter().map(|(share, halvings): (f64, i32)| own.shifted(share * HALF / 2f64.powi(halvings)));
            let mut ids: Vec<_> = ids.filter(|&id| id != own).collect();
            for &id in &ids {
                cache.insert(id, (), |_| 0, rng);
            }

            ids.sort_by_key(|&id| own.distance_up(id));
            let mut nearest = ids.iter().take(DIRECT_NEIGHBOURS).chain(ids.iter().rev().take(DIRECT_NEIGHBOURS));
            proptest::prop_assert!(nearest.all(|&id| cache.get(id).is_some()));
            let on_level = |n| cache.iter().filter(|&(id, _)| level(own.distance(id).approx()) == n).count();
            proptest::prop_assert!((0..16).all(|n| on_level(n) <= LEVEL_SIZE + 2 * DIRECT_NEIGHBOURS));
            let distances: Vec<_> = cache.nearest(Id(target)).map(|(id, _)| id.distance(Id(target))).collect();
            proptest::prop_assert!(distances.is_sorted() && distances.len() == cache.count());
        }
    }
}
