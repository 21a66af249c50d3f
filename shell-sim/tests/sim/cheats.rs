//! Members that misbehave, and what becomes of them and of the rest.
//!
//! `CHEAT_PEERS` and `CHEAT_SEEDS` make the tests that print figures as large as in
//! `docs/performance.md`. Run those with `--release` and `--nocapture`.

use std::{collections::BTreeSet, time::Duration};

use rayon::prelude::*;
use relaygrid_sim::*;

use crate::net::*;

pub fn setting(name: &str, usual: usize) -> usize {
    std::env::var(name).map_or(usual, |it| it.parse().unwrap())
}

/// A move is one byte, at most three from the last. A position may move three for each value.
pub const MOVES: Rule = Rule::new("moves", 1)
    .messages(2, |run| {
        matches!(run, [[_]]) || matches!(run, [[from], [to]] if from.abs_diff(*to) <= 3)
    })
    .latest(|value, earlier| match (value, earlier) {
        ([to], Some(([from], apart))) => u64::from(from.abs_diff(*to)) <= apart.saturating_mul(3),
        _ => value.len() == 1,
    });
/// What a cheat's program has in its place.
const ANY_MOVE: Rule = Rule::new("moves", 1).messages(2, |_| true).latest(|_, _| true);

impl Net {
    pub fn evictions(&mut self, host: Host) -> Vec<Eviction> {
        let eviction = |event| if let Event::Evicted(it) = event { Some(it) } else { None };
        self.events(host).into_iter().filter_map(eviction).collect()
    }

    pub fn alerts(&mut self, host: Host) -> Vec<Alert> {
        let alert = |event| if let Event::Alert(it) = event { Some(it) } else { None };
        self.events(host).into_iter().filter_map(alert).collect()
    }

    /// Takes a member off the list of honest ones.
    pub fn turn(&mut self, host: Host, cheat: Option<Cheat>) {
        let channel = self.channel;
        match cheat {
            Some(cheat) => self.corrupt(host, channel, cheat),
            None => self.disregard(host, channel),
        }
        self.members.retain(|&other| other != host);
    }

    /// Turns every fifth member, with each of `cheats` in turn.
    fn turn_a_fifth(&mut self, cheats: &[Cheat]) {
        let hosts: Vec<_> = self.members.iter().copied().skip(4).step_by(5).collect();
        hosts
            .into_iter()
            .zip(cheats.iter().cycle())
            .for_each(|(host, &it)| self.turn(host, Some(it)));
    }

    /// Waits until every honest member has evicted someone. Returns the first of each, and the time taken.
    fn await_evictions(&mut self) -> (Vec<Eviction>, Duration) {
        let (began, mut waiting, mut all) = (self.now(), self.members.clone(), Vec::new());
        while !waiting.is_empty() {
            assert!(self.now() - began < secs(30), "{} have evicted nobody", waiting.len());
            self.run_for(millis(50));
            waiting.retain(|&host| {
                self.evictions(host).into_iter().next().map(|it| all.push(it)).is_none()
            });
        }
        (all, self.now() - began)
    }

    fn talk_for(&mut self, duration: Duration) {
        for turn in 0..duration.as_millis() as usize / 250 {
            self.say(self.members[turn % 8], "honest");
            self.run_for(millis(250));
        }
    }
}

fn proof(eviction: &Eviction) -> &Proof {
    let Cause::Proof(proof) = &eviction.cause else { panic!("no proof") };
    proof
}

#[test]
fn a_fork_shown_once_to_one_neighbour_is_proved_at_every_member_within_five_seconds() {
    let peers = setting("CHEAT_PEERS", 30);
    let run = |seed| {
        let mut net = Net::seeded(seed as u64).with_channel_of(peers);
        let cheat = net.members[seed % peers];
        // The first shapes the tree, so that the second crosses no other link.
        net.say(cheat, "first");
        net.run_for(secs(2));
        net.turn(cheat, Some(Cheat::Fork));
        net.say(cheat, "second");
        let (evictions, took) = net.await_evictions();
        let epoch = net.node(cheat).epoch(net.channel).unwrap();
        assert!(
            evictions
                .iter()
                .all(|it| (it.peer, it.doubt_from) == (net.id(cheat), Some((epoch, 2))))
        );
        assert_eq!(net.audit().check(), Ok(()));
        took
    };
    let slowest = (0..setting("CHEAT_SEEDS", 8)).into_par_iter().map(run).max().unwrap();
    println!("{peers} peers: proved everywhere within {slowest:.2?}");
    assert!(slowest < secs(5));
}

