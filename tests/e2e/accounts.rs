//! Accounts that are not active, bot users that come and go, and old instances.

use super::generated::{fingerprint, successor};
use crate::prelude::*;

#[test]
fn an_account_that_is_not_active_is_shown_and_warned_of_once() {
    let (bed, operator) = Bed::running();
    assert_eq!(bed.place("key", &TestKey::ssh(), json!({}))["status"]["userState"], "active");
    bed.gitlab.state().log.clear();
    bed.gitlab.state().user(ALICE).is_blocked = true;
    bed.wait_for(SSH, "key", |object| object["status"]["userState"] == "blocked" && has_reason(object, "Synced"));
    bed.wait_for_event("UserNotActive");
    bed.assert_at_rest(&operator, 2);
    assert_eq!(bed.count_events("UserNotActive"), 1);
    assert!(
        bed.requests()
            .iter()
            .all(|request| ["GET /users", "GET /users/2/keys", "GET /users/alice/keys"].contains(&&**request))
    );
}

#[test]
fn a_generated_key_gets_a_new_pair_when_a_group_token_is_made_anew() {
    for kind in [SSH, GPG] {
        let bed = Bed::bare(&SHARED).connected(ALICE_TOKEN);
        let _operator = bed.start();
        let identity = if kind == GPG { json!({"name": "Bot", "email": "bot@example.com"}) } else { json!({}) };
        bed.apply(kind, "bot", json!({"generate": merged(identity, json!({"secretName": "bot"}))}));
        let old = fingerprint(&bed.ready(kind, "bot"));
        bed.set_secret("default", &[("token", BOB_TOKEN.as_bytes())]);
        bed.reason(kind, "bot", "UserChanged");
        bed.annotate(kind, "bot", "revoke-requested-at", "now");
        assert!(has_reason(&bed.check_now(kind, "bot"), "UserChanged") && bed.mails() == 1);
        bed.cluster.patch(&bed.path(kind, "bot"), &json!({"metadata": {"annotations": null}}));

        bed.edit(kind, "bot", json!({"userID": BOB}));
        let stranded = bed.reason(kind, "bot", "DeleteFailed");
        let new = bed.gitlab.state().key(&fingerprint(&stranded)).unwrap();
        let public = ["ssh-publickey", "public.asc"].iter().find_map(|entry| bed.secret_entry("bot", entry)).unwrap();
        assert_eq!((new.owner, &*new.text), (BOB, public.trim()));
        let handle = message(&stranded).split("abandon-key to ").nth(1).unwrap().trim_end_matches('.');
        bed.annotate(kind, "bot", "abandon-key", handle);
        assert_eq!(successor(&bed, kind, &old), new.fingerprint);
        assert_eq!((bed.fingerprints(), bed.mails()), (vec![old, new.fingerprint], 2));
    }
}

#[test]
fn a_restricted_key_is_not_left_where_the_restriction_is_ignored() {
    let ((bed, operator), working, signing) = (Bed::running(), TestKey::ssh(), TestKey::ssh());
    bed.gitlab.state().settings.predates_usage_types = true;
    bed.place("working", &working, json!({}));
    bed.declare("signing", &signing, json!({"usageType": "signing"}));
    assert_says(message(&bed.reason(SSH, "signing", "Rejected")), "removed again");
    bed.edit(SSH, "working", json!({"usageType": "auth"}));
    assert_says(message(&bed.reason(SSH, "working", "Rejected")), "is not restricted");
    bed.edit(SSH, "working", json!({"usageType": null}));
    bed.edit(SSH, "signing", json!({"interval": "2s"}));
    bed.reason(SSH, "signing", "Rejected");
    bed.ready(SSH, "working");
    bed.assert_at_rest(&operator, 2);
    assert_eq!(
        (bed.writes(), bed.fingerprints()),
        (["POST 201", "POST 201", "DELETE 204"].map(String::from).into(), vec![working.fingerprint])
    );

    bed.gitlab.state().settings.predates_usage_types = false;
    assert!(has_reason(&bed.check_now(SSH, "signing"), "Synced"));
    assert_eq!(bed.held(&signing).unwrap().usage, "signing");
}

#[test]
fn a_key_goes_back_when_its_move_brought_a_restriction_that_is_ignored() {
    let ((bed, operator), key) = (Bed::running(), TestKey::ssh());
    bed.gitlab.state().settings.predates_usage_types = true;
    bed.place("key", &key, json!({}));
    bed.edit(SSH, "key", json!({"username": "bob", "usageType": "auth"}));
    bed.reason(SSH, "key", "Rejected");
    bed.wait_for_event("KeyRestored");
    bed.assert_at_rest(&operator, 1);
    assert_eq!(bed.held(&key).unwrap().owner, ALICE);
}
