//! One member among scripted neighbours, some of which lie.

use alloc::{boxed::Box, vec, vec::Vec};
use core::time::Duration;

use bytes::Bytes;

use rand::SeedableRng;

use super::{
    interface::Broadcast,
    log::Log,
    neighbour::Role,
    offers::Help,
    outbox::{Outbox, SignedBundle},
};
use crate::{
    base::{
        identity::Identity,
        ids::{ChannelId, Epoch},
        keyed_map::HashKey,
        random::Rng,
        time::Instant,
    },
    link::{Lane, Remote},
    model::{
        channel_spec::ChannelSpec,
        config::Config,
        event::{Event, Gap},
    },
    wire::{
        abilities::Abilities,
        broadcast::{
            BroadcastMessage, Digest, Fingerprint, FlowRequest, Found, Position, Record, Search,
            Want,
        },
        bundle::{Content, Origin, SignedHeader},
        evidence::Evidence,
        violation::Violation,
    },
};

const EPOCH: Epoch = Epoch([1; 8]);

fn spec() -> ChannelSpec {
    ChannelSpec::new("test", "relay")
}

fn author() -> Identity {
    Identity::from_secret([9; 32])
}

fn origin() -> Origin {
    Origin { peer: author().peer_id(), epoch: EPOCH }
}

/// A bundle as it comes from a neighbour.
#[derive(Clone)]
struct TestBundle {
    header: SignedHeader,
    body: Bytes,
}

/// One bundle for each text, as the author signs them in `channel`.
fn signed_in(channel: ChannelId, texts: &[&'static str]) -> Vec<TestBundle> {
    let mut outbox = Outbox::default();
    let mut log = Log::default();
    let sign = |text: &&'static str| {
        outbox.push(Duration::ZERO, Bytes::from_static(text.as_bytes())).unwrap();
        let SignedBundle { header, body } =
            outbox.sign_bundle(Instant::ZERO, channel, origin(), &author(), &log).unwrap();
        log.push(Instant::ZERO, header.clone(), body.clone(), 0);
        TestBundle { header: header.signed, body }
    };
    texts.iter().map(sign).collect()
}

