//! The mio shell's `Driver`, registered in a `mio::Poll` that is not its own.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    net::SocketAddr,
    rc::Rc,
    time::{Duration, Instant},
};

use mio::{Events, Interest, Poll, Token};
use relaygrid_mio::{Bytes, ChannelId, ChannelSpec, Driver, Event, Identity, PublishError, Stats};

use super::on_loopback;
use crate::{Member, PATIENCE, Shell};

/// Drivers that are polled only when their sockets or timeouts call for it.
///
/// They share a thread with the scenario, so they run only while one of them is being waited for.
#[derive(Clone)]
pub struct GameLoop(Rc<RefCell<Loop>>);

struct Loop {
    poll: Poll,
    drivers: BTreeMap<Token, Driver>,
    started: usize,
}

impl Default for GameLoop {
    fn default() -> Self {
        let poll = Poll::new().expect("a poll");
        Self(Rc::new(RefCell::new(Loop { poll, drivers: BTreeMap::new(), started: 0 })))
    }
}

impl Loop {
    fn driver(&mut self, token: Token) -> &mut Driver {
        self.drivers.get_mut(&token).expect("a running driver")
    }

    fn register(&mut self, token: Token) {
        let driver = self.drivers.get_mut(&token).expect("a running driver");
        self.poll
            .registry()
            .register(driver, token, Interest::READABLE | Interest::WRITABLE)
            .expect("register");
    }

    fn until<T>(&mut self, token: Token, mut done: impl FnMut(&mut Driver) -> Option<T>) -> T {
        let (started, mut events) = (Instant::now(), Events::with_capacity(64));
        loop {
            if let Some(result) = done(self.driver(token)) {
                return result;
            }
            assert!(started.elapsed() < PATIENCE, "waited in vain");
            let timeout =
                self.drivers.values().filter_map(Driver::timeout).fold(PATIENCE, Duration::min);
            self.poll.poll(&mut events, Some(timeout)).expect("poll");
            for (token, driver) in &mut self.drivers {
                if events.iter().any(|event| event.token() == *token)
                    || driver.timeout() == Some(Duration::ZERO)
                {
                    driver.poll().expect("a working socket");
                }
            }
        }
    }
}

impl Shell for GameLoop {
    fn start(&self, identity: Identity, spec: ChannelSpec) -> Box<dyn Member> {
        let mut driver = Driver::bind(on_loopback(identity)).expect("a loopback socket");
        let channel = driver.join(spec).expect("a valid channel");
        let mut game = self.0.borrow_mut();
        game.started += 1;
        let token = Token(game.started);
        game.drivers.insert(token, driver);
        game.register(token);
        Box::new(Player { game: self.0.clone(), token, channel })
    }
}

struct Player {
    game: Rc<RefCell<Loop>>,
    token: Token,
    channel: ChannelId,
}

impl Member for Player {
    fn addr(&self) -> SocketAddr {
        self.game.borrow_mut().driver(self.token).local_addr()
    }

    fn stats(&self) -> Stats {
        self.game.borrow_mut().driver(self.token).node().stats()
    }

    fn publish(&mut self, payload: Bytes) -> Result<u64, PublishError> {
        self.game.borrow_mut().until(self.token, |driver| {
            Some(driver.publish(self.channel, payload.clone()))
                .filter(|outcome| !matches!(outcome, Err(PublishError::Full(_))))
        })
    }

    fn publish_latest(&mut self, payload: Bytes) -> Result<(), PublishError> {
        self.game.borrow_mut().driver(self.token).publish_latest(self.channel, payload)
    }

    fn leave(&mut self) {
        let leave = |driver: &mut Driver| {
            (driver.pending(self.channel) == Some(0)).then(|| driver.leave(self.channel))
        };
        self.game.borrow_mut().until(self.token, leave);
    }

    fn rebind(&mut self) {
        let (addr, mut game) = ((self.addr().ip(), 0).into(), self.game.borrow_mut());
        game.driver(self.token).rebind(addr).expect("a loopback socket");
        game.register(self.token);
    }

    fn next_event(&mut self) -> Event {
        self.game.borrow_mut().until(self.token, Driver::poll_event).1
    }
}

impl Drop for Player {
    fn drop(&mut self) {
        self.game.borrow_mut().drivers.remove(&self.token);
    }
}
