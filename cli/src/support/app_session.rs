//! A node that runs one application, for the commands of files, feeds and auctions.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, bail};
use relaygrid_tokio::{
    ChannelId, ChannelSpec, Contact, Event, JoinError, Node, Running, Status,
    apps::{Access, App, Output},
    directory::News,
};
use serde_json::Value;

use super::{
    events, output, poster::Poster, session::Session, settings::Settings, usage::wrong_call,
};

/// How soon a signal is noticed.
const GLANCE: Duration = Duration::from_millis(50);
/// How long the last messages have to be handed on.
const FLUSH_TIME: Duration = Duration::from_secs(30);
/// The same after a signal or a failure.
const HURRIED_FLUSH_TIME: Duration = Duration::from_secs(3);

/// A node with one application.
pub struct AppSession<A: App> {
    pub app: Running<A>,
    pub node: Node,
    is_stopped: Arc<AtomicBool>,
    pub json: bool,
    /// Whether any of its channels has been connected.
    pub has_connected: bool,
    /// What its channels are called, if it has several.
    pub names: BTreeMap<ChannelId, String>,
    /// For a monitor.
    pub poster: Option<Poster>,
    session: Session,
}

impl<A: App<Event: Send> + Send + 'static> AppSession<A> {
    pub fn start(
        settings: &Settings,
        spec: Option<&ChannelSpec>,
        make: impl FnOnce(&mut dyn Access) -> Result<A>,
    ) -> Result<Self> {
        let is_stopped = Arc::new(AtomicBool::new(false));
        let on_signal = is_stopped.clone();
        ctrlc::set_handler(move || on_signal.store(true, Ordering::Relaxed))?;
        let session = Session::start(settings, settings.setup(spec))?;
        let app = session.node.run(make).inspect_err(|error| {
            if let Some(error @ (JoinError::Name { .. } | JoinError::Portal(_))) =
                error.downcast_ref()
            {
                wrong_call(error)
            }
        })?;
        session.announce()?;
        session.report_nat();
        Ok(Self {
            app,
            node: session.node.clone(),
            is_stopped,
            json: settings.json,
            has_connected: false,
            names: BTreeMap::new(),
            poster: None,
            session,
        })
    }

    /// Makes this member a monitor, if there is a directory.
    pub fn listing_in(self, directory: Option<Contact>) -> Self {
        Self {
            poster: directory
                .map(|directory| Poster::start(self.node.clone(), directory, self.json)),
            ..self
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.is_stopped.load(Ordering::Relaxed)
    }

    /// Waits a moment for the application's next event, and prints those of its channels.
    pub fn poll(&mut self) -> Result<Option<A::Event>> {
        match self.app.recv_timeout(GLANCE) {
            Ok(Output::App(event)) => return Ok(Some(event)),
            Ok(Output::Channel(_, Event::Message(_) | Event::Latest(_) | Event::Direct(_))) => {}
            Ok(Output::Channel(_, Event::Status(Status::Excluded(why)))) => bail!(why),
            Ok(Output::Channel(channel, event)) => {
                self.has_connected |=
                    matches!(event, Event::Status(status) if status.is_connected());
                if let Some(poster) = &self.poster
                    && event == Event::Directory(News::Listed)
                {
                    poster.post_again();
                }
                events::print_in(self.names.get(&channel).map(String::as_str), &event, self.json)?;
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => bail!("the node has stopped"),
        }
        Ok(None)
    }

    /// Prints a line of data, in the form that was asked for.
    pub fn print(&self, object: Value, line: impl std::fmt::Display) -> Result<()> {
        if self.json { output::data(object) } else { output::data(line) }
    }

    /// Does `work` and leaves in good order. Also returns whether its last messages were handed on.
    pub fn play(mut self, work: impl FnOnce(&mut Self) -> Result<()>) -> Result<bool> {
        let outcome = work(&mut self);
        if self.poster.as_ref().is_some_and(|poster| !poster.flush(HURRIED_FLUSH_TIME)) {
            output::status("the directory has not been told the latest");
        }
        let Self { app, is_stopped, session, .. } = self;
        let ((tell, flushed), started) = (mpsc::channel(), Instant::now());
        thread::spawn(move || tell.send(app.finish_blocking().is_ok()));
        let is_flushed = loop {
            let is_hurried = outcome.is_err() || is_stopped.load(Ordering::Relaxed);
            match flushed.recv_timeout(GLANCE) {
                Err(_)
                    if started.elapsed()
                        < if is_hurried { HURRIED_FLUSH_TIME } else { FLUSH_TIME } => {}
                answer => break answer == Ok(true),
            }
        };
        session.close()?;
        outcome.map(|()| is_flushed)
    }
}
