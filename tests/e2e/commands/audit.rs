//! The `audit` command: its rows, rules, outputs and exit codes.

use std::process::{Command, Stdio};

use crate::prelude::*;

fn command(gitlab: &Simulator, token: &str, flags: &[&str]) -> Command {
    let mut command = program();
    command.args(["audit", "--url", &gitlab.url]).args(flags).env("GITLAB_TOKEN", token);
    command
}

pub fn audit(gitlab: &Simulator, token: &str, flags: &[&str]) -> Ran {
    run(&mut command(gitlab, token, flags), "")
}

fn rows(gitlab: &Simulator, flags: &[&str]) -> Vec<Value> {
    let text = audit(gitlab, ROOT_TOKEN, &[&["--all-users", "--output", "json"], flags].concat()).ok();
    serde_json::from_str::<Value>(&text).unwrap()["keys"].as_array().unwrap().clone()
}

fn plant(gitlab: &Simulator, owner: i64, key: &TestKey, title: &str, edit: impl FnOnce(&mut Key)) {
    gitlab.state().plant(owner, &key.public, title);
    gitlab.state().tamper(&key.fingerprint, edit);
}

fn days_ago(days: i64) -> jiff::Timestamp {
    in_days(-days).parse().unwrap()
}

#[test]
fn every_key_is_a_row_even_one_that_cannot_be_parsed() {
    let gitlab = Simulator::start();
    gitlab.state().settings.zone_hours = 9;
    gitlab.state().user(BOB).is_blocked = true;
    let ssh = TestKey::ssh();
    plant(&gitlab, ALICE, &ssh, "laptop", |key| {
        key.created_at = "2020-01-02T03:04:05.678Z".parse().unwrap();
        key.expires_at = "2099-01-01T00:00:00Z".parse().ok();
        key.last_used_at = "2021-01-01T00:00:00Z".parse().ok();
    });
    let gpg = Keyring::with_key("rsa2048", "1y").export();
    gitlab.state().plant(ALICE, &gpg.public, "");
    plant(&gitlab, BOB, &TestKey::ssh(), "damaged", |key| key.text = "?".into());

    let rows = rows(&gitlab, &[]);
    assert_eq!(rows.len(), 3);
    let expected = json!({
        "username": "alice", "state": "active", "kind": "ssh", "id": 1, "fingerprint": ssh.fingerprint,
        "algorithm": "ed25519", "bits": 256, "title": "laptop", "usage": "auth_and_signing",
        "createdAt": "2020-01-02T03:04:05Z", "expiresAt": "2099-01-01T00:00:00Z",
        "lastUsedAt": "2021-01-01T00:00:00Z", "violations": [],
    });
    assert_eq!(rows[0], expected);
    assert_eq!(rows[1]["kind"], "gpg");
    assert_eq!(rows[1]["fingerprint"], gpg.fingerprint);
    assert_eq!(rows[1]["lastUsedAt"], "unknown");
    assert!(rows[1]["expiresAt"].as_str().unwrap() > &*in_days(360));
    assert_eq!(rows[2]["state"], "blocked");
    assert_eq!(rows[2]["title"], "damaged");
    assert_eq!(rows[2]["fingerprint"], Value::Null);
    assert_eq!(rows[2]["lastUsedAt"], "never");
    assert!(gitlab.state().log.iter().all(|entry| !entry.request.is_write()));
}

#[test]
fn algorithms_and_sizes_are_those_that_the_key_tools_were_asked_for() {
    let gitlab = Simulator::start();
    let keys = [
        (TestKey::ssh_keygen(&["-t", "rsa", "-b", "2047"]), "rsa", 2047),
        (TestKey::ssh_keygen(&["-t", "ecdsa", "-b", "521"]), "ecdsa", 521),
        (Keyring::with_key("rsa1024", "never").export(), "rsa", 1024),
        (Keyring::with_key("dsa1024", "never").export(), "dsa", 1024),
        (Keyring::with_key("nistp384", "never").export(), "ecdsa", 384),
        (Keyring::with_key("ed25519", "never").export(), "ed25519", 256),
    ];
    for (key, ..) in &keys {
        gitlab.state().plant(ALICE, &key.public, "title");
    }
    let rows = rows(&gitlab, &["--min-rsa-bits", "2048"]);
    assert_eq!(rows.len(), keys.len());
    for (row, (_, algorithm, bits)) in rows.iter().zip(keys) {
        assert_eq!(row["algorithm"], algorithm);
        assert_eq!(row["bits"], bits);
        assert_eq!(row["violations"] == json!(["weak"]), matches!(algorithm, "rsa" | "dsa"), "{row}");
    }
}

