//! Invitations, bans and roles hold for everything in a channel, and in its sub-channels.

use relaygrid_sim::*;

use crate::{forging::*, net::*};

fn by_invitation(members: usize, edit: impl FnOnce(&mut Terms)) -> Net {
    let spec = owned_lobby(|terms| {
        terms.is_invited_only = true;
        edit(terms);
    });
    Net::invited(1, Network::default(), spec.roster(true), members)
}

/// Has every member join the sub-channel `team`.
fn form_team(net: &mut Net) -> ChannelId {
    let spec = ChannelSpec::sub_channel(net.channel, "team").roster(true);
    for host in net.members.clone() {
        net.join(host, spec.clone()).unwrap();
        net.run_for(secs(1));
    }
    net.run_for(secs(5));
    assert!(net.graph(spec.id()).is_regular(6));
    spec.id()
}

#[test]
fn a_key_that_was_never_invited_is_not_heard_through_a_member_and_an_invited_one_is_everywhere() {
    let mut net = by_invitation(20, |_| ());
    let (carrier, mut story) = (net.members[19], Story::new(net.channel, 99, 1));
    net.turn(carrier, None);
    net.tell_all(carrier, story.value(1, b"uninvited"));
    net.tell_all(carrier, story.bundle(b"uninvited"));
    net.run_for(secs(10));
    net.assert_all_heard(story.origin.peer, &[]);

    // One is cut off while another speaks for the first time and leaves.
    let (away, speaker) = (net.members[3], net.join_invited(&owner()));
    net.partition(&[away]);
    net.say(speaker, "invited");
    net.run_for(secs(20));
    net.leave(speaker);
    net.heal();
    net.run_for(secs(20));
    net.assert_all_heard(net.id(speaker), &[b"invited"]);
    assert_eq!(net.node(away).roster(net.channel).len(), 20);
}

#[test]
fn a_pass_that_a_cheat_signs_for_an_honest_key_does_not_take_that_key_with_it_when_it_is_withdrawn()
{
    use internals::{guard::*, message::Part};

    let mut net = by_invitation(12, |_| ());
    let (cheat, honest, bearer) = (net.members[11], net.members[4], identity(500));
    let (channel, holder) = (net.channel, bearer.peer_id());
    let ticket = Ticket {
        issuer: owner().peer_id(),
        holder,
        is_bearer: true,
        expires: internals::codec::MAX_VARINT,
    };
    let handover =
        Handover { ticket: Signed::new(channel, ticket, &owner()), member: net.id(honest) };
    let admission = Admission::Ticket { pass: Signed::new(channel, handover, &bearer).into() };
    let message = GuardMessage::Admission { charter: channel, admission };
    net.tell_all(cheat, (Part::Guard { message }, Bytes::new()));
    net.chatter(honest, secs(1));
    net.amend(|terms| _ = terms.bans.insert(holder));
    net.chatter(honest, secs(2));
    net.run_for(secs(2));
    assert_eq!(net.audit().check(), Ok(()));
}

#[test]
fn a_convicted_moderators_tickets_and_grants_no_longer_count() {
    let moderator = identity(2);
    let mut net = by_invitation(8, |terms| {
        terms.has_spectators = true;
        terms.moderators.insert(moderator.peer_id());
    });
    let (spectator, guest, channel) = (net.members[5], net.join_invited(&moderator), net.channel);
    net.call(spectator, |node, now| node.ask_for_floor(now, channel)).unwrap();
    net.run_for(secs(3));
    let (host, id) = (net.members[0], net.id(spectator));
    let grant = |net: &mut Net| {
        net.call(host, |node, now| node.grant_floor(now, channel, &moderator, id, 5))
    };
    grant(&mut net).unwrap();
    net.run_for(secs(2));
    assert_eq!(
        (net.node(spectator).floor(channel), net.status(guest).is_connected()),
        (Some(5), true)
    );

    net.tell_all(net.members[1], Story::new(channel, 2, 1).fork());
    net.run_for(secs(3));
    assert_eq!(net.node(spectator).floor(channel), Some(0));
    assert!(net.node(guest).neighbours(channel).is_empty());
    assert_eq!(grant(&mut net), Err(GuardError::NotModerator));
}

