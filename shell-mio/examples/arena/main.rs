//! A race for coins in the terminal. Positions are latest values, coins are taken by reliable messages, and a rule
//! convicts whoever moves too fast. Run each of these in a terminal of its own, after `cargo run --example`:
//!
//! ```sh
//! arena -- host arena.txt            # writes the invitation; add an ADDRESS:PORT to play across machines
//! arena -- play arena.txt
//! arena -- watch arena.txt           # a spectator, whom no member would listen to
//! arena -- play arena.txt --cheat    # the first move jumps to the coin
//! ```

mod game;
mod screen;

use std::{error::Error, fs, thread, time::Duration};

use relaygrid_mio::{
    ChannelSpec, Driver, Event, Invitation, Seeking, Setup, Status, Terms, generate_identity,
};

use self::{
    game::{ANYTHING_GOES, Game, HEIGHT, RULE, WIDTH},
    screen::{Key, Screen},
};

const FRAME: Duration = Duration::from_millis(33);
const USAGE: &str = "usage: arena host FILE [ADDRESS:PORT] | play FILE [--cheat] | watch FILE";

fn main() -> Result<(), Box<dyn Error>> {
    let (mut args, key) = (Vec::from_iter(std::env::args().skip(1)), generate_identity()?);
    let cheats = args.pop_if(|last| last == "--cheat").is_some();
    let ([role, file, rest @ ..], me, setup) =
        (&args[..], key.peer_id(), Setup::default().identity(key.clone()))
    else {
        return Err(USAGE.into());
    };
    let (mut driver, spec) = match (role.as_str(), rest) {
        ("host", [] | [_]) => {
            let driver = Driver::bind(
                setup.listen(rest.first().map_or("127.0.0.1:0", String::as_str).parse()?),
            )?;
            let mut terms = Terms::default();
            terms.has_spectators = true;
            let spec = ChannelSpec::new("example", "arena").rule(RULE).owned(&key, terms)?;
            fs::write(file, Invitation::new(&spec.clone().portal(driver.local_addr())).to_text())?;
            (driver, spec)
        }
        ("play" | "watch", []) => {
            (Driver::bind(setup)?, fs::read_to_string(file)?.parse::<Invitation>()?.spec())
        }
        _ => return Err(USAGE.into()),
    };
    let arena = driver.join(spec.rule(if cheats { ANYTHING_GOES } else { RULE }))?;

    let (screen, mut game, mut has_asked) = (Screen::open()?, Game::default(), role == "watch");
    loop {
        driver.poll()?;
        while let Some((_, event)) = driver.poll_event() {
            game.handle(&event);
            match event {
                // All join as spectators. Those that ask are named in the charter, while it has room.
                Event::FloorAsked(peer) if role == "host" => {
                    let mut terms = driver.node().charter(arena).ok_or("no charter")?.terms();
                    terms.participants.insert(peer);
                    _ = driver.amend(arena, &key, terms);
                }
                Event::Status(out @ (Status::Excluded(_) | Status::Seeking(Seeking::Barred))) => {
                    return Err(out.to_string().into());
                }
                _ => {}
            }
        }
        let (status, is_playing) = (
            driver.node().status(arena).ok_or("not joined")?,
            driver.node().floor(arena).is_none(),
        );
        if status.is_connected() && !is_playing && !has_asked {
            has_asked = driver.ask_for_floor(arena).is_ok();
        }
        let step = match screen.key()? {
            Some(Key::Quit) => return Ok(driver.close()?),
            Some(Key::Step(right, down)) => (right, down),
            None => (0, 0),
        };
        if is_playing {
            let (coin, coin_at, player) = (game.coin, game.coin_at(), game.player(me));
            let (x, y) = (
                player.at.0.saturating_add_signed(step.0),
                player.at.1.saturating_add_signed(step.1),
            );
            player.at = if cheats && step != (0, 0) {
                coin_at
            } else {
                (x.min(WIDTH - 1), y.min(HEIGHT - 1))
            };
            // It is sent every frame, so one that is lost is made up for by the next.
            driver.publish_latest(arena, vec![player.at.0, player.at.1, coin])?;
            if player.at == coin_at {
                let score = game.scores()[&me].saturating_add(1).min(u8::MAX.into()) as u8;
                let seq = driver.publish(arena, vec![coin, score])?;
                game.take_coin(me, driver.node().epoch(arena).ok_or("not joined")?, seq, coin);
            }
            driver.poll()?;
        }
        game.forget_absent();
        screen.draw(
            &game,
            me,
            &format!("{}, {status}", if is_playing { "Playing" } else { "Watching" }),
        )?;
        thread::sleep(FRAME);
    }
}
