//! Keeps a directory's listings up to date, on a thread of its own, however often that is down.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError},
    thread,
    time::Duration,
};

use relaygrid_tokio::{
    Contact, Node,
    directory::{DirectoryError, Request},
};
use serde_json::json;

use super::output;

const RETRY: Duration = Duration::from_secs(1);
/// As many as a directory takes of one channel.
const MAX_LISTINGS: usize = 4096;

#[derive(Default)]
struct Listings {
    all: BTreeMap<String, Request>,
    unsent: VecDeque<String>,
    is_sending: bool,
}

#[derive(Clone, Default)]
pub struct Poster(Arc<(Mutex<Listings>, Condvar)>);

impl Poster {
    pub fn start(node: Node, directory: Contact, json: bool) -> Self {
        let poster = Self::default();
        let worker = poster.clone();
        thread::spawn(move || worker.work(&node, directory, json));
        poster
    }

    fn change(&self, change: impl FnOnce(&mut Listings)) {
        change(&mut self.lock());
        self.0.1.notify_all();
    }

    fn lock(&self) -> MutexGuard<'_, Listings> {
        self.0.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn has(&self, name: &str) -> bool {
        self.lock().all.contains_key(name)
    }

    /// In place of any other under `name`.
    pub fn post(&self, name: String, request: Request) {
        self.change(|queue| {
            if queue.all.len() >= MAX_LISTINGS
                && let Some(sent) = queue
                    .all
                    .keys()
                    .find(|key| !queue.unsent.contains(key))
                    .or(queue.unsent.front())
                    .cloned()
            {
                queue.all.remove(&sent);
                queue.unsent.retain(|other| *other != sent);
            }
            queue.unsent.extend((!queue.unsent.contains(&name)).then(|| name.clone()));
            queue.all.insert(name, request);
        });
    }

    /// For a directory that may have lost them.
    pub fn post_again(&self) {
        self.change(|queue| queue.unsent = queue.all.keys().cloned().collect());
    }

    /// Returns whether everything was answered in time.
    pub fn flush(&self, patience: Duration) -> bool {
        let waited = self.0.1.wait_timeout_while(self.lock(), patience, |queue| {
            queue.is_sending || !queue.unsent.is_empty()
        });
        !waited.unwrap_or_else(PoisonError::into_inner).1.timed_out()
    }

    fn next(&self) -> Option<(String, Request)> {
        let mut queue = self.0.1.wait_while(self.lock(), |queue| queue.unsent.is_empty()).ok()?;
        let name = queue.unsent.pop_front()?;
        queue.is_sending = true;
        queue.all.get(&name).cloned().map(|request| (name, request))
    }

    fn work(&self, node: &Node, directory: Contact, json: bool) {
        use DirectoryError::*;
        while let Some((name, request)) = self.next() {
            match node.ask_directory_blocking(directory, request) {
                Ok(_) if json => _ = output::data(json!({"event": "posted", "listing": name})),
                // Another monitor was quicker with a later state.
                Ok(_) | Err(Rejected) => {}
                // The member's own status says why it is not listed.
                Err(NoAnswer | TooOften | NotMember | Unknown) => {
                    self.change(|queue| {
                        queue.unsent.extend(
                            (queue.all.contains_key(&name) && !queue.unsent.contains(&name))
                                .then_some(name),
                        )
                    });
                    thread::sleep(RETRY);
                }
                Err(Stopped) => return,
                Err(error) => output::status(format_args!("cannot list the {name}: {error}")),
            }
            self.change(|queue| queue.is_sending = false);
        }
    }
}
