//! `--base`, and the output as Markdown.

use super::repository::{Repository, key_of};
use crate::prelude::*;

fn planted(gitlab: &Simulator, user: i64, key_type: KeyType) -> TestKey {
    let key = TestKey::new(key_type);
    gitlab.state().plant(user, &key.public, "key");
    key
}

fn line(action: &str, user: &str, key: &TestKey) -> [String; 3] {
    [action, user, &key.fingerprint].map(Into::into)
}

#[test]
fn one_new_key_among_300_people_takes_few_calls_and_lines() {
    let gitlab = Simulator::start();
    let repository = Repository::new();
    for n in 0..300 {
        let username = format!("user-{n}");
        let id = gitlab.state().add_user(&username);
        let expiry = json!({"expiresAt": if n == 7 { "2020-01-01".into() } else { in_days(5) }});
        let manifest = key_of(&username, &username, &planted(&gitlab, id, KeyType::Ssh), expiry);
        repository.keep(&format!("keys/{username}.yaml"), &[manifest]);
    }
    assert_eq!(repository.plan(&gitlab, &["--detailed-exitcode"]).ok(), "The change does nothing to any key.\n");
    assert!(gitlab.state().log.is_empty());

    let key = TestKey::ssh();
    repository.change("keys/alice.yaml", &[], &[key_of("alice", "laptop", &key, json!({}))]);
    let ran = repository.plan(&gitlab, &["--detailed-exitcode", "--owner-from-path", "keys/{username}.yaml"]);
    assert_eq!(ran.code, Some(2), "{}", ran.stderr);
    assert_says(&ran.stdout, &format!("add      UserSSHKey laptop  alice  {}", key.fingerprint));
    assert_says(&ran.stderr, "warning: keys/user-7.yaml:");
    assert!(ran.stdout.lines().count() + ran.stderr.lines().count() <= 10, "{}{}", ran.stdout, ran.stderr);
    assert!(gitlab.state().log.len() <= 8);
}

#[test]
fn removals_follow_fingerprints_and_deletion_policies() {
    let gitlab = Simulator::start();
    let old = planted(&gitlab, ALICE, KeyType::Ssh);
    let new = TestKey::ssh();
    let orphan = || json!({"deletionPolicy": "Orphan"});
    let of_old = |username, name, extra| key_of(username, name, &old, extra);
    let removal = || line("remove", "alice", &old);
    for (sentence, extra, after, code, expected) in [
        ("a deletion", json!({}), vec![], 2, vec![removal()]),
        ("a suspended resource's too", json!({"suspend": true}), vec![], 2, vec![removal()]),
        ("an orphan", orphan(), vec![], 0, vec![line("keep", "alice", &old)]),
        ("a rename", json!({}), vec![of_old("alice", "other", json!({}))], 0, vec![line("adopt", "alice", &old)]),
        ("a move", json!({}), vec![of_old("bob", "key", json!({}))], 2, vec![removal(), line("add", "bob", &old)]),
        (
            "an orphan cannot move",
            orphan(),
            vec![of_old("bob", "b", json!({}))],
            1,
            vec![line("refuse", "bob", &old), line("keep", "alice", &old)],
        ),
        (
            "a new key",
            orphan(),
            vec![key_of("alice", "key", &new, orphan())],
            2,
            vec![removal(), line("add", "alice", &new)],
        ),
        ("a refused one", json!({}), vec![key_of("nobody", "key", &new, json!({}))], 1, vec![line("refuse", "", &new)]),
    ] {
        let repository = Repository::new();
        repository.change("keys/alice.yaml", &[of_old("alice", "key", extra)], &after);
        assert_eq!(repository.actions(&gitlab), (code, expected), "{sentence}");
    }
}

#[test]
fn a_source_or_a_generated_key_is_followed_and_a_moved_or_broken_file_removes_nothing() {
    let gitlab = Simulator::start();
    let old = planted(&gitlab, ALICE, KeyType::Ssh);
    let new = TestKey::ssh();
    let source = |key: &TestKey| json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "a"}, "data": {"k": key.public}});
    let reader =
        [key_of("alice", "key", &old, json!({"key": null, "keyFrom": {"configMapKeyRef": {"name": "a", "key": "k"}}}))];
    let repository = Repository::new();
    repository.change("keys/source.yaml", &[source(&old)], &[source(&old)]);
    repository.change("keys/old-name.yaml", &reader, &[]);
    repository.change("keys/new-name.yaml", &[], &reader);
    assert_eq!(repository.actions(&gitlab), (0, vec![]));

    repository.change("keys/source.yaml", &[source(&old)], &[source(&new)]);
    assert_eq!(repository.actions(&gitlab), (2, vec![line("remove", "alice", &old), line("add", "alice", &new)]));

    let repository = Repository::new();
    repository.change(
        "keys/bot.yaml",
        &[key_of("bob", "bot", &old, json!({"key": null, "generate": {"secretName": "s"}}))],
        &[],
    );
    assert_eq!(repository.actions(&gitlab), (2, vec![["remove", "bob", ""].map(Into::into)]));
    repository.write("after", "keys/bot.yaml", "apiVersion: gitlabkeys.dev/v1\nkind: UserSSHKey\nspec: [\n");
    assert_eq!(repository.actions(&gitlab), (1, vec![]));
}