#[test]
fn the_text_has_a_summary_and_then_the_violations_and_they_exit_with_two_on_request() {
    let gitlab = Simulator::start();
    let stale = TestKey::ssh();
    plant(&gitlab, ALICE, &stale, "stale", |key| key.created_at = days_ago(400));
    plant(&gitlab, BOB, &TestKey::ssh(), "sound", |key| key.expires_at = Some(days_ago(-30)));
    let flags =
        ["--all-users", "--max-age", "365d", "--max-unused", "90d", "--require-expiry", "--min-rsa-bits", "3072"];

    let text = audit(&gitlab, ROOT_TOKEN, &flags).ok();
    let added = &days_ago(400).to_string()[..10];
    let expected = [
        "Audited 3 accounts, with 2 SSH keys and 0 GPG keys.",
        "Found violations in 1 key:",
        "  weak       0",
        "  old        1",
        "  unused     1",
        "  noExpiry   1",
        "",
        &format!("alice: SSH key 1 {} \"stale\"", stale.fingerprint),
        &format!("  old: added on {added}"),
        &format!("  unused: never used since it was added on {added}"),
        "  noExpiry: it never expires",
    ];
    assert_eq!(text.lines().collect::<Vec<_>>(), expected);
    assert_eq!(audit(&gitlab, ROOT_TOKEN, &[&flags[..], &["--detailed-exitcode"]].concat()).code, Some(2));
    audit(&gitlab, BOB_TOKEN, &["--require-expiry", "--detailed-exitcode"]).ok();
}

#[test]
fn a_key_is_not_unused_where_gitlab_gives_no_last_use() {
    let gitlab = Simulator::start();
    for key_type in BOTH {
        plant(&gitlab, ALICE, &TestKey::new(key_type), "title", |key| key.created_at = days_ago(400));
    }
    let flags = ["--max-unused", "90d"];
    let reported = rows(&gitlab, &flags);
    assert_eq!(reported[0]["violations"], json!(["unused"]));
    assert_eq!(reported[1]["violations"], json!([]));

    gitlab.state().settings.predates_last_use = true;
    assert!(rows(&gitlab, &flags).iter().all(|row| row["lastUsedAt"] == "unknown" && row["violations"] == json!([])));
    assert_says(&audit(&gitlab, ALICE_TOKEN, &flags).ok(), "The last use of 2 keys is unknown");
}

#[test]
fn a_denied_key_is_found_by_its_fingerprint_or_a_subkeys() {
    let gitlab = Simulator::start();
    let ssh = TestKey::ssh();
    let keyring = Keyring::with_key("ed25519", "never");
    let gpg = keyring.edit("--quick-add-key", &["ed25519", "sign"]);
    gitlab.state().plant(ALICE, &ssh.public, "stolen");
    let subkey = gitlab.state().plant(ALICE, &gpg.public, "").subkeys[0].fingerprint.to_lowercase();
    gitlab.state().plant(BOB, &TestKey::ssh().public, "sound");

    let rows = rows(&gitlab, &["--deny", &ssh.fingerprint, "--deny", &format!("0x{subkey}")]);
    let violations: Value = rows.iter().map(|row| row["violations"].clone()).collect();
    assert_eq!(violations, json!([["denied"], ["denied"], []]));
}

#[test]
fn a_malformed_value_is_refused_before_any_request() {
    let gitlab = Simulator::start();
    for (flag, value, cause) in [
        ("--deny", "SHA256:short", "whole fingerprint"),
        ("--deny", "0123456789ABCDEF", "whole fingerprint"),
        ("--deny", "", "whole fingerprint"),
        ("--max-age", "1y", "such as 90d"),
        ("--max-unused", "0d", "longer than zero"),
        ("--group", "..", "full path"),
        ("--group", "https://gitlab.example.com/platform", "full path"),
    ] {
        let ran = audit(&gitlab, ROOT_TOKEN, &[flag, value, "--detailed-exitcode"]);
        assert_eq!(ran.code, Some(1), "{value}");
        assert_says(&ran.stderr, cause);
    }
    assert!(gitlab.state().log.is_empty());
}

