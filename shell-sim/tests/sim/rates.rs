//! Rate limits, and muting.

use relaygrid_sim::*;

use crate::{forging::*, net::*};

const LIMIT: RateLimit = RateLimit::per_second(20, 2000);

#[test]
fn publish_holds_an_honest_program_within_the_limit_and_nobody_else_has_to() {
    let mut net = Net::new(1, Network::default(), lobby().rate_limit(LIMIT)).with_channel_of(9);
    let (speaker, channel) = (net.members[0], net.channel);
    assert!(matches!(
        net.publish(speaker, channel, vec![0; 2000]),
        Err(PublishError::TooLarge { limit: 1996, .. })
    ));
    // The first is held by the number of messages, and the second by their bytes.
    for (count, size) in [(240, 1), (24, 998)] {
        let began = net.now();
        for _ in 0..count {
            net.say(speaker, vec![0; size]);
        }
        let took = net.now() - began;
        assert!((secs(9)..secs(12)).contains(&took), "{took:?}");
        net.assert_all_delivered();
        net.run_for(secs(2));
    }
    net.words_of(net.id(speaker));
    for frame in 0..200 {
        net.publish_latest(speaker, channel, vec![frame]).unwrap();
        net.run_for(millis(10));
    }
    net.run_for(secs(1));
    for values in &net.words_of(net.id(speaker))[1..] {
        assert!((40..=62).contains(&values.len()) && values.last().unwrap()[..] == [199]);
    }
    assert!(net.members.iter().all(|&host| net.stats(host).over_rate_limit == 0));
}

#[test]
fn a_program_that_ignores_the_limit_is_held_to_it_in_all_of_its_epochs() {
    for kind in [Spam::Messages, Spam::Values, Spam::Epochs, Spam::LargeMessages] {
        let spec = owned_lobby(|terms| terms.rate_limit = Some(LIMIT));
        let mut net = Net::new(1, Network::default(), spec).with_channel_of(9);
        let flooder = net.members[8];
        net.turn(flooder, Some(Cheat::Spam(kind, 200)));
        net.run_for(secs(5));
        for words in net.words_of(net.id(flooder)) {
            let bytes: usize = words.iter().map(Bytes::len).sum();
            // Twice the burst, and then a quarter over the limit. Each neighbour may pass on other epochs.
            let most =
                if kind == Spam::Messages || kind == Spam::LargeMessages { 17_000 } else { 45_000 };
            assert!(bytes <= most, "{kind:?}: {bytes}");
            assert_eq!(bytes > 0, kind != Spam::LargeMessages);
        }
        assert_eq!(net.audit().check(), Ok(()));
    }
}

#[test]
fn catching_up_after_a_partition_is_no_breach_and_outruns_an_origin_at_its_limit() {
    let mut net = Net::new(1, Network::default(), lobby().rate_limit(LIMIT)).with_channel_of(10);
    let (speaker, away) = (net.members[0], net.members[6..].to_vec());
    net.partition(&away);
    net.chatter(speaker, secs(40));
    net.heal();
    net.chatter(speaker, secs(30));
    assert!(net.audit().missing < 100, "{:?}", net.audit());
    net.assert_all_delivered();
}

#[test]
fn an_owner_sets_and_lifts_the_limit_of_a_running_channel() {
    let mut net = Net::new(1, Network::default(), owned_lobby(|_| ())).with_channel_of(4);
    let (member, channel) = (net.members[2], net.channel);
    for limit in [Some(LIMIT), None] {
        net.amend(|terms| terms.rate_limit = limit);
        net.run_for(secs(2));
        let saved: Charter =
            net.node(member).charter(channel).unwrap().to_string().parse().unwrap();
        assert_eq!(saved.terms().rate_limit, limit);
        let taken = (0..100).filter(|_| net.publish(member, channel, "x").is_ok()).count();
        assert_eq!(taken, if limit.is_some() { 20 } else { 100 });
    }
    net.assert_all_delivered();
}

#[test]
fn an_origin_that_everyone_has_muted_is_no_longer_sent_and_is_heard_again_from_the_unmuting() {
    let mut net = Net::seeded(1).with_channel_of(12);
    let (speaker, channel) = (net.members[11], net.channel);
    let id = net.id(speaker);
    net.turn(speaker, None);
    let set_muted = |net: &mut Net, is_muted| {
        let members = net.members.clone();
        for &host in &members[1..] {
            net.call(host, |node, _| node.set_muted(channel, id, is_muted));
        }
    };
    let copies = |net: &Net| net.members.iter().map(|&host| net.stats(host).copies).sum::<u64>();
    set_muted(&mut net, true);
    net.chatter(speaker, secs(2));
    let before = copies(&net);
    net.chatter(speaker, secs(5));
    net.run_for(secs(1));
    // Only the one that still listens gets it, and those on its way.
    assert!(copies(&net) - before <= 300, "{}", copies(&net) - before);
    assert_eq!(net.words_of(id)[0].len(), 140);

    set_muted(&mut net, false);
    net.say(speaker, "again");
    net.run_for(secs(3));
    let neighbours = net.neighbours(speaker);
    for (words, host) in net.words_of(id).into_iter().zip(&net.members) {
        assert_eq!(words.last().unwrap(), "again");
        assert!(words.len() == 1 || !neighbours.contains(host));
    }
}

#[test]
fn an_origin_that_its_only_neighbour_has_muted_can_still_publish_and_flush() {
    let mut net = Net::seeded(1).with_channel_of(2);
    let ([speaker, other], channel) = (net.members[..].try_into().unwrap(), net.channel);
    let id = net.id(speaker);
    net.call(other, |node, _| node.set_muted(channel, id, true));
    net.chatter(speaker, secs(1));
    for _ in 0..100 {
        net.say(speaker, vec![0; 50_000]);
    }
    net.wait("the flush", |net| net.node(speaker).pending(channel) == Some(0));
    assert!(net.stats(other).bytes_received < 100_000);
}

#[test]
fn a_member_that_has_muted_an_origin_relays_it_again_for_a_neighbour_that_has_no_other_way() {
    let mut net = Net::seeded(1).with_channel_of(3);
    let ([speaker, muter, far], channel) = (net.members[..].try_into().unwrap(), net.channel);
    let id = net.id(speaker);
    net.call(muter, |node, _| node.set_muted(channel, id, true));
    net.chatter(speaker, secs(2));
    net.block(speaker, far);
    net.say(speaker, "by way of the muter");
    net.run_for(secs(7));
    assert_eq!(net.received(far).last().unwrap(), "by way of the muter");
}
