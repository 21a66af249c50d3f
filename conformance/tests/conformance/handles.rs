//! What the handles promise about cancelling, dropping and stopping.

use std::{io::ErrorKind, net::Ipv4Addr};

use futures_lite::future::{block_on, poll_once};
use relaygrid_conformance::{
    PATIENCE,
    shells::{Executor, Tokio},
};
use relaygrid_tokio::*;

use crate::AsyncStd;

pub fn lobby() -> ChannelSpec {
    ChannelSpec::new("conformance", "lobby")
}

pub fn loopback() -> Setup {
    Setup::default().listen((Ipv4Addr::LOCALHOST, 0).into())
}

/// Runs a test with the way to start a node on each real shell.
pub fn on_both_shells(test: impl Fn(&dyn Fn(Setup) -> Node)) {
    let tokio = Tokio::default();
    test(&|setup| tokio.spawn(setup));
    test(&|setup| AsyncStd.spawn(setup));
}

pub fn next_message(events: &mut Events) -> Message {
    loop {
        if let Event::Message(message) = events.recv_timeout(PATIENCE).unwrap() {
            return message;
        }
    }
}

#[test]
fn a_publish_that_is_cancelled_while_it_waits_sends_nothing() {
    on_both_shells(|spawn| {
        let (founder, joiner) = (spawn(loopback()), spawn(loopback()));
        let (channel, _) = founder.join(lobby()).unwrap();
        assert_eq!(channel.try_publish(vec![0; MAX_MESSAGE_SIZE]), Ok(1));
        assert_eq!(channel.try_publish("refused"), Err(PublishError::Full("refused".into())));
        assert_eq!(block_on(poll_once(channel.publish("cancelled"))), None);
        assert_eq!(block_on(poll_once(channel.leave())), None);

        let (_, mut events) = joiner.join(lobby().portal(founder.local_addr())).unwrap();
        assert_eq!(AsyncStd.wait(channel.publish("kept")), Ok(2));
        assert_eq!(next_message(&mut events).seq, 1);
        assert_eq!(next_message(&mut events).payload, "kept");
    });
}

#[test]
fn clones_publish_from_many_threads_into_one_order() {
    on_both_shells(|spawn| {
        let (founder, joiner) = (spawn(loopback()), spawn(loopback()));
        let (channel, _) = founder.join(lobby()).unwrap();
        let (_, mut events) = joiner.join(lobby().portal(founder.local_addr())).unwrap();
        for thread in 0..4u8 {
            let channel = channel.clone();
            std::thread::spawn(move || {
                (0..200)
                    .try_for_each(|n| channel.publish_blocking([thread, n].repeat(2000)).map(drop))
            });
        }
        let mut counts = [0; 4];
        for _ in 0..800 {
            let payload = next_message(&mut events).payload;
            assert_eq!(payload[1], counts[usize::from(payload[0])]);
            counts[usize::from(payload[0])] += 1;
        }
    });
}

#[test]
fn closing_ends_every_wait_and_frees_the_port() {
    on_both_shells(|spawn| {
        let node = spawn(loopback());
        let (channel, mut events) = node.join(lobby()).unwrap();
        channel.try_publish(vec![0; MAX_MESSAGE_SIZE]).unwrap();
        let mut publish = Box::pin(channel.publish("waits"));
        assert_eq!(block_on(poll_once(&mut publish)), None);
        let in_use = relaygrid_mio::spawn(Setup::default().listen(node.local_addr()));
        assert_eq!(in_use.unwrap_err().kind(), ErrorKind::AddrInUse);

        AsyncStd.wait(node.close()).unwrap();
        assert_eq!(AsyncStd.wait(publish), Err(PublishError::NotJoined));
        assert!(channel.flush_blocking().is_err() && channel.connected_blocking().is_err());
        assert_eq!((events.recv_blocking(), channel.status()), (None, None));
        assert_eq!(node.join(lobby()).unwrap_err(), JoinError::Stopped);
        assert_eq!(
            spawn(Setup::default().listen(node.local_addr())).local_addr(),
            node.local_addr()
        );
    });
}

#[test]
fn a_runtime_that_shuts_down_under_a_node_is_reported() {
    let tokio = Tokio::default();
    let node = tokio.spawn(loopback());
    let (_channel, mut events) = node.join(lobby()).unwrap();
    drop(tokio);
    assert_eq!(events.recv_blocking(), None);
    assert!(node.close_blocking().is_err());
}

#[test]
fn a_handle_of_an_earlier_stay_does_not_touch_the_next() {
    on_both_shells(|spawn| {
        let node = spawn(loopback());
        let old = node.join(lobby()).unwrap();
        assert_eq!(node.join(lobby()).unwrap_err(), JoinError::AlreadyJoined);
        old.0.leave_blocking().unwrap();
        let (new, _) = node.join(lobby()).unwrap();
        assert_eq!(old.0.try_publish("stale"), Err(PublishError::NotJoined));
        drop(old);
        assert_eq!(new.status(), Some(Status::Alone));
        drop(new);
        assert!(node.join(lobby()).is_ok(), "dropping the last handle leaves the channel");
    });
}

#[test]
fn a_bad_spec_is_refused_with_its_reason() {
    let node = AsyncStd.spawn(loopback());
    let error = |spec| node.join(spec).unwrap_err().to_string();
    assert_eq!(error(lobby().degree(2)), "the degree must be from 3 to 32, not 2");
    assert_eq!(error(lobby().latest_hop_limit(0)), "the hop limit must be from 1 to 255, not 0");
    assert_eq!(error(ChannelSpec::new("game", "")), "a channel's name must be 1 to 255 bytes long");
    assert!(error(lobby().portal((Ipv4Addr::LOCALHOST, 0).into())).contains("cannot be dialled"));
}
