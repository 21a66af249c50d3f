//! The web page in headless Chromium, through `chromedriver`. With `SCREENSHOTS=DIR`, it saves what it sees.

use std::{process::Command, time::Instant};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{directory::*, folder::*, process::*};

const HOSTILE: &str = "<script>document.title='owned'</script>";

struct Browser {
    session: String,
    _driver: Member,
}

impl Browser {
    fn start() -> Self {
        let mut command = Command::new("chromedriver");
        command.arg("--port=0");
        let driver = Member::spawn(command);
        let started = std::iter::repeat_with(|| driver.line())
            .find(|it| it.contains("successfully"))
            .unwrap();
        let port = started.trim_end_matches('.').rsplit(' ').next().unwrap();
        let flags = "--headless --disable-gpu --disable-quic --disable-background-networking --disable-component-update --window-size=1100,990";
        let sandbox = rustix::process::geteuid().is_root().then_some("--no-sandbox");
        let args: Vec<_> = flags
            .split(' ')
            .chain(sandbox)
            .chain(["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"])
            .collect();
        let mut browser =
            Self { session: format!("http://127.0.0.1:{port}/session"), _driver: driver };
        let opened = browser.post(
            "",
            json!({"capabilities": {"alwaysMatch": {"goog:chromeOptions": {"args": args}}}}),
        );
        browser.session +=
            &format!("/{}", opened["sessionId"].as_str().unwrap_or_else(|| panic!("{opened}")));
        browser
    }

    fn post(&self, path: &str, body: Value) -> Value {
        value(agent().post(format!("{}{path}", self.session)).send(body.to_string()).unwrap())
    }

    fn eval(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    #[track_caller]
    fn sees(&self, selector: &str, text: &str) {
        let (started, texts) = (
            Instant::now(),
            format!("[...document.querySelectorAll({selector:?})].map(it => it.textContent)"),
        );
        while !self.eval(&texts).as_array().is_some_and(|all| all.contains(&text.into())) {
            assert!(started.elapsed() < PATIENCE, "{}", self.eval(&texts));
        }
    }

    fn shoot(&self, name: &str) {
        let Some(folder) = std::env::var_os("SCREENSHOTS") else { return };
        let image = value(agent().get(format!("{}/screenshot", self.session)).call().unwrap());
        let image = data_encoding::BASE64.decode(image.as_str().unwrap().as_bytes()).unwrap();
        std::fs::write(std::path::Path::new(&folder).join(name), image).unwrap();
    }
}

fn value(mut response: ureq::http::Response<ureq::Body>) -> Value {
    response.body_mut().read_to_string().unwrap().parse::<Value>().unwrap()["value"].take()
}

impl Drop for Browser {
    fn drop(&mut self) {
        _ = agent().delete(&self.session).call();
    }
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_watcher_sees_a_member_leave_and_a_bid_arrive_and_markup_as_text() {
    let here = Folder::new();
    let (portal, browser) = (Portal::start(&here, "127.0.0.1:0"), Browser::start());
    let members: Vec<_> =
        (0..9).map(|_| portal.member(&["join", HOSTILE, "--app", "arena"])).collect();
    let _seller =
        portal.member(&["auction", "sell", "market", HOSTILE, "--minimum", "100", "--pace", "600"]);
    browser.post("/url", json!({"url": portal.url}));
    // A page that was loaded again would have lost this.
    browser.eval("window.isLive = true");
    browser.sees(".world a", HOSTILE);
    browser.sees(".auction bdi", HOSTILE);
    let _bidder = run_offered(
        &browser.eval("document.querySelector('.auction .command').textContent"),
        &here,
    );
    browser.sees(".auction .amount", "100");
    assert_eq!(
        browser.eval("[window.isLive, document.scripts.length, document.title]"),
        json!([true, 1, "relaygrid directory"])
    );
    browser.shoot("overview.png");

    browser.eval("document.querySelector('.world a').click()");
    browser.sees("#members", "9");
    browser.sees("#links", "27");
    let drawn = format!("document.querySelectorAll('[data-peer=\"{}\"]').length", members[0].peer);
    assert_eq!(browser.eval(&format!("[window.isLive = true, {drawn}]")), json!([true, 1]));
    members[0].signal(Signal::TERM);
    browser.sees("#members", "8");
    assert_eq!(
        browser.eval(&format!("[window.isLive, {drawn}, document.scripts.length]")),
        json!([true, 0, 1])
    );
    assert_eq!(browser.eval("document.title"), format!("{HOSTILE} - relaygrid"));
    assert_eq!(
        browser.eval(
            "performance.getEntriesByType('resource').filter(it => !it.name.startsWith(origin))"
        ),
        json!([])
    );
    portal.order(&here, &format!("expel {HOSTILE} --app arena {}", members[1].peer));
    browser.sees(".evicted code", &members[1].peer[..8]);
    browser.shoot("channel.png");

    drop(portal);
    browser.sees("#stale", "The directory does not answer. This is out of date.");
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn the_demo_keeps_running_behind_the_page_and_is_seen_to_heal() {
    let mut command = Command::new(BINARY);
    command.args(["demo", "--peers", "24", "--http", "0"]);
    let (mut demo, browser) = (Member::spawn(command), Browser::start());
    let after = |start: &str| {
        std::iter::repeat_with(|| demo.line())
            .find_map(|it| it.strip_prefix(start).map(String::from))
            .unwrap()
    };
    browser.post("/url", json!({"url": after("Watch it heal at ").split(',').next()}));
    after("6 join");
    // Three have left, and three that have crashed are yet to be missed.
    browser.sees("#members", "27");
    browser.sees("#members", "24");
    browser.sees("#links", "72");
    browser.shoot("demo.png");
    demo.signal(Signal::INT);
    assert_eq!(demo.exit_code(), 0);
}
