//! What each version stored, as it stored it and as users save it again.
//!
//! The files in `v1/` and `v2/` are never changed: every later release must pass these tests. Their keys protect nothing.

use std::{fs, path::Path};

use relaygrid_tokio::{
    Charter, Config, Identity, Instant, Invitation, apps::listings::Listed, directory::Directory,
};
use serde_json::{Value, json};

use crate::folder::*;

const OWNER: &str = "x6uz7cblpqwztixpqkslfx7rqusswjqt6m44dgijej6o5e6lukbq";
const MEMBER: &str = "oq73p462tsr5grocqc4ama4vcsj5cki4uvr2khqmhmyew6chzuca";

fn copy_samples(resave: impl Fn(&str) -> Vec<u8>) -> Folder {
    let here = Folder::new();
    for entry in fs::read_dir(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/v1"))
        .unwrap()
        .map(Result::unwrap)
    {
        let bytes = fs::read(entry.path()).unwrap();
        let text = str::from_utf8(&bytes).ok().filter(|it| !it.contains('\0'));
        fs::write(here.0.path().join(entry.file_name()), text.map_or(bytes.clone(), &resave))
            .unwrap();
    }
    here
}

fn as_stored() -> Folder {
    copy_samples(|text| text.into())
}

#[test]
fn each_file_gives_the_same_result_however_it_was_saved_again() {
    let wide = |text: String, unit: fn(u16) -> [u8; 2]| {
        text.replace('\n', "\r\n").encode_utf16().flat_map(unit).collect()
    };
    let folders = [
        as_stored(),
        copy_samples(|text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into()),
        copy_samples(|text| format!("\n  {}\n\n", text.replace('\n', " \t\n  ")).into()),
        copy_samples(|text| wide(format!("\u{feff}{text}"), u16::to_le_bytes)),
        copy_samples(|text| wide(format!("\u{feff}{text}"), u16::to_be_bytes)),
        copy_samples(|text| wide(text.into(), u16::to_le_bytes)),
    ];
    let scenario = fs::read_to_string(folders[0].path("scenario.toml"))
        .unwrap()
        .parse::<toml::Table>()
        .unwrap();
    for here in folders {
        let shown = |line: &str| here.run(line, 0).parse::<Value>().unwrap();
        let again = "channel create club @again --owner @owner.pem --secret-file @channel.secret";
        assert_eq!(here.run(again, 0), "94638fd73ab7d3883c92f1e968368ff2");
        let invitation = shown("channel show @member.invitation");
        let charter = &invitation["charter"];
        assert_eq!(
            json!([
                invitation["ticket"],
                invitation["portals"],
                charter["owner"],
                charter["degree"],
                charter["quorum"]
            ]),
            json!([MEMBER, ["127.0.0.1:4100"], OWNER, 4, 2])
        );
        assert!(
            here.run("channel verify @fork.proof", 0)
                .ends_with("from message 1 of epoch b055165659f9f110")
        );
        assert!(
            here.run("auction verify @sword.sale", 0)
                .ends_with(&format!("\"sword\" to {MEMBER} for 100, by {OWNER}"))
        );
        assert_eq!(here.run("feed totals @news.ledger", 0), format!("{MEMBER} 4"));
        assert_eq!(shown("feed show @news.feed")["channels"][1]["producers"], json!([MEMBER]));
        let printed = here.run("sim @scenario.toml --print", 0).parse::<toml::Table>().unwrap();
        assert!(
            ["peers", "seed", "event", "secs"].iter().all(|&key| printed[key] == scenario[key])
        );

        assert_eq!(here.start("join lobby --config @node.toml").peer, MEMBER);
        // With another member in its peers file, it seeks that before it founds the channel.
        let seeker = here.start("join lobby --config @node.toml --key @owner.pem");
        assert_eq!(seeker.event("status")["status"], "seeking");
    }
}

#[test]
fn pasted_text_may_be_quoted_and_wrapped() {
    let here = copy_samples(|text| {
        format!("\u{201c}{}\u{201d}", text.trim().replace('q', "q\r\n> ")).into()
    });
    assert_eq!(here.run("feed totals @news.ledger", 0), format!("{MEMBER} 4"));
    assert!(here.run("channel show @bearer.invitation", 0).contains(OWNER));
    assert!(here.run("feed show @news.feed", 0).contains("weather"));
}

#[test]
fn tickets_a_voucher_a_charter_and_a_files_id_still_hold() {
    let here = as_stored();
    let text = |name: &str| fs::read_to_string(here.path(name)).unwrap();
    assert_eq!(text("club.charter").parse::<Charter>().unwrap().terms().degree, 4);
    let key = Identity::from_pem(&text("member.pem")).unwrap();
    for (name, is_admitted) in
        [("member.invitation", true), ("bearer.invitation", true), ("club.invitation", false)]
    {
        let mut node =
            relaygrid_mio::CoreNode::new(Config::default(), key.clone(), [0; 32], Instant::ZERO);
        assert_eq!(
            node.join(Instant::ZERO, text(name).parse::<Invitation>().unwrap().spec()).is_ok(),
            is_admitted
        );
    }
    here.start(&format!(
        "name publish group:{OWNER} --key @member.pem --voucher {}",
        text("group.voucher").trim()
    ))
    .event("published");
    // A download that was cut short is resumed under this id.
    let id = here.start("file send share @channel.secret").event("sending")["id"].clone();
    assert_eq!(id, "6wetr4msp7o2pcanzgnjl5zosy7oklxn433apephzz3v4gdarglq");
}

#[test]
fn a_directorys_database_opens_whole() {
    let here = as_stored();
    // A portal would drop the listings for their age.
    let database = rusqlite::Connection::open(here.path("directory.sqlite")).unwrap();
    let mut query = database.prepare("SELECT value FROM records").unwrap();
    let directory = Directory::restore(
        query.query_map([], |row| row.get::<_, Vec<u8>>(0)).unwrap().map(Result::unwrap),
    )
    .unwrap();
    let listed: Vec<_> = directory
        .postings(directory.channels("relaygrid")[0].id)
        .filter_map(Listed::read)
        .collect();
    assert!(matches!(&listed[..], [Listed::Auction(it), Listed::Picture(..)] if it.sale.is_some()));

    let portal = here.start("portal --directory --database @directory.sqlite");
    let flags = format!(
        "--app guild --listen 127.0.0.1:0 --directory {}",
        portal.event("directory")["contact"].as_str().unwrap()
    );
    assert!(here.run(&format!("directory show hall {flags}"), 1).contains("no such world"));
    assert!(
        here.run(&format!("directory show hall --key @member.pem {flags}"), 0)
            .contains("\"degree\":4")
    );
    assert!(
        here.run(&format!("directory findings hall --key @member.pem {flags}"), 0)
            .contains(&"a".repeat(52))
    );
}

#[test]
fn a_scenario_of_version_2_is_read_whole_and_passes() {
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/v2/scenario.toml");
    let sample: toml::Table = fs::read_to_string(path).unwrap().parse().unwrap();
    let printed: toml::Table = crate::process::run(&["sim", path, "--print"]).1.parse().unwrap();
    for key in ["version", "lasting_portal", "limits", "guard", "event"] {
        assert_eq!(printed[key], sample[key]);
    }
    let (code, output, _) = crate::process::run(&["sim", path, "--json"]);
    let report: Value = output.parse().unwrap();
    assert_eq!((code, &report["wrong_gaps"]), (0, &json!(0)));
    assert!(report["in_gaps"].as_u64() > Some(0) && report["settled_secs"].is_number());
}

#[test]
fn a_proof_of_version_2_and_a_charter_with_later_terms_still_hold() {
    let run = |command: &str, name: &str| {
        let path = format!("{}/tests/v2/{name}", env!("CARGO_MANIFEST_DIR"));
        let (code, output, errors) = crate::process::run(&["channel", command, &path]);
        assert_eq!(code, 0, "{errors}");
        output
    };
    let verdict = run("verify", "values.proof");
    assert!(verdict.starts_with("cdwcjzpdtoftnkj622fqwwmq253s62np22hy3gkpofixgjt5mhua signed two"));

    let invitation: Value = run("show", "guarded.invitation").parse().unwrap();
    let charter = &invitation["charter"];
    assert_eq!(charter["rate_limit"], json!({"messages": 50, "bytes": 100_000, "burst_secs": 2}));
    assert_eq!(
        json!([charter["sub_channel_roles"], charter["one_epoch"], charter["first_release"]]),
        json!([true, true, false])
    );
}
