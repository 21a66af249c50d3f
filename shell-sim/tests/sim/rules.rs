//! Rules that look far back or see time, and proofs that a cheat makes against itself.

use std::time::Duration;

use relaygrid_sim::{internals::stamp::stamp, *};

use crate::{cheats::*, forging::*, net::*};

/// A position is one byte, and changes by at most ten a second. An epoch begins at 0.
const SPEED: Rule = Rule::new("speed", 1)
    .timed_latest(|value, earlier| earlier.is_none_or(|earlier| is_in_reach(earlier, value)))
    .timed_messages(2, |run| match *run {
        [first] => first.starts_epoch() && first.payload == [0],
        [from, to] => is_in_reach(from, to),
        _ => false,
    })
    .drift(Duration::from_millis(500));

fn is_in_reach(from: Timed<'_>, to: Timed<'_>) -> bool {
    let ([start], [end]) = (from.payload, to.payload) else { return false };
    100 * u128::from(start.abs_diff(*end)) <= (to.time - from.time).as_millis()
}

/// A channel of seven honest members, and an eighth whose key is number 8.
fn with_cheat(spec: ChannelSpec) -> (Net, Host, Story) {
    let mut net = Net::new(1, Network::default(), spec).with_channel_of(8);
    let cheat = net.members[7];
    net.turn(cheat, Some(Cheat::Drop));
    let story = Story::new(net.channel, 8, 1);
    (net, cheat, story)
}

/// What each member has been given of `peer`, and the proof by which it has evicted it.
fn outcomes(net: &mut Net, peer: PeerId) -> Vec<(Vec<u8>, Option<Proof>)> {
    let mut outcomes = Vec::new();
    for host in net.members.clone() {
        let (mut moves, mut proof) = (Vec::new(), None);
        for event in net.events(host) {
            match event {
                Event::Message(word) | Event::Latest(word) if word.origin == peer => {
                    moves.extend(word.payload)
                }
                Event::Evicted(Eviction { cause: Cause::Proof(found), .. }) => proof = Some(found),
                _ => {}
            }
        }
        outcomes.push((moves, proof));
    }
    outcomes
}

#[test]
fn a_jump_is_proved_however_long_ago_the_logs_dropped_the_move_before_it() {
    for is_latest in [false, true] {
        let (mut net, cheat, mut story) = with_cheat(lobby().rule(MOVES));
        for (seq, square, pause) in [(1, 10, 1), (2, 13, 700), (3, 200, 5)] {
            let word =
                if is_latest { story.value(seq, &[square]) } else { story.bundle(&[square]) };
            net.tell_all(cheat, word);
            net.run_for(secs(pause));
        }
        for (moves, proof) in outcomes(&mut net, story.origin.peer) {
            assert_eq!((moves, proof.unwrap().check(Some(&MOVES))), (vec![10, 13], Ok(())));
        }
    }
}

#[test]
fn no_proof_of_a_fork_far_ahead_gets_a_convict_heard() {
    for was_convicted in [false, true] {
        let (mut net, accomplice, _) = with_cheat(lobby().rule(MOVES));
        let mut story = Story::new(net.channel, 99, 1);
        net.tell_all(accomplice, story.bundle(&[1]));
        net.run_for(secs(2));
        if was_convicted {
            net.tell_all(accomplice, story.value(1, b"too long"));
            net.run_for(secs(2));
        }
        let mut far_ahead = story.clone();
        far_ahead.index = 1 << 40;
        net.tell_all(accomplice, far_ahead.fork());
        net.run_for(secs(2));
        net.tell_all(accomplice, story.bundle(&[2]));
        net.run_for(secs(20));
        for (moves, proof) in outcomes(&mut net, story.origin.peer) {
            assert_eq!((moves, proof.is_some()), (vec![1], true));
        }
    }
}

#[test]
fn what_a_convict_signed_before_its_fork_still_arrives_after_the_proof() {
    let (mut net, accomplice, _) = with_cheat(lobby());
    let mut story = Story::new(net.channel, 99, 1);
    let earlier = [story.bundle(&[1]), story.bundle(&[2])];
    net.tell_all(accomplice, story.fork());
    net.run_for(secs(2));
    for bundle in earlier.into_iter().chain([story.bundle(&[3])]) {
        net.tell(accomplice, 0..1, bundle);
    }
    net.run_for(secs(5));
    net.assert_all_heard(story.origin.peer, &[&[1], &[2]]);
}

