//! Which accounts `--all-users` and `--group` select, and what reading them costs.

use super::audit::audit;
use crate::prelude::*;

const PEOPLE: usize = 250;

/// Every account has one key, so that each one that is selected makes a row.
fn instance() -> Simulator {
    let gitlab = Simulator::start();
    let mut state = gitlab.state();
    state.add_internal_users();
    state.add_bot("project_7_bot");
    state.add_service_account("groups", "bots", "deployer");
    state.user(BOB).is_blocked = true;
    for number in 3..PEOPLE {
        state.add_user(&format!("user-{number}"));
    }
    for id in Vec::from_iter(state.users.keys().copied()) {
        state.plant(id, &TestKey::ssh().public, "laptop");
    }
    drop(state);
    gitlab
}

fn select(gitlab: &Simulator, token: &str, flags: &[&str]) -> Ran {
    gitlab.state().log.clear();
    audit(gitlab, token, &[flags, &["--output", "json", "--user-reads-per-minute", "0"]].concat())
}

fn usernames(ran: Ran) -> Vec<String> {
    let report: Value = serde_json::from_str(&ran.ok()).unwrap();
    report["keys"].as_array().unwrap().iter().map(|row| row["username"].as_str().unwrap().into()).collect()
}

fn people(gitlab: &Simulator) -> Vec<String> {
    let state = gitlab.state();
    state.users.values().filter(|user| user.user_type == UserType::Human).map(|user| user.username.clone()).collect()
}

#[test]
fn all_users_are_the_people_at_two_calls_each_on_new_and_old_releases() {
    let gitlab = instance();
    for (predates_keyset, ignores_keyset, is_unfiltered) in
        [(false, false, false), (true, false, true), (false, true, true)]
    {
        gitlab.state().settings.predates_keyset = predates_keyset;
        gitlab.state().settings.ignores_keyset = ignores_keyset;
        gitlab.state().settings.predates_user_filters = is_unfiltered;
        let ran = select(&gitlab, ROOT_TOKEN, &["--all-users", "--user", "Alice"]);
        assert_eq!(ran.stderr, "");
        let mut expected = people(&gitlab);
        expected.swap(0, 1);
        assert_eq!(usernames(ran), expected);
        // The token's owner, three pages that are read twice by offset, and one refused request for a keyset.
        let pages = if predates_keyset || ignores_keyset { 6 } else { 3 };
        assert_eq!(gitlab.state().log.len(), 2 * PEOPLE + 1 + pages + usize::from(predates_keyset));
    }
}

#[test]
fn without_an_administrators_power_the_list_comes_with_a_warning() {
    let gitlab = instance();
    gitlab.state().settings.admin_mode = true;
    let mut expected = people(&gitlab);
    expected.retain(|name| name != "bob");
    for token in [ALICE_TOKEN, ROOT_TOKEN] {
        let ran = select(&gitlab, token, &["--all-users"]);
        assert_says(&ran.stderr, "blocked users may be missing and bots may be listed");
        assert_says(&ran.stdout, "blocked users may be missing");
        assert_eq!(usernames(ran), expected);
    }
}

#[test]
fn a_link_to_another_host_gives_only_its_cursor() {
    let gitlab = Simulator::start();
    let other = Simulator::start();
    gitlab.state().plant(BOB, &TestKey::ssh().public, "laptop");
    // The cursor stands for the place after alice.
    let link = format!("<{}/api/v4/users?cursor=eyJpZCI6IjIifQ%3D%3D>; rel=\"next\"", other.url);
    let page = Reply::json(200, json!([{"id": ALICE, "username": "alice"}])).with("link", link);
    gitlab.state().inject(once(|request| request.line() == "GET /users", Fault::Reply(page)));
    assert_eq!(usernames(select(&gitlab, ROOT_TOKEN, &["--all-users"])), ["bob"]);
    assert!(other.state().log.is_empty());
}

