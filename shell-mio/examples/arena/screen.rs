//! The terminal.

use std::{
    io::{self, Write, stdout},
    time::Duration,
};

use crossterm::{
    cursor::{Hide, MoveTo, Show},
    event::{self, KeyCode, KeyModifiers},
    execute, queue,
    style::Print,
    terminal::{self, Clear, ClearType, EnterAlternateScreen, LeaveAlternateScreen},
};
use relaygrid_mio::PeerId;

use crate::game::{Game, HEIGHT, WIDTH};

pub enum Key {
    Step(i8, i8),
    Quit,
}

/// Gives the terminal back when it is dropped.
pub struct Screen;

impl Screen {
    pub fn open() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        execute!(stdout(), EnterAlternateScreen, Hide).map(|()| Self)
    }

    /// The next key that matters, if one is waiting.
    pub fn key(&self) -> io::Result<Option<Key>> {
        while event::poll(Duration::ZERO)? {
            let Some(key) = event::read()?.as_key_press_event() else { continue };
            return Ok(Some(match key.code {
                KeyCode::Left => Key::Step(-1, 0),
                KeyCode::Right => Key::Step(1, 0),
                KeyCode::Up => Key::Step(0, -1),
                KeyCode::Down => Key::Step(0, 1),
                KeyCode::Char('q') => Key::Quit,
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => Key::Quit,
                _ => continue,
            }));
        }
        Ok(None)
    }

    pub fn draw(&self, game: &Game, me: PeerId, status: &str) -> io::Result<()> {
        let mark = |peer: &PeerId| if *peer == me { "@".into() } else { format!("{peer:.1}") };
        let square = |at| match game.players.iter().find(|(_, it)| it.at == at) {
            Some((peer, _)) => mark(peer),
            None => if at == game.coin_at() { "$" } else { "." }.into(),
        };
        let board = (0..HEIGHT).map(|y| (0..WIDTH).map(|x| square((x, y))).collect());
        let scores = game
            .scores()
            .into_iter()
            .map(|(peer, score)| format!("{} {peer:.4}: {score}   ", mark(&peer)));
        let heading = format!("Arrows move, q quits. {status}");
        let (lines, mut out) = (
            [heading].into_iter().chain(board).chain([scores.collect()]).chain(game.log.clone()),
            stdout().lock(),
        );
        for (row, line) in (0..).zip(lines) {
            queue!(out, MoveTo(0, row), Print(line), Clear(ClearType::UntilNewLine))?;
        }
        out.flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        _ = execute!(stdout(), Show, LeaveAlternateScreen);
        _ = terminal::disable_raw_mode();
    }
}