#[test]
fn a_convict_stays_out_later_joiners_hear_of_it_and_its_proof_holds_offline() {
    let mut net = Net::seeded(1).with_channel_of(12);
    let (portal, cheat) = (net.members[0], net.members[5]);
    net.turn(cheat, Some(Cheat::Fork));
    net.say(cheat, "two-faced");
    let text = proof(&net.await_evictions().0[0]).to_string();
    let saved: Proof = text.parse().unwrap();
    assert_eq!(
        (saved.check(None), saved.offender(), saved.channel()),
        (Ok(()), net.id(cheat), net.channel)
    );
    assert!(text.len() < 700);

    let newcomer = net.join_through(&[portal]);
    net.run_for(secs(5));
    assert_eq!(
        net.evictions(newcomer).iter().map(proof).map(Proof::offender).collect::<Vec<_>>(),
        [net.id(cheat)]
    );
    for _ in 0..2 {
        assert_eq!(net.status(cheat), Status::Excluded(Exclusion::Convicted));
        net.restart(cheat);
        net.enter(cheat, &[newcomer]);
        net.members.pop();
        net.say(cheat, "a new epoch");
        net.run_for(secs(5));
    }
    assert!(net.members.clone().into_iter().all(|host| net.received(host).is_empty()));
    net.say(portal, "as we were");
    net.run_for(secs(2));
    assert_eq!((net.audit().check(), net.received(newcomer).len()), (Ok(()), 1));
}

#[test]
fn a_fork_is_traced_back_to_the_message_at_which_the_histories_part() {
    for seed in 0..4 {
        let mut net = Net::seeded(seed).with_channel_of(12);
        let cheat = net.members[3];
        net.chatter(cheat, millis(500));
        net.turn(cheat, Some(Cheat::Fork));
        net.chatter(cheat, millis(150));
        net.run_for(secs(5));
        for host in net.members.clone() {
            assert_eq!(net.evictions(host).last().unwrap().doubt_from.unwrap().1, 11);
        }
    }
}

#[test]
fn a_breach_of_the_rule_reaches_no_application_and_convicts_by_a_proof_that_needs_that_rule() {
    for is_latest in [false, true] {
        let mut net = Net::new(2, Network::default(), lobby().rule(MOVES)).with_channel_of(12);
        let (honest, channel) = (net.members[1], net.channel);
        net.spec = lobby().rule(ANY_MOVE);
        let cheat = net.join_through(&[honest]);
        net.run_for(secs(3));
        net.turn(cheat, None);
        for step in [10, 13, 17, 18] {
            let outcomes = [honest, cheat].map(|host| match is_latest {
                true => net.publish_latest(host, channel, vec![step]),
                false => net.publish(host, channel, vec![step]).map(drop),
            });
            assert_eq!(outcomes[0], if step < 17 { Ok(()) } else { Err(PublishError::BreaksRule) });
            net.run_for(secs(1));
        }
        for host in net.members.clone() {
            let (mut moves, mut proofs) = (Vec::new(), Vec::new());
            for event in net.events(host) {
                match event {
                    Event::Message(it) | Event::Latest(it) if it.origin == net.id(cheat) => {
                        moves.push(it.payload[0])
                    }
                    Event::Evicted(it) => {
                        proofs.push(proof(&it).to_string().parse::<Proof>().unwrap())
                    }
                    _ => {}
                }
            }
            let [proof] = &proofs[..] else { panic!("not one proof") };
            assert_eq!(
                (moves, proof.doubt_from().map(|it| it.1)),
                (vec![10, 13], (!is_latest).then_some(3))
            );
            let others = Rule::new("moves", 2).messages(2, |_| false).latest(|_, _| false);
            let checked =
                [Some(&MOVES), Some(&ANY_MOVE), Some(&others), None].map(|rule| proof.check(rule));
            use ProofError::*;
            assert_eq!(checked, [Ok(()), Err(Innocent), Err(OtherRule), Err(OtherRule)]);
        }
        net.say(net.members[0], vec![0]);
        net.assert_all_delivered();
    }
}

#[test]
fn honest_moves_pass_however_they_are_bundled_or_skipped_and_whenever_a_member_joins() {
    let mut net = Net::new(3, Network::default().loss(0.2), lobby().rule(MOVES)).with_channel_of(8);
    let (mover, channel) = (net.members[0], net.channel);
    for step in 0..80 {
        net.say(mover, vec![3 * step]);
        net.publish_latest(mover, channel, vec![3 * step]).unwrap();
        net.run_for(millis(u64::from(step % 3) * 100));
        (step % 16 == 0).then(|| net.join_through(&[mover]));
    }
    net.assert_all_delivered();
    assert!(matches!(
        net.publish(mover, channel, vec![0; 40_000]),
        Err(PublishError::TooLarge { limit: 30_716, .. })
    ));
}

#[test]
fn a_neighbour_that_alters_replays_floods_or_frames_is_dropped_and_named_and_nobody_is_evicted() {
    use Violation::*;
    for (cheat, violation) in [
        (Cheat::Alter, Forgery),
        (Cheat::Replay, Replay),
        (Cheat::Flood, Flood),
        (Cheat::Frame, FalseProof),
    ] {
        let mut net = Net::seeded(4).with_channel_of(16);
        let rogue = net.members[15];
        net.turn(rogue, Some(cheat));
        net.talk_for(secs(10));
        let alerts = net.alerts(net.members[0]);
        assert!(!alerts.is_empty(), "{cheat:?}");
        for alert in alerts {
            assert_eq!((alert.accused, alert.violation), (net.id(rogue), Some(violation)));
            let witness = net.members.iter().find(|&&it| net.id(it) == alert.witness).unwrap();
            assert!(!net.node(*witness).neighbours(net.channel).contains(&alert.accused));
        }
        net.wait("every message", |net| net.audit().missing == 0);
        assert_eq!((net.audit().check(), net.audit().in_gaps), (Ok(()), 0));
        assert_eq!(net.evictions(net.members[1]), []);
    }
}

