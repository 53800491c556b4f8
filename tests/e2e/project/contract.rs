//! What the operator relies on GitLab to do. This runs against the simulator always, and also against a real
//! instance when `GITLAB_TEST_URL` and `GITLAB_TEST_TOKEN` are set. It adds keys to the token's own account.

use reqwest::{Method, header::HeaderMap};

use crate::prelude::*;

struct Api {
    url: String,
    token: String,
}

impl Api {
    fn call(&self, method: Method, path: &str, body: Value) -> (u16, Value, HeaderMap) {
        let client = if self.url.starts_with("https:") { reqwest::Client::new() } else { plain_http() };
        let request =
            client.request(method, format!("{}/api/v4{path}", self.url.trim_end_matches('/'))).bearer_auth(&self.token);
        let request = if body.is_null() { request } else { request.json(&body) };
        http::RUNTIME.block_on(async {
            let response = request.send().await.unwrap();
            let status = response.status().as_u16();
            let headers = response.headers().clone();
            (status, response.json().await.unwrap_or_default(), headers)
        })
    }

    fn answer(&self, method: Method, path: &str, body: Value) -> (u16, Value) {
        let (status, body, _) = self.call(method, path, body);
        (status, body)
    }

    fn get(&self, path: &str) -> (u16, Value) {
        self.answer(Method::GET, path, Value::Null)
    }

    fn post(&self, path: &str, body: Value) -> (u16, Value) {
        self.answer(Method::POST, path, body)
    }

    fn delete(&self, path: &str) -> u16 {
        self.answer(Method::DELETE, path, json!({})).0
    }
}

/// Runs `check` with each base under which the token may write its own account's keys.
fn on_every_target(check: impl Fn(&Api, &str)) {
    let simulator = Simulator::start();
    let real = std::env::var("GITLAB_TEST_URL")
        .ok()
        .map(|url| (url, std::env::var("GITLAB_TEST_TOKEN").expect("GITLAB_TEST_TOKEN")));
    let simulated = [ROOT_TOKEN, ALICE_TOKEN].map(|token| (simulator.url.clone(), token.to_owned()));
    for (url, token) in simulated.into_iter().chain(real) {
        let api = Api { url, token };
        let (_, me) = api.get("/user");
        let by_id = format!("/users/{}", me["id"]);
        check(&api, "/user");
        if me["is_admin"] == true {
            check(&api, &by_id);
        } else {
            let refusal =
                api.post(&format!("{by_id}/keys"), json!({"key": TestKey::ssh().public, "title": "contract"}));
            assert_eq!(refusal, (403, json!({"message": "403 Forbidden"})));
        }
    }
}

#[test]
fn an_ssh_key_is_rewritten_unique_and_deleted_once() {
    on_every_target(|api, base| {
        let key = TestKey::ssh();
        let list = format!("{base}/keys");
        let expiry = in_days(2);
        let body = json!({"key": key.public, "title": " contract ", "usage_type": "auth", "expires_at": expiry});
        let (status, added) = api.post(&list, body.clone());
        let one = format!("{list}/{}", added["id"]);
        let text = added["key"].as_str().unwrap();
        assert_eq!(status, 201);
        assert_eq!(added["title"], json!(" contract "));
        assert_eq!(added["usage_type"], json!("auth"));
        assert!(text.starts_with(key.public.trim_end_matches("someone@laptop")) && !text.contains("someone@laptop"));
        assert_eq!(added["expires_at"].as_str().unwrap().parse::<jiff::Timestamp>().ok(), expiry.parse().ok());
        assert_eq!(api.get(&one), (200, added));
        assert_eq!(
            api.post(&list, body),
            (400, json!({"message": {"fingerprint_sha256": ["has already been taken"]}}))
        );
        assert_eq!(api.delete(&one), 204);
        assert_eq!(api.delete(&one), 404);
        assert_eq!(api.get(&one), (404, json!({"message": "404 Key Not Found"})));
    });
}

