//! A node on a thread of its own.

use std::{io, sync::Arc, task::Wake, time::Instant};

use mio::{Events, Interest, Poll, Registry, Token};
use relaygrid_shell::{Background, Next};

use crate::{Node, Setup, socket::Socket};

/// Every wake-up leads to the same turn, so the token says nothing.
const TOKEN: Token = Token(0);

/// Starts a node on a new thread, which ends when the node stops.
pub fn spawn(setup: Setup) -> io::Result<Node> {
    let poll = Poll::new()?;
    let alarm = Alarm(mio::Waker::new(poll.registry(), TOKEN)?);
    let (background, node) = Background::start(setup, |socket| adopt(poll.registry(), socket))?;
    std::thread::Builder::new()
        .name("relaygrid".into())
        .spawn(|| drive(background, poll, alarm))?;
    Ok(node)
}

fn adopt(registry: &Registry, socket: std::net::UdpSocket) -> io::Result<Socket> {
    let mut socket = Socket::adopt(socket)?;
    registry.register(&mut socket.0, TOKEN, Interest::READABLE)?;
    Ok(socket)
}

struct Alarm(mio::Waker);

impl Wake for Alarm {
    fn wake(self: Arc<Self>) {
        // It fails only if the thread has gone, and the handles then know that it has.
        let _ = self.0.wake();
    }
}

fn drive(mut background: Background<Socket>, mut poll: Poll, alarm: Alarm) {
    let (waker, mut events) = (Arc::new(alarm).into(), Events::with_capacity(4));
    let mut was_blocked = false;
    loop {
        let (deadline, is_blocked) = match background.turn(&waker, |it| adopt(poll.registry(), it))
        {
            Next::Stop => return,
            Next::Again => continue,
            Next::Wait { deadline, writable } => (deadline, writable),
        };
        // A socket becomes writable after every send, so that is asked about only when it matters.
        let mut waited = Ok(());
        if std::mem::replace(&mut was_blocked, is_blocked) || is_blocked {
            let extra = if is_blocked { Interest::WRITABLE } else { Interest::READABLE };
            waited = poll.registry().reregister(
                &mut background.socket().0,
                TOKEN,
                Interest::READABLE | extra,
            );
        }
        let timeout = deadline.map(|deadline| deadline.saturating_duration_since(Instant::now()));
        if let Err(error) = waited.and_then(|()| poll.poll(&mut events, timeout))
            && error.kind() != io::ErrorKind::Interrupted
        {
            background.fail(error);
            return;
        }
    }
}