#[test]
fn a_ban_or_a_conviction_reaches_the_sub_channels_and_the_rosters() {
    for is_ban in [true, false] {
        let mut net = by_invitation(10, |_| ());
        let team = form_team(&mut net);
        let (outcast, accomplice, lobby) = (net.members[9], net.members[8], net.channel);
        let id = net.id(outcast);
        net.turn(outcast, None);
        // It pays no heed to the parent, and so does not go of its own accord.
        Sim::leave(&mut net, outcast, lobby);
        if is_ban {
            net.amend(|terms| _ = terms.bans.insert(id));
        } else {
            net.tell_all(accomplice, Story::new(lobby, 10, 1).fork());
        }
        net.run_for(secs(3));
        net.channel = team;
        net.tell_all(accomplice, Story::new(team, 10, 2).bundle(b"carried in"));
        net.publish(outcast, team, "by itself").unwrap();
        net.run_for(secs(20));
        // The accomplice has not been sent its own proof.
        let members = net.members.clone();
        for &host in &members[..8] {
            let node = net.node(host);
            assert!(!node.roster(team).contains(&id) && !node.neighbours(team).contains(&id));
            let events = net.take_events(host);
            let is_eviction =
                |event: &Event| matches!(event, Event::Evicted(eviction) if eviction.peer == id);
            assert!(events.iter().any(|(channel, event)| *channel == team && is_eviction(event)));
            assert!(!events.iter().any(|(_, event)| matches!(event, Event::Message(_))));
        }
    }
}

#[test]
fn an_outsider_that_knows_a_sub_channels_id_neither_gets_in_nor_is_heard_there() {
    let mut net = by_invitation(8, |_| ());
    let team = form_team(&mut net);
    // A charter of its own making has the parent's id, and lets it in there at least.
    let (outsider, portal) = (net.add_behind(None), net.addr(net.members[0]));
    let parent = net.join(outsider, owned_lobby(|_| ())).unwrap();
    assert_eq!(
        net.join(outsider, ChannelSpec::sub_channel(parent, "team").portal(portal)),
        Ok(team)
    );
    net.channel = team;
    net.tell_all(net.members[7], Story::new(team, 9, 1).bundle(b"carried in"));
    net.run_for(secs(10));
    assert_eq!(net.status(outsider), Status::Seeking(Seeking::Barred));
    net.assert_all_heard(net.id(outsider), &[]);
    net.say(net.members[4], "invited");
    net.run_for(secs(2));
    net.assert_all_heard(net.id(net.members[4]), &[b"invited"]);
}

#[test]
fn spectators_talk_in_a_sub_channel_unless_the_charter_says_otherwise() {
    let mut net = by_invitation(8, |terms| terms.has_spectators = true);
    let (team, spectator) = (form_team(&mut net), net.members[3]);
    net.publish(spectator, team, "among ourselves").unwrap();
    net.run_for(secs(2));
    net.assert_all_heard(net.id(spectator), &[b"among ourselves"]);

    net.amend(|terms| terms.has_roles_in_sub_channels = true);
    net.run_for(secs(2));
    assert_eq!(net.publish(spectator, team, "again"), Err(PublishError::NoFloor));
    net.channel = team;
    net.tell_all(spectator, Story::new(team, 4, 1).bundle(b"anyway"));
    net.run_for(secs(2));
    net.assert_all_heard(net.id(spectator), &[]);
}

#[test]
fn with_one_epoch_for_each_key_a_restart_is_heard_and_a_second_story_is_not() {
    let mut net = Net::new(1, Network::default(), owned_lobby(|_| ())).with_channel_of(12);
    let (portal, player) = (net.members[0], net.members[11]);
    let id = net.id(player);
    net.say(player, "before the term");
    net.amend(|terms| terms.has_one_epoch_per_key = true);
    net.run_for(secs(2));
    net.say(player, "first run");
    net.run_for(secs(2));
    let mut second_story = Story::new(net.channel, 12, 1);
    net.tell_all(player, second_story.bundle(b"second story"));
    net.run_for(secs(2));
    net.restart_through(player, &[portal]);
    net.say(player, "second run");
    net.run_for(secs(5));
    net.assert_all_heard(id, &[b"before the term", b"first run", b"second run"]);
    assert_eq!(net.audit().check(), Ok(()));
}

#[test]
fn of_two_runs_of_one_key_that_spoke_apart_the_later_is_heard_and_the_earlier_is_told() {
    let spec = owned_lobby(|terms| terms.has_one_epoch_per_key = true);
    let mut net = Net::new(1, Network::default(), spec).with_channel_of(40);
    let (earlier, far) = (net.members[39], net.members[20..].to_vec());
    net.turn(earlier, None);
    net.say(earlier, "earlier");
    net.partition(&far);
    net.run_for(secs(15));
    let later = net.add_host_with(identity(40), Config::default());
    net.enter(later, &[net.members[0]]);
    net.turn(later, None);
    net.say(later, "later");
    net.run_for(secs(5));
    net.heal();
    net.wait("the news", |net| net.status(earlier) == Status::Excluded(Exclusion::Superseded));
    net.run_for(secs(20));
    net.words_of(net.id(later));
    net.say(later, "alone now");
    net.run_for(secs(5));
    net.assert_all_heard(net.id(later), &[b"alone now"]);
}