#[test]
fn only_a_problem_that_the_change_leaves_alone_becomes_a_warning() {
    let key = TestKey::ssh();
    let expired = |title: &str| key_of("bob", "old", &key, json!({"expiresAt": "2020-01-01", "title": title}));
    let validate = |repository: &Repository| repository.run("", &["validate", "keys", "--base", "../before/keys"]);
    let repository = Repository::new();
    repository.change(
        "keys/bob.yaml",
        &[expired("a")],
        &[key_of("bob", "new", &TestKey::ssh(), json!({})), expired("a")],
    );
    let ran = validate(&repository);
    assert_says(&ran.stderr, "already so in the base");
    ran.ok();

    // The new problem is reported on bob's resource, which is untouched.
    repository.change("keys/alice.yaml", &[], &[key_of("alice", "copy", &key, json!({}))]);
    assert_eq!(validate(&repository).code, Some(1));

    let repository = Repository::new();
    repository.change("keys/bob.yaml", &[expired("a")], &[expired("b")]);
    assert_eq!(validate(&repository).code, Some(1));
}

#[test]
fn a_policy_shows_only_what_the_change_makes_it_do() {
    let gitlab = Simulator::start();
    planted(&gitlab, ALICE, KeyType::Ssh);
    let of_bob = planted(&gitlab, BOB, KeyType::Ssh);
    let policy = |usernames| manifest(POLICY, "all", json!({"usernames": usernames, "undeclaredKeys": "Remove"}));
    let repository = Repository::new();
    repository.change("keys/policy.yaml", &[policy(vec!["alice"])], &[policy(vec!["alice", "bob"])]);
    repository.change("keys/alice.yaml", &[], &[key_of("alice", "key", &TestKey::ssh(), json!({}))]);
    let text = repository.plan(&gitlab, &[]).ok();
    assert_says(&text, &of_bob.fingerprint);
    assert_says(&text, "Plan: 1 add, 1 remove.");
}

#[test]
fn a_base_is_found_wherever_it_is_and_is_held_to_the_same_limits() {
    let gitlab = Simulator::start();
    let manifest = key_of("alice", "key", &planted(&gitlab, ALICE, KeyType::Ssh), json!({}));
    let repository = Repository::new();
    repository.change("keys/alice.yaml", std::slice::from_ref(&manifest), &[]);
    repository.write("after", "old/keys/alice.yaml", &manifest.to_string());
    repository.write(
        "before",
        "bots/other.yaml",
        &key_of("bob", "b", &planted(&gitlab, BOB, KeyType::Ssh), json!({})).to_string(),
    );
    let plan = |path, base| repository.run("", &["plan", path, "--base", base, "--url", &gitlab.url]);
    let absolute = repository.path("after", "keys").canonicalize().unwrap();
    for (path, base) in [
        ("keys", "../before"),
        (absolute.to_str().unwrap(), "../before"),
        ("./keys/", "../before/keys"),
        ("keys/alice.yaml", "../before"),
        (".", "old"),
    ] {
        assert_says(&plan(path, base).ok(), "Plan: 1 remove.");
    }
    assert_says(&plan("keys", "nowhere").stderr, "cannot read --base nowhere");
    assert_says(&plan("-", "-").stderr, "standard input cannot be both");

    std::os::unix::fs::symlink("nowhere", repository.path("before", "keys/lost.yaml")).unwrap();
    plan("keys", "../before").ok();

    repository.write("before", "keys/huge.yaml", &format!("{manifest}\n#{}", " ".repeat(33 << 20)));
    let ran = plan("keys", "../before");
    assert_says(&ran.stderr, "error: keys/huge.yaml: in the base, it cannot be read: it is over the limit of 32 MiB");
    assert_eq!(ran.code, Some(1));
}

