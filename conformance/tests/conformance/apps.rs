//! An application behind the handles, against one in a game loop.

use std::time::{Duration, Instant};

use relaygrid_conformance::PATIENCE;
use relaygrid_mio::Driver;
use relaygrid_tokio::{
    apps::{App, Output, files::*},
    *,
};

use crate::handles::{lobby, loopback, on_both_shells};

#[test]
fn a_game_loop_gets_a_file_and_chat_in_one_channel_from_a_running_application() {
    on_both_shells(|spawn| {
        let (node, mut store) = (spawn(loopback()), Memory::new(0));
        let file = store.add(vec![7; 200_000]);
        let mut sender = node.run(|node| Files::join(node, lobby(), store)).unwrap();
        sender.call(|files, _| files.publish("map", 200_000, file)).unwrap();
        sender.channel(lobby().id()).unwrap().publish_blocking("here it comes").unwrap();

        let (mut driver, spec) =
            (Driver::bind(loopback()).unwrap(), lobby().portal(node.local_addr()));
        let mut files =
            Files::join(&mut driver.access(), spec, Memory::new(1 << 20)).unwrap().receive(1 << 20);
        let (mut outputs, started) = (Vec::new(), Instant::now());
        while !matches!(
            sender.recv_timeout(Duration::from_millis(1)),
            Ok(Output::App(FileEvent::Holders { count: 1, .. }))
        ) {
            assert!(started.elapsed() < PATIENCE);
            driver.poll().unwrap();
            while let Some((channel, event)) = driver.poll_event() {
                outputs.extend(files.handle(&mut driver.access(), channel, event));
            }
            files.advance(&mut driver.access());
            outputs.extend(std::iter::from_fn(|| files.poll_event()).map(Output::App));
        }
        let mut found = Vec::new();
        for output in outputs {
            match output {
                Output::App(FileEvent::Saved { info, .. }) => {
                    found.push(files.store().get(info.id).unwrap().to_vec())
                }
                Output::Channel(_, Event::Message(it)) => found.push(it.payload.into()),
                _ => {}
            }
        }
        assert!(found == [b"here it comes".to_vec(), vec![7; 200_000]]);

        node.close_blocking().unwrap();
        let end = std::iter::repeat_with(|| sender.recv_timeout(PATIENCE)).find_map(Result::err);
        assert_eq!(end, Some(std::sync::mpsc::RecvTimeoutError::Disconnected));
    });
}

#[test]
fn an_application_outlives_a_channel_that_is_left_and_leaves_even_one_whose_handle_is_held() {
    on_both_shells(|spawn| {
        let (node, other) = (spawn(loopback()), ChannelSpec::new("conformance", "other"));
        let mut app = node
            .run(|node| {
                node.join(other.clone()).and_then(|_| Files::join(node, lobby(), Memory::new(0)))
            })
            .unwrap();
        app.channel(other.id()).unwrap().leave_blocking().unwrap();
        let (guest, _) = spawn(loopback()).join(lobby().portal(node.local_addr())).unwrap();
        guest.publish_blocking("still there?").unwrap();
        while !matches!(app.recv_timeout(PATIENCE).unwrap(), Output::Channel(_, Event::Message(_)))
        {
        }

        let held = app.channel(lobby().id()).unwrap();
        drop(app);
        assert_eq!(held.status(), None);
        node.close_blocking().unwrap();
        assert!(node.rebind(node.local_addr()).is_err());
    });
}