#[test]
fn bad_ssh_keys_are_refused_by_field() {
    on_every_target(|api, base| {
        let post = |body| api.post(&format!("{base}/keys"), body);
        assert_eq!(post(json!({"key": TestKey::ssh().public})), (400, json!({"error": "title is missing"})));
        let (status, refusal) =
            post(json!({"key": TestKey::ssh().public, "title": "contract", "expires_at": "2020-01-01"}));
        assert_eq!(status, 400);
        assert_eq!(refusal["message"]["key"], json!(["has expired"]));
        let (_, refusal) = post(json!({"key": "ssh-ed25519 AAAA", "title": "contract"}));
        assert!(refusal["message"]["key"].is_array() && refusal["message"]["fingerprint_sha256"].is_array());
    });
}

#[test]
fn adding_a_key_that_exists_changes_nothing_and_lists_every_other_objection() {
    on_every_target(|api, base| {
        let list = format!("{base}/keys");
        let body = json!({"key": TestKey::ssh().public, "title": "contract", "expires_at": in_days(2)});
        let (_, added) = api.post(&list, body.clone());
        let trial = |change| api.post(&list, merged(body.clone(), change));

        let taken = json!(["has already been taken"]);
        let acceptable = trial(json!({"title": "another", "usage_type": "auth", "expires_at": in_days(3)}));
        assert_eq!(acceptable, (400, json!({"message": {"fingerprint_sha256": taken}})));
        let expired = trial(json!({"expires_at": "2020-01-01"}));
        assert_eq!(expired, (400, json!({"message": {"fingerprint_sha256": taken, "key": ["has expired"]}})));

        let one = format!("{list}/{}", added["id"]);
        assert_eq!(api.get(&one), (200, added));
        assert_eq!(api.delete(&one), 204);
    });
}

#[test]
fn a_gpg_key_is_kept_as_sent_unique_and_can_be_revoked() {
    on_every_target(|api, base| {
        let key = TestKey::new(KeyType::Gpg);
        let list = format!("{base}/gpg_keys");
        let post = |text: &str| api.post(&list, json!({"key": text}));
        let (status, added) = post(&key.public);
        assert_eq!(status, 201);
        assert_eq!(added["key"], json!(key.public.trim()));
        assert_eq!(post(&key.public), (400, json!({"message": {"key": ["has already been taken"]}})));
        assert_eq!(
            post(&key.public.replace('\n', "\r\n")).1["message"]["fingerprint"],
            json!(["has already been taken"])
        );
        assert_eq!(post(&format!("text\n{}", key.public)).0, 400);
        let one = format!("{list}/{}", added["id"]);
        assert_eq!(api.post(&format!("{one}/revoke"), json!({})).0, 202);
        assert_eq!(api.get(&one), (404, json!({"message": "404 GPG Key Not Found"})));
        assert_eq!(api.delete(&format!("{list}/{}", post(&key.public).1["id"])), 204);
    });
}

#[test]
fn lists_are_paged_in_order_of_id() {
    on_every_target(|api, base| {
        let list = format!("{base}/keys");
        let add = |_| {
            api.post(&list, json!({"key": TestKey::ssh().public, "title": "contract", "expires_at": in_days(2)})).1["id"].clone()
        };
        let added: Vec<Value> = (0..3).map(add).collect();
        let mut listed = Vec::new();
        let mut page = "1".to_owned();
        while !page.is_empty() {
            let (_, items, headers) = api.call(Method::GET, &format!("{list}?per_page=2&page={page}"), Value::Null);
            assert!(items.as_array().unwrap().len() <= 2);
            listed.extend(items.as_array().unwrap().iter().map(|key| key["id"].clone()));
            page = headers["x-next-page"].to_str().unwrap().into();
        }
        for id in &added {
            assert_eq!(api.delete(&format!("{list}/{id}")), 204);
        }
        assert!(listed.ends_with(&added));
        assert_eq!(api.call(Method::GET, &format!("{list}?per_page=500"), Value::Null).2["x-per-page"], "100");
    });
}