#[test]
fn markdown_puts_removals_first_and_keeps_users_text_in_code_spans() {
    let gitlab = Simulator::start();
    let old = planted(&gitlab, BOB, KeyType::Ssh);
    let new = TestKey::ssh();
    let hostile = "`|@all\n/merge\r[a](b)<img src=x>\\|";
    let repository = Repository::new();
    repository.change("keys/alice.yaml", &[], &[key_of("alice", "new", &new, json!({}))]);
    repository.change("keys/bob.yaml", &[key_of("bob", "old", &old, json!({}))], &[]);
    repository.change("keys/`|@all\n.yaml", &[], &[key_of("alice", hostile, &TestKey::ssh(), json!({hostile: 1}))]);
    let ran = repository.plan(&gitlab, &["--output", "markdown"]);
    assert_eq!(ran.code, Some(1));
    let lines: Vec<&str> = ran.stdout.lines().collect();
    assert_eq!(lines[0], "**Plan: 1 add, 1 remove, 1 refuse.**");
    assert_eq!(
        lines[4],
        format!("| remove | `bob` | `UserSSHKey old` | `{}` | `Its resource is deleted.` |", old.fingerprint)
    );
    assert_says(lines.last().unwrap(), &new.fingerprint);
    assert_says(&ran.stdout, "@all");
    for row in &lines[4..] {
        assert_eq!(row.matches('|').count(), 6, "{row}");
        let outside_spans: String = row.split('`').step_by(2).collect();
        assert!(outside_spans.chars().all(|c| c.is_ascii_lowercase() || " |".contains(c)), "{row}");
    }
}

#[test]
fn a_removal_that_the_base_cannot_show_is_never_passed_over_in_silence() {
    let gitlab = Simulator::start();
    let new = TestKey::ssh();
    planted(&gitlab, BOB, KeyType::Ssh);
    let active = [key_of("bob", "key", &new, json!({}))];
    for (extra, after) in [
        (json!({"titel": "x"}), &[][..]),
        (json!({"key": "ssh-ed25519 AAAA"}), &[]),
        (json!({"username": "blocked"}), &[]),
        (json!({"suspend": true}), &active),
        (json!({"expiresAt": "2020-01-01"}), &active),
        (json!({"key": planted(&gitlab, ALICE, KeyType::Ssh).public}), &active),
    ] {
        let repository = Repository::new();
        repository.change("keys/bob.yaml", &[key_of("bob", "key", &new, extra)], after);
        let text = repository.run("", &["plan", "keys", "--base", "../before", "--url", &gitlab.url]).ok();
        assert!(text.starts_with("unknown  UserSSHKey key") && text.contains("that key is removed"), "{text}");
    }

    let repository = Repository::new();
    repository.keep("keys/bob.yaml", &active);
    repository.write("before", "keys/alice.yaml", "apiVersion: gitlabkeys.dev/v1\nkind: UserSSHKey\nspec: [\n");
    let note = repository.plan(&gitlab, &["--output", "markdown"]).ok();
    assert_says(&note, "see the warnings");
    assert_says(&note, "Removals of what was there cannot be shown");
}

#[test]
fn an_unchanged_resource_that_gets_a_freed_key_is_shown() {
    let gitlab = Simulator::start();
    let key = planted(&gitlab, BOB, KeyType::Ssh);
    let repository = Repository::new();
    repository.keep("keys/alice.yaml", &[key_of("alice", "copy", &key, json!({}))]);
    repository.change("keys/bob.yaml", &[key_of("bob", "key", &key, json!({}))], &[]);
    assert_eq!(repository.actions(&gitlab), (2, vec![line("add", "alice", &key), line("remove", "bob", &key)]));
}

#[test]
fn a_change_that_denies_a_key_must_also_take_it_out_of_its_file() {
    let gitlab = Simulator::start();
    let stolen = planted(&gitlab, ALICE, KeyType::Ssh);
    let new = TestKey::ssh();
    let connection = |denied: &[&str]| {
        let spec = json!({"url": gitlab.url, "tokenSecretRef": {"name": "gitlab"}, "deniedFingerprints": denied});
        manifest(CONNECTION, "default", spec)
    };
    let repository = Repository::new();
    repository.change("keys/connection.yaml", &[connection(&[])], &[connection(&[&stolen.fingerprint])]);
    let before = [key_of("alice", "key", &stolen, json!({"deletionPolicy": "Orphan"}))];
    let removal = || line("remove", "alice", &stolen);

    repository.keep("keys/alice.yaml", &before);
    let validated = repository.run("", &["validate", "keys", "--base", "../before"]);
    assert_eq!(validated.code, Some(1));
    for words in ["error: keys/alice.yaml:", "keys/connection.yaml", &stolen.fingerprint, "replace the key"] {
        assert_says(&validated.stderr, words);
    }
    assert_eq!(repository.actions(&gitlab), (1, vec![removal(), line("refuse", "alice", &stolen)]));

    repository.change("keys/alice.yaml", &before, &[key_of("alice", "key", &new, json!({}))]);
    assert_eq!(repository.actions(&gitlab), (2, vec![removal(), line("add", "alice", &new)]));
    repository.change("keys/alice.yaml", &before, &[]);
    assert_eq!(repository.actions(&gitlab), (2, vec![removal()]));

    gitlab.state().remove(&stolen.fingerprint);
    repository.change("keys/alice.yaml", &[], &before);
    assert_eq!(repository.actions(&gitlab), (1, vec![line("refuse", "alice", &stolen)]));
}