#[test]
fn a_list_that_is_not_whole_is_an_error_and_nothing_is_reported() {
    let gitlab = instance();
    let rows = |first: i64| (first..first + 100).map(|id| json!({"id": id, "username": format!("u{id}")})).collect();
    let endless = Reply::json(200, rows(101)).with("link", "</users?cursor=again>; rel=\"next\"");
    for (is_by_offset, later_page, cause) in [
        (false, Reply::message(500, "500 Internal Server Error"), "answered 500"),
        (false, Reply::text(200, "<html>"), "not JSON"),
        (false, endless, "its pages do not end"),
        (true, Reply::json(200, rows(101)).with("x-next-page", 3), "its pages do not end"),
        (true, Reply::json(200, json!([])).with("x-total", PEOPLE), "fewer users than its total"),
    ] {
        gitlab.state().heal();
        gitlab.state().settings.predates_keyset = is_by_offset;
        gitlab.state().inject(move |request| {
            let is_later = request.query.contains_key("cursor") || request.query.contains_key("page");
            is_later.then(|| Fault::Reply(later_page.clone()))
        });
        let ran = select(&gitlab, ROOT_TOKEN, &["--all-users"]);
        assert_eq!(ran.code, Some(1), "{cause}");
        assert_eq!(ran.stdout, "");
        assert_says(&ran.stderr, cause);
    }
}

#[test]
fn groups_by_path_or_id_give_each_member_once_with_no_look_up() {
    let gitlab = instance();
    let many: Vec<i64> = (100..250).collect();
    gitlab.state().add_group("platform", &[ALICE]);
    gitlab.state().add_group("platform/web.js", &many);
    let other = gitlab.state().add_group("other", &[ALICE, BOB]).to_string();
    let names = usernames(select(&gitlab, ALICE_TOKEN, &["--group", "platform/web.js", "--group", &other]));
    assert_eq!(names.len(), 152);
    assert_eq!(names[..2], ["alice", "bob"]);
    // The token's owner, two pages that are read twice, and the other group's one.
    assert_eq!(gitlab.state().log.len(), 2 * 152 + 1 + 5);

    gitlab.state().add_group("empty", &[]);
    assert_says(&select(&gitlab, ALICE_TOKEN, &["--group", "empty"]).stderr, "a group has no members");
}

#[test]
fn a_member_who_slips_between_two_pages_is_still_read() {
    let gitlab = instance();
    gitlab.state().add_group("team", &Vec::from_iter(101..231));
    // The first page is from before the member with id 100 left, and before another joined.
    let rows = (100..200).map(|id| json!({"id": id, "username": format!("u{id}")})).collect();
    let outdated = Reply::json(200, rows).with("x-total", 130).with("x-next-page", 2);
    gitlab.state().inject(once(|request| request.path.ends_with("/members/all"), Fault::Reply(outdated)));
    let expected: Vec<String> = (101..231).map(|id| gitlab.state().user(id).username.clone()).collect();
    assert_eq!(usernames(select(&gitlab, ROOT_TOKEN, &["--group", "team"])), expected);
}

#[test]
fn a_passing_outage_costs_no_account() {
    let gitlab = instance();
    let mut failures = 0..12;
    gitlab.state().inject(move |request| {
        let fails = request.path.ends_with("/gpg_keys") && failures.next().is_some();
        fails.then(|| Fault::Reply(Reply::text(502, "<html>")))
    });
    assert_eq!(usernames(select(&gitlab, ROOT_TOKEN, &["--all-users"])), people(&gitlab));
}

#[test]
fn a_list_that_the_token_cannot_get_is_an_error_with_the_fix() {
    let gitlab = Simulator::start();
    gitlab.state().add_group("hidden", &[BOB]);
    gitlab.state().group("hidden").is_private = true;
    for (token, flag, fix) in [
        (ALICE_TOKEN, "--group=missing", "Correct the group's full path or id"),
        (ALICE_TOKEN, "--group=hidden", "a token whose user can see the group"),
        ("", "--group=hidden", "set GITLAB_TOKEN"),
        ("", "--all-users", "set GITLAB_TOKEN"),
        ("unknown", "--all-users", "Supply a valid token in GITLAB_TOKEN"),
    ] {
        let ran = select(&gitlab, token, &[flag]);
        assert_eq!(ran.code, Some(1), "{flag}");
        assert_eq!(ran.stdout, "");
        assert_says(&ran.stderr, fix);
    }
}

#[test]
fn a_proxy_that_drops_the_query_is_not_taken_for_a_missing_user() {
    let gitlab = Simulator::start();
    let others = Reply::json(200, json!([{"id": BOB, "username": "bob"}]));
    gitlab.state().inject(once(|request| request.line() == "GET /users", Fault::Reply(others)));
    assert_says(&select(&gitlab, ROOT_TOKEN, &["--user", "alice"]).stderr, "as if a proxy had dropped the query");
}
