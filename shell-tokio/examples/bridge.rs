//! Keeps an audience out of a match: the players have a private channel, and one node that is in both
//! repeats what they say in a channel of spectators, where only it may publish.
//!
//! Run it with `cargo run --example bridge`.

use std::error::Error;

use relaygrid_tokio::{Channel, ChannelSpec, Event, Events, Invitation, Setup, Terms};

/// The spectators have only the bridge's word for who said what.
async fn bridge(mut players: Events, stands: Channel) -> Result<(), Box<dyn Error + Send + Sync>> {
    while let Some(event) = players.recv().await {
        let line = match event {
            Event::Message(it) => format!("{:.8}: {}", it.origin, it.payload.escape_ascii()),
            Event::Gap(gap) => format!("(missed some of {:.8})", gap.origin),
            _ => continue,
        };
        stands.publish(line).await?;
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn Error + Send + Sync>> {
    let (setup, key) =
        (Setup::default().listen("127.0.0.1:0".parse()?), relaygrid_tokio::generate_identity()?);
    let node = relaygrid_tokio::spawn(setup.clone().identity(key.clone()))?;
    let mut terms = Terms::default();
    terms.has_spectators = true;
    let game = ChannelSpec::new("example", "match").secret(b"use 32 random bytes in a real game");
    let stands = ChannelSpec::new("example", "stands").owned(&key, terms)?;
    tokio::spawn(bridge(node.join(game.clone())?.1, node.join(stands.clone())?.0));

    // This text is all that a spectator is given.
    let ticket = Invitation::new(&stands.portal(node.local_addr())).to_text();
    let (seat, mut view) =
        relaygrid_tokio::spawn(setup.clone())?.join(ticket.parse::<Invitation>()?.spec())?;
    seat.connected().await?;
    println!("the spectator shouts: {}", seat.try_publish("boo").expect_err("it has no floor"));

    let (player, _) = relaygrid_tokio::spawn(setup)?.join(game.portal(node.local_addr()))?;
    player.publish("e2-e4").await?;
    while let Some(event) = view.recv().await {
        if let Event::Message(it) = event {
            println!("the spectator sees {}", String::from_utf8_lossy(&it.payload));
            break;
        }
    }
    Ok(())
}
