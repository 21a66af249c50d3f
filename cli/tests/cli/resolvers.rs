//! The DNS gateway, as `dig` and unbound see it.

use std::{net::UdpSocket, process::Command};

use crate::{
    names::{publish, start},
    process::{Member, run},
};

/// What `dig` prints, with single spaces.
fn dig(server: &str, query: &str) -> String {
    let (ip, port) = server.split_once(':').unwrap();
    let mut command = Command::new("dig");
    command.args(["-r", &format!("@{ip}"), "-p", port, "+timeout=30"]).args(query.split(' '));
    let output = String::from_utf8(command.output().unwrap().stdout).unwrap();
    output.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn gateway() -> (Member, String) {
    let args = ["portal", "--dns", "127.0.0.1:0", "--dns-suffix", "p2p.example"];
    let (portal, dns) = start(&args, "dns");
    (portal, dns["addr"].as_str().unwrap().into())
}

/// What holds whether `server` is the gateway or a resolver in front of it. Returns the holders
/// of a name whose answer is too large for UDP.
fn assert_answers(server: &str, portal: &Member) -> [Member; 20] {
    let alice = publish("alice", portal, &[]);
    let crowd = [(); 20].map(|()| publish("crowd", portal, &[]));
    let srv = format!("0 1 {} {}.p2p.example.", alice.addr.split_once(':').unwrap().1, alice.peer);
    for transport in ["+notcp", "+tcp"] {
        let ask = |query: &str| dig(server, &format!("{transport} {query}"));
        assert_eq!(ask("+short ALICE.p2p.example A"), "127.0.0.1");
        assert_eq!(ask(&format!("+short {}.p2p.example A", alice.peer)), "127.0.0.1");
        assert_eq!(ask("+short _game._udp.alice.p2p.example SRV"), srv);
        assert_eq!(ask("+short _seed.p2p.example A"), "127.0.0.1");
        assert_eq!(ask("+short p2p.example NS"), "_ns.p2p.example.");
        assert_eq!(ask("+short crowd.p2p.example SRV").matches(".p2p.example.").count(), 20);
        for (query, status) in
            [("alice.p2p.example AAAA", "NOERROR"), ("bob.p2p.example", "NXDOMAIN")]
        {
            let reply = ask(query);
            assert!([status, "ANSWER: 0", "IN SOA"].iter().all(|it| reply.contains(it)), "{reply}");
        }
    }
    crowd
}

#[test]
#[ignore = "needs dig"]
fn dig_gets_right_answers_over_udp_and_tcp() {
    let (portal, server) = gateway();
    let _crowd = assert_answers(&server, &portal);
    assert!(dig(&server, "example.org").contains("REFUSED"));
    assert!(dig(&server, "+noedns +ignore crowd.p2p.example SRV").contains("flags: qr aa tc rd;"));
}

#[test]
#[ignore = "needs dig and unbound"]
fn a_resolver_to_which_the_zone_is_delegated_gets_them_too() {
    let ((portal, server), folder) = (gateway(), tempfile::tempdir().unwrap());
    let port = UdpSocket::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
    let stub = server.replace(':', "@");
    // Every other zone is refused here, so no query leaves the machine.
    let config = format!(
        r#"server:
        interface: 127.0.0.1@{port}
        username: ""
        chroot: ""
        pidfile: ""
        use-syslog: no
        logfile: /dev/stdout
        verbosity: 1
        module-config: iterator
        do-not-query-localhost: no
        use-caps-for-id: yes
        qname-minimisation-strict: yes
        local-zone: . refuse
        local-zone: p2p.example transparent
        stub-zone:
        name: .
        stub-addr: {stub}
        stub-zone:
        name: p2p.example
        stub-addr: {stub}
        "#
    );
    std::fs::write(folder.path().join("unbound.conf"), config).unwrap();
    let mut command = Command::new("/usr/sbin/unbound");
    command.args(["-d", "-c"]).arg(folder.path().join("unbound.conf"));
    let unbound = Member::spawn(command);
    while !unbound.line().contains("start of service") {}
    let resolver = format!("127.0.0.1:{port}");
    let seeded =
        ["--listen", "127.0.0.1:0", "--dns-seed", &resolver, "--dns-suffix", "p2p.example"];
    let (_, found, why) = run(&[&["name", "resolve", &portal.peer], &seeded[..]].concat());
    assert!(found.contains(&portal.addr), "{why}");
    assert_answers(&resolver, &portal);
}