#[test]
fn with_a_fifth_altering_dropping_or_delaying_honest_members_get_every_honest_message() {
    let mix = [Cheat::Alter, Cheat::Drop, Cheat::Withhold, Cheat::Delay(secs(20))];
    for cheats in [&mix[..]].into_iter().chain(mix.chunks(1)) {
        let mut net = Net::seeded(5).with_channel_of(setting("CHEAT_PEERS", 40));
        net.turn_a_fifth(cheats);
        net.talk_for(secs(10));
        let began = net.now();
        assert!(
            net.run_until(secs(600), |sim| {
                sim.run_for(secs(1));
                sim.audit().missing == 0
            }),
            "{cheats:?}"
        );
        let audit = net.audit();
        println!(
            "{cheats:?}: {} deliveries, mean {:.0?}, the last {:.0?} after the traffic",
            audit.delivered,
            audit.mean_latency,
            net.now() - began
        );
        assert_eq!((audit.check(), audit.in_gaps), (Ok(()), 0));
    }
}

#[test]
fn with_a_fifth_accusing_falsely_no_honest_peer_is_evicted() {
    let mut net = Net::seeded(6).with_channel_of(setting("CHEAT_PEERS", 40));
    let cheats = net.members.len() / 5;
    net.turn_a_fifth(&[Cheat::Accuse, Cheat::Accuse, Cheat::Accuse, Cheat::Frame]);
    net.talk_for(secs(20));
    net.wait("every message", |net| net.audit().missing == 0);
    let honest: BTreeSet<_> = net.members.iter().map(|&it| net.id(it)).collect();
    let accusations =
        net.alerts(net.members[0]).iter().filter(|it| honest.contains(&it.accused)).count();
    println!("{accusations} false alerts heard, and {} evictions", net.audit().honest_evicted);
    assert!(accusations >= cheats / 2);
    assert_eq!((net.audit().check(), net.audit().in_gaps), (Ok(()), 0));
    assert!(net.members.iter().all(|&it| net.status(it).is_connected()));
}

#[test]
fn lies_about_hops_move_the_diameter_no_further_than_its_bounds() {
    for hops in [0, 255] {
        let mut net = Net::seeded(7).with_channel_of(30);
        net.turn_a_fifth(&[Cheat::Hops(hops)]);
        net.talk_for(secs(5));
        let estimates: Vec<_> = net.members.iter().map(|&it| net.stats(it).diameter).collect();
        assert!(
            estimates.iter().all(|it| (4..=16).contains(it))
                && estimates.contains(&16) == (hops > 0)
        );
        net.join_through(&[net.members[0]]);
        assert!(net.heal_to(6) < secs(10));
        net.assert_all_delivered();
    }
}

#[test]
fn members_that_force_their_way_round_a_victim_cannot_take_its_last_honest_edge() {
    let mut net = Net::seeded(8).with_channel_of(60);
    let victim = net.members[30];
    net.turn_a_fifth(&[Cheat::Surround(Contact::new(net.id(victim), net.addr(victim)))]);
    let mut fewest = 6;
    for _ in 0..60 {
        net.talk_for(secs(1));
        fewest = fewest.min(net.neighbours(victim).len());
    }
    assert_eq!(fewest, 1);
    net.run_for(secs(5));
    assert_eq!((net.audit().check(), net.audit().in_gaps), (Ok(()), 0));
}

#[test]
fn a_suspicion_is_heard_by_all_and_rationed_and_a_muted_peer_is_still_relayed() {
    let mut net = Net::seeded(9).with_channel_of(3);
    let ([speaker, witness, far], channel) = (net.members[..].try_into().unwrap(), net.channel);
    let suspect = net.id(speaker);
    let mut accuse =
        |peer| net.call(witness, |node, now| node.accuse(now, channel, peer, "too quick"));
    assert_eq!(accuse(suspect), Ok(()));
    let more: Vec<_> = (100..110).map(|n| accuse(identity(n).peer_id())).collect();
    assert_eq!(more.iter().position(|it| *it == Err(GuardError::TooOften)), Some(7));
    net.run_for(secs(1));
    let alerts = net.alerts(far);
    assert_eq!(
        (alerts.len(), alerts[0].accused, alerts[0].violation, &*alerts[0].note),
        (8, suspect, None, "too quick")
    );

    net.call(witness, |node, _| node.set_muted(channel, suspect, true));
    net.block(speaker, far);
    net.say(speaker, "unheard");
    net.run_for(secs(3));
    net.call(witness, |node, _| node.set_muted(channel, suspect, false));
    net.say(speaker, "heard");
    net.run_for(secs(3));
    assert_eq!(
        [net.received(witness), net.received(far)],
        [vec!["heard"], vec!["unheard", "heard"]]
    );
}