#[test]
fn two_values_with_one_number_are_a_proof_even_after_newer_ones() {
    let (mut net, cheat, story) = with_cheat(lobby());
    for seq in 1..=5 {
        net.tell_all(cheat, story.value(seq, b"left"));
    }
    net.tell(cheat, 0..1, story.value(2, b"right"));
    net.run_for(secs(3));
    for (_, proof) in outcomes(&mut net, story.origin.peer) {
        let text = proof.unwrap().to_string();
        let saved: Proof = text.parse().unwrap();
        assert!(text.starts_with("proof2:") && saved.is_fork());
        assert_eq!((saved.check(None), saved.offender()), (Ok(()), story.origin.peer));
    }
}

#[test]
fn an_honest_player_is_held_to_the_speed_limit_and_others_see_when_it_moved() {
    let mut net = Net::new(1, Network::default(), lobby().rule(SPEED)).with_channel_of(8);
    let (player, channel) = (net.members[0], net.channel);
    assert_eq!(net.publish(player, channel, vec![5]), Err(PublishError::BreaksRule));
    let began = Duration::from_millis(net.wall_time().as_millis() as u64);
    for square in [0, 9, 18] {
        net.publish(player, channel, vec![square]).unwrap();
        net.publish_latest(player, channel, vec![square]).unwrap();
        assert_eq!(
            net.publish_latest(player, channel, vec![square + 1]),
            Err(PublishError::BreaksRule)
        );
        net.run_for(secs(1));
    }
    let mut times = Vec::new();
    for event in net.events(net.members[5]) {
        if let Event::Message(word) | Event::Latest(word) = event {
            times.push((word.payload[0], (word.time.unwrap() + millis(1) - began).as_secs()));
        }
    }
    assert_eq!(times, [(0, 0), (0, 0), (9, 1), (9, 1), (18, 2), (18, 2)]);
    net.assert_all_delivered();
}

#[test]
fn many_steps_in_one_frame_convict_a_cheat_or_go_unheard_whatever_times_it_signs() {
    // How far apart its times are in ms, how long ago they begin, and how far it is seen to get.
    for (apart, back, furthest, is_convicted) in [
        (0, 0, Some(0), true),
        (100, 0, Some(6), false),
        (100, 60_000, None, false),
        (-1, 0, Some(0), true),
    ] {
        let (mut net, cheat, story) = with_cheat(lobby().rule(SPEED));
        let start = net.wall_time().as_millis() as i64 - back;
        for step in 0..39 {
            let square = if apart < 0 { 0 } else { step as u8 };
            let value = stamp(millis((start + apart * step) as u64), &[square]);
            net.tell_all(cheat, story.value(step as u64 + 1, &value));
        }
        net.run_for(secs(2));
        for (moves, proof) in outcomes(&mut net, story.origin.peer) {
            assert!(moves.iter().copied().max() <= furthest, "{apart}: {moves:?}");
            assert_eq!(proof.is_some(), is_convicted, "{apart}");
        }
    }
}

#[test]
fn the_message_of_a_member_whose_clock_is_fast_waits_and_its_neighbours_are_told() {
    let mut net = Net::new(1, Network::default(), lobby().rule(SPEED)).with_channel_of(3);
    let (hasty, other, ahead) = (net.members[0], net.members[1], net.wall_time() + secs(20));
    net.set_wall_time(hasty, ahead);
    net.run_for(secs(2));
    net.events(other);
    net.say(hasty, vec![0]);
    net.run_for(secs(18));
    let events = net.events(other);
    assert!(
        matches!(events[..], [Event::ClockApart { peer, is_ahead: true, .. }] if peer == net.id(hasty)),
        "{events:?}"
    );
    net.assert_all_delivered();
}

#[test]
fn what_waited_for_a_slow_clock_is_delivered_as_soon_as_that_is_set_right() {
    let mut net = Net::new(1, Network::default(), lobby().rule(SPEED)).with_channel_of(3);
    let (speaker, slow, behind) = (net.members[0], net.members[1], net.wall_time() - secs(3600));
    net.set_wall_time(slow, behind);
    net.say(speaker, vec![0]);
    net.run_for(secs(5));
    assert_eq!(net.audit().missing, 1);
    let right = net.wall_time();
    net.set_wall_time(slow, right);
    net.run_for(secs(2));
    assert_eq!(net.audit().missing, 0);
}