/// This runs only with an administrator's token, since it needs to make tokens that it can destroy.
#[test]
fn a_rotation_ends_the_old_token_and_its_reuse_ends_the_new_one() {
    on_every_target(|api, base| {
        let Some(id) = base.strip_prefix("/users/") else { return };
        let order = json!({"name": "contract", "scopes": ["api"], "expires_at": in_days(2)[..10]});
        let holder = |(status, made): (u16, Value), expected| {
            assert_eq!(status, expected);
            assert_eq!(made["expires_at"], order["expires_at"]);
            Api { url: api.url.clone(), token: made["token"].as_str().unwrap().into() }
        };
        let make = || holder(api.post(&format!("/users/{id}/personal_access_tokens"), order.clone()), 201);
        let rotate = |api: &Api, days| {
            api.post("/personal_access_tokens/self/rotate", json!({"expires_at": in_days(days)[..10]}))
        };
        let status = |api: &Api| api.get("/personal_access_tokens/self").0;

        let old = make();
        assert_eq!(rotate(&old, 5000).0, 400);
        assert_eq!(status(&old), 200);
        let new = holder(rotate(&old, 2), 200);
        assert_eq!(status(&old), 401);
        assert_eq!(status(&new), 200);
        assert_eq!(rotate(&old, 2).0, 401);
        assert_eq!(status(&new), 401);

        let first = make();
        let second = make();
        assert_eq!(first.delete("/personal_access_tokens/self"), 204);
        assert_eq!(status(&first), 401);
        let (_, live) = api.get(&format!("/personal_access_tokens?user_id={id}&state=active&per_page=100"));
        let listed = live.as_array().unwrap().iter().find(|token| token["name"] == "contract").unwrap();
        assert_eq!(api.delete(&format!("/personal_access_tokens/{}", listed["id"])), 204);
        assert_eq!(status(&second), 401);
    });
}

/// This runs only with an administrator's token, since it needs to make other tokens.
#[test]
fn a_token_tells_its_own_scopes_and_is_dead_if_it_expires_today() {
    on_every_target(|api, base| {
        let Some(id) = base.strip_prefix("/users/") else { return };
        let make = |scope: &str, days: i64| {
            let order = json!({"name": "contract-scopes", "scopes": [scope], "expires_at": in_days(days)[..10]});
            let (status, made) = api.post(&format!("/users/{id}/personal_access_tokens"), order);
            assert_eq!(status, 201, "{made}");
            made
        };
        assert_eq!(make("api", 0)["active"], false);
        let made = make("read_repository", 2);
        let holder = Api { url: api.url.clone(), token: made["token"].as_str().unwrap().into() };
        let (_, own) = holder.get("/personal_access_tokens/self");
        assert_eq!(own["scopes"], json!(["read_repository"]));
        assert_eq!(holder.get("/user/keys").0, 403);
        assert_eq!(holder.delete("/personal_access_tokens/self"), 204);
    });
}

/// On a real instance, `GITLAB_TEST_GROUP` must name a group that has a service account and that the token's user owns.
#[test]
fn a_service_accounts_keys_are_written_only_with_its_own_token() {
    let simulator = Simulator::start();
    simulator.state().add_service_account("groups", "platform/bots", "bot");
    let variables = ["URL", "TOKEN", "GROUP"].map(|name| std::env::var(format!("GITLAB_TEST_{name}")).ok());
    let real = variables.iter().all(Option::is_some).then(|| variables.map(Option::unwrap));
    for [url, token, group] in
        [[simulator.url.clone(), ALICE_TOKEN.into(), "platform/bots".into()]].into_iter().chain(real)
    {
        let owner = Api { url, token };
        let accounts = format!("/groups/{}/service_accounts", group.replace('/', "%2F"));
        let id = owner.get(&accounts).1[0]["id"].clone();
        let me = owner.get("/user").1;
        let order = json!({"name": "contract", "scopes": ["api"], "expires_at": in_days(2)[..10]});
        let tokens = |user: &Value| format!("{accounts}/{user}/personal_access_tokens");
        assert_eq!(owner.post(&tokens(&me["id"]), order.clone()), (404, json!({"message": "404 User Not Found"})));
        let key = json!({"key": TestKey::ssh().public, "title": "contract", "expires_at": in_days(2)});
        assert!(me["is_admin"] == true || owner.post(&format!("/users/{id}/keys"), key.clone()).0 == 403);

        let (status, made) = owner.post(&tokens(&id), order);
        let account = Api { url: owner.url.clone(), token: made["token"].as_str().unwrap().into() };
        let (_, added) = account.post("/user/keys", key);
        assert_eq!(status, 201);
        assert_eq!(owner.get(&format!("/users/{id}/keys/{}", added["id"])).0, 200);
        assert_eq!(account.delete(&format!("/user/keys/{}", added["id"])), 204);
        let (_, live) = owner.get(&format!("{}?state=active&per_page=100", tokens(&id)));
        assert!(live.as_array().unwrap().iter().any(|token| token["id"] == made["id"] && token["token"].is_null()));
        assert_eq!(owner.delete(&format!("{}/{}", tokens(&id), made["id"])), 204);
        assert_eq!(account.get("/user").0, 401);
    }
}

