//! One guard, and neighbours that lie to it.

use alloc::{string::ToString, vec};

use bytes::Bytes;

use super::*;
use crate::{
    base::ids::Epoch,
    model::{
        channel_spec::ChannelSpec,
        error::ProofError,
        eviction::{Cause, Eviction},
        invitation::Invitation,
        private_id::PrivateId,
        proof::Proof,
        rule::Rule,
        terms::Terms,
    },
    wire::{
        bundle::{Content, Header, SignedHeader, body_hash},
        evidence::Bundle,
        guard::{Accusation, Grant, Handover},
        violation::Violation,
    },
};

const NOW: Instant = Instant::ZERO;
/// A run starts at 0, and then counts up.
const COUNT: Rule = Rule::new("count", 1).messages(2, |run| {
    matches!(run, [[0]]) || matches!(run, [[a], [b]] if a.wrapping_add(1) == *b)
});

fn key(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

fn origin(number: u8) -> Origin {
    Origin { peer: key(number).peer_id(), epoch: Epoch([number; 8]) }
}

fn spec() -> ChannelSpec {
    let terms =
        Terms { has_spectators: true, participants: [key(5).peer_id()].into(), ..Terms::default() };
    ChannelSpec::new("test", "guard").owned(&key(9), terms).unwrap().rule(COUNT)
}

fn guard() -> Guard {
    let clock = WallClock { read_at: NOW, unix_ms: 0 };
    let mut guard = Guard::new(clock, &spec(), origin(1), &key(1), vec![]).unwrap();
    guard.attach(Remote::numbered(2));
    guard
}

fn hear(guard: &mut Guard, notice: Notice) -> Result<(), Violation> {
    guard.handle(NOW, Remote::numbered(2), GuardMessage::Notice { notice })
}

/// An alert whose witness is key 4.
fn alert(accused: PeerId) -> Notice {
    let accusation = Accusation {
        witness: key(4).peer_id(),
        accused,
        violation: None,
        note: String::new(),
        pass: None,
    };
    Notice::Alert { accusation: Signed::new(spec().id(), accusation, &key(4)).into() }
}

/// One bundle for each value, by key 5 in `epoch`.
fn history(epoch: u8, values: &[u8]) -> Vec<Bundle> {
    let origin = Origin { epoch: Epoch([epoch; 8]), ..origin(5) };
    let mut previous = [0; 32];
    let sign = |(index, &value): (u64, &u8)| {
        let body = Bytes::from(vec![1, value]);
        let content = Content::Whole { count: 1 };
        let header = Header {
            origin,
            index,
            first: index + 1,
            content,
            body_hash: body_hash(&body),
            previous,
        };
        previous = header.hash(spec().id());
        Bundle { header: SignedHeader { signature: key(5).sign(&previous), header }, body }
    };
    (0..).zip(values).map(sign).collect()
}

fn fork(earlier: &Bundle, later: &Bundle) -> Evidence {
    Evidence::Fork { earlier: earlier.header.clone(), later: later.header.clone() }
}

#[test]
fn no_choice_of_an_honest_origins_bundles_convicts_it() {
    let bundles = [history(1, &[0, 1, 2, 3]), history(2, &[0, 1])].concat();
    let mut attempts = vec![Evidence::Breach { bundles: vec![] }];
    for a in &bundles {
        attempts.push(Evidence::Breach { bundles: vec![a.clone()] });
        attempts.push(Evidence::Breach {
            bundles: vec![Bundle { body: vec![1, 77].into(), ..a.clone() }],
        });
        for b in &bundles {
            attempts.extend([fork(a, b), Evidence::Breach { bundles: vec![a.clone(), b.clone()] }]);
        }
    }
    let mut guard = guard();
    guard.amend(NOW, &key(9), Terms::default(), Vec::new()).unwrap();
    for evidence in attempts {
        assert_eq!(
            hear(&mut guard, Notice::Proof { evidence: evidence.into() }),
            Err(Violation::FalseProof)
        );
    }
    assert!(guard.permissions.evictions.get(key(5).peer_id()).is_none());
}

#[test]
fn each_kind_of_evidence_convicts_and_only_in_its_own_channel() {
    let one = history(1, &[0, 1, 2]);
    let other = history(1, &[0, 7, 8]);
    for (evidence, doubt) in [
        (fork(&one[1], &other[1]), 2),
        (fork(&one[1], &other[2]), 2),
        (Evidence::Breach { bundles: other[..2].to_vec() }, 2),
        (fork(&one[2], &other[2]), 3),
    ] {
        let mut guard = guard();
        hear(&mut guard, Notice::Proof { evidence: evidence.clone().into() }).unwrap();
        let events: Vec<_> = core::iter::from_fn(|| guard.poll_event()).collect();
        let [
            Event::Charter(_),
            Event::Evicted(Eviction { cause: Cause::Proof(proof), doubt_from, .. }),
        ] = &events[..]
        else {
            panic!("{events:?}")
        };
        assert_eq!(
            (*doubt_from, proof.to_string().parse::<Proof>().unwrap().check(Some(&COUNT))),
            (Some((Epoch([1; 8]), doubt)), Ok(()))
        );
        let elsewhere = ChannelSpec::new("test", "other").id();
        assert_eq!(
            Proof::new(elsewhere, elsewhere, evidence.into()).check(None),
            Err(ProofError::Forged)
        );
    }
}

#[test]
fn a_proof_of_an_earlier_fork_replaces_the_first_and_a_later_one_does_not() {
    let one = history(1, &[0, 1, 2]);
    let other = history(1, &[0, 7, 8]);
    let mut guard = guard();
    for (at, limit) in [(2, 2), (1, 1), (2, 1)] {
        guard.on_evidence(NOW, fork(&one[at], &other[at]).into());
        let epoch = Origin { epoch: Epoch([1; 8]), ..origin(5) };
        assert_eq!(guard.permissions.evictions.get(epoch.peer).unwrap().limit(epoch), limit);
    }
}

#[test]
fn a_charter_a_grant_or_a_pass_that_the_owner_did_not_sign_has_no_force() {
    let mut guard = guard();
    let from = Remote::numbered(2);
    let real = guard.permissions.articles().unwrap().clone();
    for owner in [key(9).peer_id(), key(3).peer_id()] {
        let charter = Signed::new(
            guard.permissions.unruled_id,
            Articles { owner, version: 2, is_closed: true, ..real.clone() },
            &key(3),
        )
        .into();
        assert_eq!(
            guard.handle(NOW, from, GuardMessage::Charter { charter }),
            Err(Violation::Forgery)
        );
    }
    for (moderator, outcome) in [(9, Err(Violation::Forgery)), (3, Ok(()))] {
        let grant = Grant {
            moderator: key(moderator).peer_id(),
            origin: origin(3),
            version: 1,
            serial: 1,
            through: 5,
            reached: 0,
        };
        assert_eq!(
            hear(
                &mut guard,
                Notice::Grant { grant: Signed::new(spec().id(), grant, &key(3)).into() }
            ),
            outcome
        );
    }
    assert_eq!((guard.limit(origin(3)), guard.exclusion()), (0, None));

    let invited =
        Invitation::new(&spec()).for_peer(&key(9), key(4).peer_id(), None).unwrap().spec();
    let anothers = invited.credential.unwrap().pass(guard.permissions.unruled_id, &key(4)).unwrap();
    assert_eq!(
        guard.handle(NOW, from, GuardMessage::Pass { pass: anothers.clone().into() }),
        Err(Violation::Forgery)
    );
    let lent = Signed::new(
        guard.permissions.unruled_id,
        Handover { member: from.peer(), ..anothers.content },
        &key(4),
    );
    assert_eq!(
        guard.handle(NOW, from, GuardMessage::Pass { pass: lent.into() }),
        Err(Violation::Forgery)
    );
}

#[test]
fn alerts_beyond_the_rate_of_one_witness_are_neither_reported_nor_passed_on() {
    let mut guard = guard();
    guard.attach(Remote::numbered(3));
    for accused in 0..100 {
        hear(&mut guard, alert(PeerId([accused; 32]))).unwrap();
    }
    let mut sent = |link| core::iter::from_fn(|| guard.poll_message(LinkId(link))).count() - 1;
    assert_eq!([sent(2), sent(3)], [0, 16]);
    assert_eq!(core::iter::from_fn(|| guard.poll_event()).count() - 1, 16);
}

#[test]
fn a_tag_is_good_only_between_its_two_peers_and_one_way() {
    let [a, b, c] = [1, 2, 3].map(|number| key(number).peer_id());
    let id = spec().id();
    let private_id = PrivateId::new(id, &[1; 16]);
    let wrong = PrivateId::new(id, &[2; 16]);
    let tag = private_id.tag(a, b);
    assert!(private_id.is_tag(tag, a, b) && !wrong.is_tag(tag, a, b));
    assert!(
        [(b, a), (c, b), (a, c)].into_iter().all(|(from, to)| !private_id.is_tag(tag, from, to))
    );
}

#[test]
fn an_invitation_carries_everything_and_asks_for_the_rule_and_debug_shows_no_secret() {
    let private =
        ChannelSpec::new("test", "guard").secret(&[0xab; 16]).portal(([192, 0, 2, 1], 9).into());
    let spec = private.owned(&key(9), Terms::default()).unwrap().rule(COUNT);
    let sent = Invitation::new(&spec).for_bearer(&key(9), &key(0xcd), None).unwrap();
    let read: Invitation = sent.to_text().parse().unwrap();
    assert_eq!((read.to_text(), read.ticket()), (sent.to_text(), Some(key(0xcd).peer_id())));
    assert_eq!(read.spec().check(), Err(JoinError::Rule { name: "count".into(), version: 1 }));
    assert_eq!(
        (read.spec().rule(COUNT).check(), read.spec().rule(COUNT).id()),
        (Ok(()), spec.id())
    );
    let shown = alloc::format!("{read:?} {:?}", read.spec());
    assert!(!shown.contains("171, 171") && !shown.contains("205, 205"));
    assert!(matches!(
        Invitation::new(&spec).for_bearer(&key(9), &key(9), None),
        Err(GuardError::IssuersKey)
    ));
}

#[test]
fn keys_that_were_never_let_in_or_heard_can_fill_the_log_with_neither_alerts_nor_proofs() {
    let mut guard = guard();
    let terms = Terms {
        has_spectators: true,
        is_invited_only: true,
        participants: [key(1).peer_id()].into(),
        ..Terms::default()
    };
    guard.amend(NOW, &key(9), terms, Vec::new()).unwrap();
    hear(&mut guard, alert(key(1).peer_id())).unwrap();
    hear(
        &mut guard,
        Notice::Proof { evidence: fork(&history(1, &[0])[0], &history(1, &[1])[0]).into() },
    )
    .unwrap();
    assert!(!guard.permissions.notices.is_readable());
}
