//! Greeting members that may be on another island, and joining the islands if they are.

use alloc::vec::Vec;
use core::{net::SocketAddr, time::Duration};

use rand::{RngExt, seq::IteratorRandom};
use tracing::debug;

use crate::{
    base::{
        contact::Contact,
        identity::PeerId,
        time::Instant,
        token_bucket::{Rate, TokenBucket},
    },
    channel::overlay::{
        action::{Action, Target},
        join::bootstrap::Bootstrap,
        view::View,
    },
    link::Remote,
    wire::overlay::{EdgeMessage, Rank},
};

/// A directory must not be able to make its members flood a third party.
const REFERRAL_RATE: Rate = Rate { burst: 4, interval: Duration::from_secs(2) };
/// How many of the members that the ring lists are greeted.
const LISTED_GREETED: usize = 3;
/// One upkeep in so many also looks for the neighbours that were lost long ago.
const LONG_LOST_ODDS: u32 = 4;
/// A member greets one of its sample in at least one upkeep in so many.
const SAMPLE_ODDS: u32 = 8;
const SAMPLE_ODDS_IN_ECLIPSE: u32 = 2;

/// What the answer of a member that is no neighbour says about islands.
#[derive(Clone, Copy)]
pub struct Meeting {
    member: Remote,
    root: Rank,
    /// Whether the directory sent us to the member, and the member's root is indeed not ours.
    pub is_referred_island: bool,
    /// Whether the member is a lost neighbour with which to mend a partition that has just healed.
    mends_partition: bool,
}

#[derive(Default)]
pub struct IslandMerge {
    /// The member of another island that the directory has told us to call.
    referred: Option<PeerId>,
    /// How often the directory may do that.
    referrals: TokenBucket,
}

impl IslandMerge {
    /// Greets a member that the directory takes to be on another island.
    pub fn on_referral(&mut self, now: Instant, contact: Contact, view: &mut View) {
        let peer = contact.peer;
        if !view.edges.is_stranger(now, peer) {
            debug!(?peer, "dropped the directory's referral: not a stranger");
        } else if self.referrals.take(now, REFERRAL_RATE) {
            self.referred = Some(peer);
            view.greet(Target::Contact(contact));
        } else {
            debug!(?peer, "dropped the directory's referral: too many");
        }
    }

    /// Notes that a stranger, whom we greeted, is a member under `root`.
    pub fn meet(&mut self, now: Instant, member: Remote, root: Rank, view: &mut View) -> Meeting {
        let was_missing = view.edges.lost.stop_looking_for(member.peer());
        // After a partition, one meeting would leave the halves joined by two edges only. So half of
        // the lost neighbours that are met again soon after the merge are bridged to as well.
        let mends_partition = was_missing && view.root_route.is_new(now) && view.rng.random();
        let is_referred = self.referred == Some(member.peer());
        if is_referred {
            self.referred = None;
        }
        let is_referred_island = is_referred && root != view.root_route.root;
        Meeting { member, root, is_referred_island, mends_partition }
    }
}

impl Meeting {
    /// Bridges to the member if it is apart from us. Otherwise a member that has enough neighbours
    /// checks them against this stranger.
    pub fn bridge_or_compare(self, now: Instant, view: &mut View) {
        if !view.edges.rules.seeks_islands {
            // Whether the member is apart from us is left to the directory.
            return;
        }
        if self.mends_partition || view.root_route.is_apart_from(now, self.root) {
            bridge(now, self.member, view);
        } else if !view.wants_more() {
            view.edges.actions.push(Action::Compare(self.member));
        }
    }
}

/// Pins an edge near `through`. Two of our neighbours are shed if that makes too many.
pub fn bridge(now: Instant, through: Remote, view: &mut View) {
    debug!(peer = ?through.peer(), "met a member that is apart from us");
    view.edges.ask_for_extra_edge(now, through, EdgeMessage::Search);
}

/// Has the root greet a few of the `strangers` that the ring lists. Each island's root and its
/// neighbours are listed, so a listed stranger is likely to be apart from us.
pub fn greet_listed(strangers: Vec<Contact>, view: &mut View) {
    if !view.root_route.is_root() || !view.edges.rules.seeks_islands {
        return;
    }
    view.allow_forcing();
    for contact in strangers.into_iter().sample(&mut view.rng, LISTED_GREETED) {
        view.greet(Target::Contact(contact));
    }
}

/// Notes a member that was heard of outside the overlay, and greets it if it may be apart from us.
pub fn on_member_sighted(now: Instant, contact: Contact, view: &mut View) {
    let is_new = view.sample.refresh(contact);
    // One meeting is enough to join two islands, so the meeting is left to the root.
    if is_new && view.root_route.is_root() && view.edges.is_stranger(now, contact.peer) {
        view.allow_forcing();
        view.greet(Target::Contact(contact));
    }
}

/// The search of one upkeep, which may greet a portal, a lost neighbour and a member of the sample.
pub fn search(now: Instant, bootstrap: &Bootstrap, view: &mut View) {
    if !view.edges.rules.seeks_islands {
        return;
    }
    // There are about three times as many members at each step from the root, so a portal
    // gets a few visits from each island, whatever its size.
    let odds = 3u32.saturating_pow(view.root_route.distance.into());
    if let Some(addr) = choose_portal(odds, bootstrap, view) {
        view.greet(Target::Address(addr));
    }
    let includes_long_lost = view.rng.random_ratio(1, LONG_LOST_ODDS);
    if let Some(lost) = view.edges.lost.choose(now, includes_long_lost, &mut view.rng) {
        view.greet(view.whoever_is_at(lost));
    }
    if let Some(stranger) = choose_from_sample(now, odds, view) {
        view.greet(Target::Contact(stranger));
    }
}

/// One time in `odds`, a portal that is not our neighbour.
fn choose_portal(odds: u32, bootstrap: &Bootstrap, view: &mut View) -> Option<SocketAddr> {
    let addr = bootstrap.choose(&mut view.rng)?;
    let is_our_turn = view.rng.random_ratio(1, odds);
    if !is_our_turn || view.edges.slots.remotes().any(|remote| remote.addr == Some(addr)) {
        return None;
    }
    Some(addr)
}

/// At least one time in `odds`, a stranger from the sample.
fn choose_from_sample(now: Instant, odds: u32, view: &mut View) -> Option<Contact> {
    let edges = &view.edges;
    let strangers = view.sample.iter().filter(|contact| edges.is_stranger(now, contact.peer));
    let stranger = strangers.choose(&mut view.rng)?;
    let is_eclipsed = edges.eclipse.is_suspected(now, edges.rules.degree);
    let longest_odds = if is_eclipsed { SAMPLE_ODDS_IN_ECLIPSE } else { SAMPLE_ODDS };
    let is_our_turn = view.rng.random_ratio(1, odds.min(longest_odds));
    is_our_turn.then_some(stranger)
}