#[test]
fn users_text_is_harmless_in_a_spreadsheet_and_on_a_terminal() {
    let gitlab = Simulator::start();
    let titles = ["=1+1", "鍵, \"é\"", "a\x1b[2J\r\n\u{9b}\u{202e}b"];
    for title in titles {
        gitlab.state().plant(ALICE, &TestKey::ssh().public, title);
    }
    let output = |format| audit(&gitlab, ALICE_TOKEN, &["--require-expiry", "--max-age", "1d", "-o", format]).ok();
    for format in ["text", "csv", "json"] {
        assert!(!output(format).contains(['\x1b', '\u{9b}', '\u{202e}']), "{format}");
    }

    let csv = output("csv");
    let header =
        "username,state,kind,id,fingerprint,algorithm,bits,title,usage,createdAt,expiresAt,lastUsedAt,violations";
    assert!(csv.starts_with(&format!("\u{FEFF}{header}\r\nalice,active,ssh,1,SHA256:")), "{csv}");
    assert_eq!(csv.lines().count(), 4);
    assert_says(&csv, ",ed25519,256,'=1+1,auth_and_signing,");
    assert_says(&csv, ",\"鍵, \"\"é\"\"\",");
    assert!(csv.ends_with(",,never,noExpiry\r\n"), "{csv}");
    let exact: Value = rows(&gitlab, &[]).iter().map(|row| row["title"].clone()).collect();
    assert_eq!(exact, json!(titles));
}

#[test]
fn accounts_that_cannot_be_read_are_named_and_the_rest_reported_with_exit_code_one() {
    let gitlab = Simulator::start();
    for owner in [ALICE, BOB] {
        gitlab.state().plant(owner, &TestKey::ssh().public, "laptop");
    }
    gitlab.state().inject(|request| {
        let is_alices = request.line() == format!("GET /users/{ALICE}/keys");
        is_alices.then(|| Fault::Reply(Reply::message(500, "500 Internal Server Error")))
    });
    let flags = ["--all-users", "--user", "nobody", "--require-expiry", "--detailed-exitcode"];
    let ran = audit(&gitlab, ROOT_TOKEN, &flags);
    assert_eq!(ran.code, Some(1));
    assert_says(&ran.stderr, "Could not read the keys of alice");
    assert_says(&ran.stdout, "Could not read 2 accounts: nobody, alice.");
    assert_says(&ran.stdout, "bob: SSH key 2");

    let ran = audit(&gitlab, ROOT_TOKEN, &[&flags[..], &["-o", "json"]].concat());
    let report: Value = serde_json::from_str(&ran.stdout).unwrap();
    assert_eq!(report["accounts"], 2);
    assert_eq!(report["violatingKeys"], 1);
    assert_eq!(report["unreadAccounts"][1]["username"], "alice");
}

#[test]
fn a_rate_limit_is_waited_out_and_a_terminal_shows_the_time_left() {
    let gitlab = Simulator::start();
    gitlab.state().plant(BOB, &TestKey::ssh().public, "laptop");
    let refusal = Fault::Reply(Reply::text(429, "Retry later").with("retry-after", 2));
    gitlab.state().inject(once(|request| request.line() == format!("GET /users/{BOB}/keys"), refusal));
    // `script` gives the command a terminal.
    let line = format!("'{}' audit --url {} --all-users", program().get_program().display(), gitlab.url);
    let mut script = Command::new("script");
    script.args(["--quiet", "--return", "--command", &line, "/dev/null"]);
    let screen = run(script.env_clear().env("GITLAB_TOKEN", ROOT_TOKEN), "").ok();
    assert_says(&screen, "waiting 2 s");
    assert_says(&screen, "Read 2 of 3 accounts, about ");
    assert_says(&screen, "Audited 3 accounts, with 1 SSH key");
}

#[test]
fn both_kinds_of_key_are_read_up_to_the_limit_and_no_further() {
    let gitlab = Simulator::start();
    gitlab.state().add_user("carol");
    gitlab.state().reset_read_limit(2);
    let mut command = command(&gitlab, ROOT_TOKEN, &["--all-users", "--user-reads-per-minute", "2"]);
    let mut child = command.stderr(Stdio::piped()).spawn().unwrap();
    let first_note = std::io::BufRead::lines(std::io::BufReader::new(child.stderr.take().unwrap())).next();
    let reads_of = |list: &str| {
        let is_read = |line: String| line.starts_with("GET /users/") && line.ends_with(list);
        gitlab.state().log.iter().filter(|entry| is_read(entry.request.line())).count()
    };
    wait_until("two reads of each kind", || reads_of("/keys") >= 2 && reads_of("/gpg_keys") >= 2);
    child.kill().unwrap();
    child.wait().unwrap();
    assert_says(&first_note.unwrap().unwrap(), "for GitLab's rate limit");
    assert!(gitlab.state().log.iter().all(|entry| entry.status == 200));
}

#[test]
fn a_reader_that_has_gone_changes_nothing() {
    let gitlab = Simulator::start();
    gitlab.state().plant(ALICE, &TestKey::ssh().public, "laptop");
    for format in ["text", "csv", "json"] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = command(&gitlab, ALICE_TOKEN, &["--require-expiry", "--detailed-exitcode", "-o", format]);
        let status = command.stdout(writer.try_clone().unwrap()).stderr(writer).status().unwrap();
        assert_eq!(status.code(), Some(2), "{format}");
    }
}