fn signed(texts: &[&'static str]) -> Vec<TestBundle> {
    signed_in(spec().id(), texts)
}

fn digest(next: u64, flow: FlowRequest) -> BroadcastMessage {
    let digest =
        Digest { origin: origin(), next, since: 0, chain: [0; 16], released: 0, latest: 0, flow };
    BroadcastMessage::Digests { digests: vec![digest].into(), complete: true }
}

struct Rig {
    now: Instant,
    broadcast: Broadcast,
}

impl Rig {
    /// A member with three neighbours, which has been told to start after `starts`.
    fn started_after(starts: Vec<Position>) -> Self {
        Self::briefed(Abilities::default(), vec![BroadcastMessage::Starts { starts, last: true }])
    }

    /// The same among neighbours of this release.
    fn among_equals() -> Self {
        Self::briefed(
            Abilities::OURS,
            vec![BroadcastMessage::Starts { starts: vec![], last: true }],
        )
    }

    fn briefed(abilities: Abilities, briefing: Vec<BroadcastMessage>) -> Self {
        let now = Instant::ZERO;
        let me = Identity::from_secret([1; 32]);
        let broadcast = Broadcast::new(
            now,
            &Config::default(),
            &spec(),
            &me,
            EPOCH,
            HashKey::derived_from(&Rng::from_seed([0; 32])),
        );
        let mut rig = Self { now, broadcast };
        for neighbour in 0..3 {
            rig.broadcast.attach(
                now,
                Remote { abilities, ..Remote::numbered(neighbour) },
                Role::Neighbour,
            );
        }
        for message in briefing {
            rig.hear(0, message).unwrap();
        }
        for neighbour in 0..3 {
            rig.hear(neighbour, BroadcastMessage::Ready).unwrap();
            rig.hear(
                neighbour,
                BroadcastMessage::Digests { digests: Default::default(), complete: true },
            )
            .unwrap();
            rig.sent(neighbour, Lane::Control);
        }
        rig
    }

    fn new() -> Self {
        Self::started_after(vec![])
    }

    fn hear(&mut self, neighbour: u32, message: BroadcastMessage) -> Result<(), Violation> {
        self.broadcast
            .handle(self.now, Remote::numbered(neighbour as u8), message, Bytes::new(), &|_| {
                u64::MAX
            })
            .map(drop)
    }

    fn bundle(
        &mut self,
        neighbour: u32,
        TestBundle { header, body }: &TestBundle,
    ) -> Result<(), Violation> {
        let message = BroadcastMessage::Bundle { hops: 1, header: header.clone() };
        self.broadcast
            .handle(self.now, Remote::numbered(neighbour as u8), message, body.clone(), &|_| {
                u64::MAX
            })
            .map(drop)
    }

    fn claim(&mut self, neighbour: u32, next: u64) {
        self.hear(neighbour, digest(next, FlowRequest::Same)).unwrap();
    }

    fn sent(&mut self, neighbour: u32, lane: Lane) -> Vec<BroadcastMessage> {
        core::iter::from_fn(|| self.broadcast.poll_message(self.now, neighbour as usize, lane))
            .map(|(message, _body)| message)
            .collect()
    }

    fn was_asked(&mut self, neighbour: u32) -> bool {
        self.was_told(neighbour, &[FlowRequest::Send, FlowRequest::Rewind])
    }

    fn was_told(&mut self, neighbour: u32, requests: &[FlowRequest]) -> bool {
        let asks =
            |digests: &[Digest]| digests.iter().any(|digest| requests.contains(&digest.flow));
        let sent = self.sent(neighbour, Lane::Control);
        sent.iter().any(
            |message| matches!(message, BroadcastMessage::Digests { digests, .. } if asks(digests)),
        )
    }

    fn run_for(&mut self, secs: u64) {
        let end = self.now + Duration::from_secs(secs);
        while let Some(at) = self.broadcast.deadline().filter(|&at| at <= end) {
            self.now = at;
            self.broadcast.handle_timeout(at, &|_| u64::MAX, |_| None);
        }
        self.now = end;
    }

    /// The numbers delivered, with a gap as a range.
    fn read(&mut self) -> Vec<(u64, u64)> {
        let numbers = |event| match event {
            Event::Message(message) => (message.seq, 0),
            Event::Gap(Gap { first, last, .. }) => (first, last),
            other => panic!("{other:?}"),
        };
        core::iter::from_fn(|| self.broadcast.poll_event(self.now)).map(numbers).collect()
    }
}

#[test]
fn a_bundle_that_its_origin_did_not_sign_is_neither_delivered_nor_relayed() {
    let real = signed(&["a"]).remove(0);
    let mut forgeries = vec![real.clone(); 4];
    forgeries[0].body = Bytes::from_static(b"\x01b");
    forgeries[1].header.signature[0] ^= 1;
    forgeries[2].header.header.first = 2;
    forgeries[3].header.header.content = Content::Whole { count: 2 };
    forgeries.extend(signed_in(ChannelSpec::new("test", "another").id(), &["a"]));
    let mut rig = Rig::new();
    for forgery in &forgeries {
        assert_eq!(rig.bundle(0, forgery), Err(Violation::Forgery));
    }
    assert_eq!(
        (rig.read(), rig.sent(1, Lane::Bulk), rig.broadcast.stats().origins),
        (vec![], vec![], 1)
    );

    rig.bundle(2, &real).unwrap();
    assert_eq!((rig.read(), rig.sent(1, Lane::Bulk).len()), (vec![(1, 0)], 1));
}

#[test]
fn a_second_history_is_not_grafted_onto_the_first() {
    let one = signed(&["a", "b"]);
    let other = signed(&["x", "y"]);
    let mut rig = Rig::new();
    for bundle in [&one[0], &other[1], &other[0]] {
        rig.bundle(0, bundle).unwrap();
    }
    let is_proof = |evidence: Box<Evidence>| {
        evidence.is_signed(spec().id()) && evidence.shows_guilt(spec().id(), None)
    };
    assert!(rig.broadcast.take_evidence().map(is_proof).eq([true; 2]));
    assert_eq!(rig.read(), [(1, 0)]);
}

#[test]
fn a_replayed_epoch_delivers_nothing_to_a_member_or_to_a_newcomer() {
    let bundles = signed(&["a", "b"]);
    let mut member = Rig::new();
    for bundle in &bundles {
        member.bundle(0, bundle).unwrap();
    }
    assert_eq!(member.read().len(), 2);
    member.run_for(86_400);
    assert_eq!(member.broadcast.log_bytes(), 0);

    member.hear(1, BroadcastMessage::AskStarts).unwrap();
    let BroadcastMessage::Starts { starts, last: true } = member.sent(1, Lane::Control).remove(0)
    else {
        panic!()
    };
    for mut rig in [member, Rig::started_after(starts)] {
        for bundle in &bundles {
            rig.bundle(0, bundle).unwrap();
        }
        assert_eq!(rig.read(), []);
    }
}

#[test]
fn a_digest_that_lies_causes_no_gap_and_does_not_hide_an_honest_one() {
    let bundles = signed(&["a", "b"]);
    let mut rig = Rig::new();
    rig.bundle(0, &bundles[0]).unwrap();
    rig.claim(1, 1 << 40);
    rig.run_for(300);
    assert_eq!((rig.read(), rig.was_asked(1), rig.was_asked(2)), (vec![(1, 0)], true, false));
    rig.claim(2, 2);
    rig.run_for(1);
    assert!(rig.was_asked(2));
}

#[test]
fn a_neighbour_that_offers_to_skip_what_another_supplies_causes_no_gap() {
    let bundles = signed(&["a", "b", "c"]);
    let mut rig = Rig::new();
    rig.hear(0, BroadcastMessage::Skip { header: bundles[2].header.clone() }).unwrap();
    rig.claim(1, 3);
    for bundle in &bundles {
        rig.run_for(15);
        rig.bundle(1, bundle).unwrap();
    }
    rig.run_for(60);
    assert_eq!(rig.read(), [(1, 0), (2, 0), (3, 0)]);
}

#[test]
fn a_gap_reaches_only_to_the_nearest_signed_header_and_a_liar_cannot_put_it_off_for_good() {
    let bundles = signed(&["a", "b", "c", "d"]);
    let mut rig = Rig::new();
    let mut unsigned = bundles[3].header.clone();
    unsigned.header.index = 1000;
    assert_eq!(rig.hear(0, BroadcastMessage::Skip { header: unsigned }), Err(Violation::Forgery));
    for (neighbour, header) in [(0, &bundles[3].header), (1, &bundles[1].header)] {
        rig.hear(neighbour, BroadcastMessage::Skip { header: header.clone() }).unwrap();
    }
    rig.claim(1, 4);
    rig.claim(2, 1 << 40);
    rig.run_for(21);
    assert!(rig.was_asked(1));
    for bundle in &bundles[2..] {
        rig.bundle(1, bundle).unwrap();
    }
    assert_eq!(rig.read(), [(1, 2), (3, 0), (4, 0)]);
}

#[test]
fn a_member_that_claims_a_bundle_is_more_help_than_the_nearest_skip_and_that_than_another() {
    let bundles = signed(&["a", "b", "c", "d"]);
    let mut rig = Rig::new();
    for (neighbour, skipped) in [(0, 2), (1, 1)] {
        let header = bundles[skipped].header.clone();
        rig.hear(neighbour, BroadcastMessage::Skip { header }).unwrap();
    }
    for neighbour in 0..3 {
        rig.claim(neighbour, 4);
    }
    let help_from = |neighbour| rig.broadcast.help_from(Remote::numbered(neighbour).link);
    assert_eq!([0, 1, 2].map(help_from), [Help::Nothing, Help::SkipsLeast, Help::MaySupply]);
}

#[test]
fn a_chain_that_was_shown_early_is_compared_when_the_bundle_comes() {
    let bundles = signed(&["a", "b"]);
    let mut rig = Rig::new();
    rig.bundle(0, &bundles[0]).unwrap();
    rig.claim(1, 2);
    rig.bundle(0, &bundles[1]).unwrap();
    assert_eq!(
        rig.sent(1, Lane::Bulk),
        [BroadcastMessage::Header { header: bundles[1].header.clone() }]
    );
}

#[test]
fn a_neighbour_that_sends_far_beyond_its_credit_floods_and_one_within_it_does_not() {
    let large = alloc::string::String::leak("x".repeat(60_000));
    let bundles = signed(&[&*large; 80]);
    for is_reading in [true, false] {
        let mut rig = Rig::new();
        let caught = bundles.iter().position(|bundle| {
            if is_reading {
                rig.read();
            }
            for neighbour in 1..3 {
                rig.hear(neighbour, digest(0, FlowRequest::Stop)).unwrap();
            }
            rig.bundle(0, bundle) == Err(Violation::Flood)
        });
        assert_eq!(caught, if is_reading { None } else { Some(70) });
    }
}

#[test]
fn a_newcomer_that_has_only_a_record_of_an_epoch_is_not_replayed_it_and_hears_it_speak_again() {
    let bundles = signed(&["a", "b", "c"]);
    let mut member = Rig::among_equals();
    for bundle in &bundles[..2] {
        member.bundle(0, bundle).unwrap();
    }
    member.read();
    member.run_for(86_400);
    member.sent(1, Lane::Control);
    member.hear(1, BroadcastMessage::AskStarts).unwrap();
    let briefing = member.sent(1, Lane::Control);
    assert!(
        matches!(&briefing[..], [BroadcastMessage::Records { .. }, BroadcastMessage::Starts { starts, .. }] if starts.is_empty())
    );

    let mut newcomer = Rig::briefed(Abilities::OURS, briefing);
    for bundle in &bundles[..2] {
        newcomer.bundle(0, bundle).unwrap();
    }
    assert_eq!((newcomer.read(), newcomer.broadcast.stats().origins), (vec![], 1));
    // A claim of more makes it take the old bundles, to chain the new one to.
    newcomer.claim(0, 3);
    for bundle in &bundles {
        newcomer.bundle(0, bundle).unwrap();
    }
    assert_eq!(newcomer.read(), [(3, 0)]);
}

#[test]
fn a_released_peer_that_skips_without_saying_how_far_it_is_ahead_is_asked_to_go_on() {
    let bundles = signed(&["a", "b"]);
    let mut rig = Rig::new();
    rig.hear(0, BroadcastMessage::Skip { header: bundles[0].header.clone() }).unwrap();
    rig.run_for(6);
    assert_eq!((rig.read(), rig.was_asked(0)), (vec![(1, 1)], true));
}

#[test]
fn a_neighbour_that_is_ahead_and_sends_nothing_is_asked_again_for_as_long_as_that_lasts() {
    let bundles = signed(&["a"]);
    let mut rig = Rig::new();
    rig.bundle(0, &bundles[0]).unwrap();
    rig.claim(1, 2);
    for _ in 0..50 {
        rig.run_for(80);
        assert!(rig.was_told(1, &[FlowRequest::Rewind]));
    }
}

#[test]
fn a_neighbour_that_names_a_false_holder_to_every_search_cannot_put_a_gap_off_for_good() {
    let bundles = signed(&["a"]);
    let mut rig = Rig::among_equals();
    rig.hear(0, BroadcastMessage::Skip { header: bundles[0].header.clone() }).unwrap();
    let mut secs = 0;
    while rig.read().is_empty() {
        assert!(secs < 720);
        rig.run_for(1);
        secs += 1;
        for message in rig.sent(1, Lane::Control) {
            if let BroadcastMessage::Search { search } = message {
                let found = Found { id: search.id, held: u32::MAX, holder: None };
                rig.hear(1, BroadcastMessage::Found { found }).unwrap();
            }
        }
    }
    assert!(secs > 30);
}

#[test]
fn news_of_a_holder_that_comes_after_its_search_has_timed_out_is_still_used_and_passed_on() {
    let found = |id, holder| BroadcastMessage::Found { found: Found { id, held: 1, holder } };
    let holder = Remote::numbered(1).contact;

    let mut seeker = Rig::among_equals();
    seeker.hear(0, BroadcastMessage::Skip { header: signed(&["a"]).remove(0).header }).unwrap();
    seeker.run_for(11);
    let Some(BroadcastMessage::Search { search }) =
        seeker.sent(1, Lane::Control).into_iter().next()
    else {
        panic!("no search was begun")
    };
    seeker.hear(1, found(search.id, None)).unwrap();
    assert_eq!(seeker.broadcast.take_holder(), Some(holder));

    let mut forwarder = Rig::among_equals();
    let id = search.id;
    forwarder.hear(0, BroadcastMessage::Search { search }).unwrap();
    forwarder.run_for(11);
    forwarder.hear(1, found(id, None)).unwrap();
    assert_eq!(
        forwarder.sent(0, Lane::Control),
        [BroadcastMessage::Searched { id, is_complete: false }, found(id, Some(holder))]
    );
}

#[test]
fn a_flood_of_searches_is_passed_on_only_within_an_allowance_and_a_repeat_not_at_all() {
    let mut rig = Rig::among_equals();
    let want = Want { epoch: Fingerprint::of(origin()), next: 0, until: 1 };
    let search = |number: u64, wants| BroadcastMessage::Search {
        search: Search { id: number.to_be_bytes(), hops_left: 255, wants },
    };
    for number in (0..10_000).flat_map(|number| [number, number]) {
        rig.hear(0, search(number, vec![want])).unwrap();
    }
    assert_eq!((rig.sent(1, Lane::Control).len(), rig.sent(0, Lane::Control).len()), (64, 128));
    for count in [0, 33] {
        assert_eq!(rig.hear(0, search(0, vec![want; count])), Err(Violation::Malformed));
    }
}

#[test]
fn a_false_record_from_a_newcomers_first_neighbour_delays_a_live_origin_and_does_not_silence_it() {
    let bundles = signed(&["a", "b"]);
    for (next, untouched) in [(1 << 40, 1 << 40), (1, 1 << 40), (1 << 40, 2)] {
        let records = vec![Record { epoch: Fingerprint::of(origin()), next, untouched }];
        let briefing = vec![
            BroadcastMessage::Records { records },
            BroadcastMessage::Starts { starts: vec![], last: true },
        ];
        let mut rig = Rig::briefed(Abilities::OURS, briefing);
        rig.claim(1, 2);
        for bundle in &bundles {
            rig.bundle(1, bundle).unwrap();
        }
        rig.run_for(11);
        assert_eq!(rig.read(), [(1, 0), (2, 0)]);
    }
}
