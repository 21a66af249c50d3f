//! Charters, the floor, rules and alerts, on real sockets.

use relaygrid_conformance::PATIENCE;
use relaygrid_mio::Driver;
use relaygrid_tokio::*;

use crate::handles::{lobby, loopback, next_message, on_both_shells};

fn key(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

fn find<T>(events: &mut Events, pick: impl Fn(Event) -> Option<T>) -> T {
    std::iter::repeat_with(|| events.recv_timeout(PATIENCE).unwrap()).find_map(pick).unwrap()
}

fn lecture() -> ChannelSpec {
    let mut terms = Terms::default();
    (terms.has_spectators, terms.is_invited_only) = (true, true);
    lobby().secret(&[7; 16]).owned(&key(1), terms).unwrap()
}

fn invited(portal: std::net::SocketAddr) -> ChannelSpec {
    let invitation = Invitation::new(&lecture().portal(portal)).for_bearer(&key(1), &key(2), None);
    invitation.unwrap().to_text().parse::<Invitation>().unwrap().spec()
}

#[test]
fn an_invited_spectator_is_given_the_floor_loses_it_and_is_banned() {
    on_both_shells(|spawn| {
        let (owner, guest) = (spawn(loopback().identity(key(1))), spawn(loopback()));
        let (chair, mut heard) = owner.join(lecture()).unwrap();
        let (seat, mut told) = guest.join(invited(owner.local_addr())).unwrap();
        assert_eq!(seat.publish_blocking("early"), Err(PublishError::NoFloor));
        seat.ask_for_floor().unwrap();
        let asker =
            find(&mut heard, |it| if let Event::FloorAsked(peer) = it { Some(peer) } else { None });
        let mut floor =
            || find(&mut told, |it| matches!(it, Event::Floor { .. }).then(|| seat.floor()));
        chair.grant_floor(&key(1), asker, 5).unwrap();
        assert_eq!(floor(), Some(5));
        seat.publish_blocking("a question").unwrap();
        assert_eq!(next_message(&mut heard).payload, "a question");
        chair.revoke_floor(&key(1), asker).unwrap();
        assert_eq!(floor(), Some(0));

        let mut terms = chair.charter().unwrap().terms();
        terms.bans.insert(asker);
        assert_eq!(chair.amend(&key(1), terms).unwrap().version(), 2);
        find(&mut told, |it| {
            (it == Event::Status(Status::Excluded(Exclusion::Banned))).then_some(())
        });
        assert!(seat.connected_blocking().is_err());
    });
}

#[test]
fn a_suspect_is_reported_and_muted_and_then_convicted_by_the_rule() {
    const SHORT: Rule = Rule::new("short", 1).messages(1, |run| run[0].len() < 8);
    on_both_shells(|spawn| {
        let (honest, cheat) = (spawn(loopback()), spawn(loopback()));
        let (channel, mut heard) = honest.join(lobby().rule(SHORT)).unwrap();
        let lax = lobby().rule(Rule::new("short", 1).messages(1, |_| true));
        let (rogue, mut told) = cheat.join(lax.portal(honest.local_addr())).unwrap();
        rogue.connected_blocking().unwrap();
        channel.accuse(cheat.peer_id(), "shifty").unwrap();
        assert_eq!(
            find(&mut told, |it| if let Event::Alert(it) = it { Some(it.note) } else { None }),
            "shifty"
        );

        channel.set_muted(cheat.peer_id(), true);
        rogue.publish_blocking("fine").unwrap();
        rogue.flush_blocking().unwrap();
        rogue.publish_blocking("far too long").unwrap();
        let first = find(&mut heard, |it| {
            matches!(it, Event::Message(_) | Event::Evicted(_)).then_some(it)
        });
        let Event::Evicted(Eviction { cause: Cause::Proof(proof), .. }) = first else {
            panic!("{first:?}")
        };
        assert_eq!((proof.check(Some(&SHORT)), proof.offender()), (Ok(()), cheat.peer_id()));
    });
}

#[test]
fn a_game_loop_gives_the_floor_and_shuts_its_channel_down() {
    let mut owner = Driver::bind(loopback().identity(key(1))).unwrap();
    let (channel, mut guest) = (owner.join(lecture()).unwrap(), Driver::bind(loopback()).unwrap());
    guest.join(invited(owner.local_addr())).unwrap();
    guest.ask_for_floor(channel).unwrap();
    let began = std::time::Instant::now();
    while guest.node().status(channel) != Some(Status::Excluded(Exclusion::Closed)) {
        assert!(began.elapsed() < PATIENCE);
        owner.poll().and(guest.poll()).unwrap();
        _ = guest.publish(channel, "thank you");
        match owner.poll_event() {
            Some((_, Event::FloorAsked(peer))) => {
                owner.grant_floor(channel, &key(1), peer, 1).unwrap()
            }
            Some((_, Event::Message(_))) => {
                let mut terms = Terms::default();
                terms.is_closed = true;
                owner.amend(channel, &key(1), terms).unwrap();
            }
            _ => std::thread::yield_now(),
        }
    }
    assert_eq!(guest.node().published(channel), 1);
}

#[test]
fn a_rate_limit_paces_an_invited_player_whose_moves_bear_their_times() {
    const TIMED: Rule = Rule::new("timed", 1).timed_messages(2, |_| true);
    let mut terms = Terms::default();
    (terms.is_invited_only, terms.has_one_epoch_per_key) = (true, true);
    terms.rate_limit = Some(RateLimit::per_second(20, 2000));
    let spec = lobby().owned(&key(1), terms).unwrap().rule(TIMED);
    on_both_shells(|spawn| {
        let (owner, player) = (spawn(loopback().identity(key(1))), spawn(loopback()));
        let (channel, mut heard) = owner.join(spec.clone()).unwrap();
        let invitation = Invitation::new(&spec.clone().portal(owner.local_addr()));
        let invited = invitation.for_peer(&key(1), player.peer_id(), None).unwrap();
        let (seat, _events) = player.join(invited.spec()).unwrap();
        seat.connected_blocking().unwrap();
        for number in 0..60 {
            seat.publish_blocking(vec![number]).unwrap();
        }
        let moves: Vec<_> = (0..60).map(|_| next_message(&mut heard)).collect();
        assert!(
            moves.iter().map(|word| &word.payload[..]).eq((0..60).collect::<Vec<u8>>().chunks(1))
        );
        // One burst is signed at once, and another may wait. The third had to wait for room.
        assert!((moves[59].time.unwrap() - moves[0].time.unwrap()).as_millis() >= 900);
        assert_eq!(channel.stats().unwrap().over_rate_limit, 0);
    });
}