#[test]
fn users_routes_and_tokens_that_do_not_exist_are_told_apart() {
    on_every_target(|api, _| {
        let (_, me) = api.get("/user");
        assert_eq!(
            api.get(&format!("/users?username={}", me["username"].as_str().unwrap().to_uppercase())).1[0]["id"],
            me["id"]
        );
        assert_eq!(api.get("/users?username=no-such-user-3f9a1c"), (200, json!([])));
        assert_eq!(api.get("/users/2000000000/keys"), (404, json!({"message": "404 User Not Found"})));
        assert_eq!(api.get("/no-such-route"), (404, json!({"error": "404 Not Found"})));
        assert_eq!(api.get("/keys/0").0, if me["is_admin"] == true { 404 } else { 403 });
        let stranger = Api { url: api.url.clone(), token: "no-such-token".into() };
        assert_eq!(stranger.get(&format!("/users/{}/keys", me["id"])), (401, json!({"message": "401 Unauthorized"})));
    });
}

#[test]
fn people_are_paged_by_a_cursor_and_only_administrators_see_roles() {
    on_every_target(|api, _| {
        if api.url.contains("//gitlab.com") {
            return;
        }
        let is_admin = api.get("/user").1["is_admin"] == true;
        let query = "/users?humans=true&pagination=keyset&order_by=id&sort=asc&per_page=1";
        let (status, first, headers) = api.call(Method::GET, query, Value::Null);
        assert_eq!(status, 200);
        assert!(first[0]["state"].is_string());
        assert_eq!(first[0]["is_admin"].is_boolean(), is_admin);
        assert_eq!(first[0].get("last_sign_in_at").is_some(), is_admin);
        assert_eq!(first[0]["bot"], if is_admin { json!(false) } else { Value::Null });

        // An instance with one user has no second page.
        let Some(link) = headers.get("link") else { return };
        let cursor = link.to_str().unwrap().split(['?', '&', '>']).find(|pair| pair.starts_with("cursor=")).unwrap();
        let (_, second) = api.get(&format!("{query}&{cursor}"));
        assert_ne!(second[0]["id"], first[0]["id"]);
        assert!(!is_admin || second[0]["id"].as_i64() > first[0]["id"].as_i64());
    });
}

/// On a real instance, `GITLAB_TEST_GROUP` must name a group that the token's user is a member of.
#[test]
fn a_groups_members_are_paged_by_offset_and_show_no_role() {
    let simulator = Simulator::start();
    simulator.state().add_group("platform", &[ALICE]);
    simulator.state().add_group("platform/web", &[BOB]);
    let mut targets = vec![[simulator.url.clone(), ALICE_TOKEN.into(), "platform/web".into()]];
    if let [Ok(url), Ok(token), Ok(group)] =
        ["URL", "TOKEN", "GROUP"].map(|name| std::env::var(format!("GITLAB_TEST_{name}")))
    {
        targets.push([url, token, group]);
    }
    for [url, token, group] in targets {
        let api = Api { url, token };
        let (_, me) = api.get("/user");
        let route = format!("/groups/{}/members/all?per_page=100", group.replace('/', "%2F"));
        let (_, members, headers) = api.call(Method::GET, &route, Value::Null);
        let own = members.as_array().unwrap().iter().find(|member| member["id"] == me["id"]).unwrap();
        assert_eq!(own["username"], me["username"]);
        assert_eq!(own["state"], "active");
        assert!(own.get("is_admin").is_none());
        assert!(headers.contains_key("x-next-page"));
        let missing = api.get("/groups/no-such-group-3f9a1c/members/all");
        assert_eq!(missing, (404, json!({"message": "404 Group Not Found"})));
    }
}
