//! Generated Secrets in a cluster that has GitOps tools, reflectors, backups and admission policies.

use super::generated::{fingerprint, generate, started, successor};
use crate::prelude::*;

const KEY_STATE: &str = "gitlabkeys.dev/key-state";

fn key_in_secret(bed: &Bed, entry: &str) -> String {
    ssh_fingerprint(&bed.secret_entry("bot", entry).unwrap())
}

fn outage(bed: &Bed) {
    bed.gitlab.state().inject(|_| Some(Fault::Reply(Reply::text(502, ""))));
}

#[test]
fn a_secret_that_keeps_being_restored_draws_three_repairs() {
    for overlap in ["0s", "1h"] {
        let (bed, operator, first) = started(SSH, json!({"overlap": overlap}));
        let saved = bed.get("Secret", "bot").unwrap();
        bed.annotate(SSH, "bot", "rotate-requested-at", "now");
        let mut latest = successor(&bed, SSH, &first);
        for _ in 0..3 {
            bed.put_back(&saved);
            latest = successor(&bed, SSH, &latest);
        }
        for _ in 0..7 {
            bed.put_back(&saved);
            assert_says(message(&bed.reason(SSH, "bot", "Drifted")), "keeps restoring the Secret bot");
        }
        bed.assert_at_rest(&operator, 2);
        assert_eq!((bed.mails(), bed.fingerprints().contains(&first)), (5, overlap == "1h"));

        bed.check_now(SSH, "bot");
        bed.remove(SSH, "bot");
        assert!(bed.fingerprints().is_empty());
    }
}

#[test]
fn a_generated_key_is_renamed_with_no_write_even_while_the_operator_is_down() {
    for is_down in [true, false] {
        let (bed, operator, first) = started(SSH, json!({}));
        bed.annotate(SSH, "bot", "rotate-requested-at", "now");
        let second = successor(&bed, SSH, &first);
        let (spec, operator) = (bed.ready(SSH, "bot")["spec"].clone(), Some(operator).filter(|_| !is_down));
        bed.annotate("Secret", "bot", "generated-for", "UserSSHKey/renamed");
        bed.apply(SSH, "renamed", spec);
        bed.delete(SSH, "bot");
        let _operator = operator.unwrap_or_else(|| bed.start());
        bed.wait_gone(SSH, "bot");
        assert_eq!(fingerprint(&bed.ready(SSH, "renamed")), second);
        assert_eq!(bed.writes(), ["POST 201", "POST 201"]);

        bed.edit(SSH, "renamed", json!({"generate": {"overlap": "0s"}}));
        wait_until("the end of the overlap", || bed.fingerprints() == [&*second]);
        bed.remove(SSH, "renamed");
        assert_eq!((bed.fingerprints(), bed.names("Secret")), (vec![], vec!["default".into()]));
    }
}

#[test]
fn a_copy_in_another_namespace_is_never_changed() {
    let (home, _operator, original) = started(SSH, json!({}));
    let secret = home.get("Secret", "bot").unwrap();
    for (spec, reason) in [
        (json!({"key": TestKey::ssh().public}), "Synced"),
        (json!({"keyFrom": {"secretKeyRef": {"name": "bot", "key": "ssh-publickey"}}}), "KeyTaken"),
        (json!({"generate": {"secretName": "own"}}), "Synced"),
        (json!({"generate": {"secretName": "bot"}}), "SecretConflict"),
    ] {
        for is_copy_first in [false, true] {
            let abroad = home.neighbour().connected(BOB_TOKEN);
            let _operator = abroad.start();
            let early = is_copy_first.then(|| abroad.put_back(&secret));
            abroad.apply(SSH, "bot", spec.clone());
            abroad.wait_for(SSH, "bot", |object| !condition(object, "Ready").is_null());
            let copy = early.unwrap_or_else(|| abroad.put_back(&secret));
            assert!(has_reason(&abroad.check_now(SSH, "bot"), reason), "{spec}");
            abroad.remove(SSH, "bot");
            assert_eq!((abroad.get("Secret", "bot"), home.fingerprints()), (Some(copy), vec![original.clone()]));
        }
    }
}

#[test]
fn a_backup_is_taken_up_in_a_namespace_of_another_name() {
    let (old, operator, first) = started(SSH, json!({}));
    let (resource, secret) = (old.ready(SSH, "bot"), old.get("Secret", "bot").unwrap());
    drop(operator);
    for is_resource_from_git in [false, true] {
        let new = old.neighbour().connected(ROOT_TOKEN);
        new.put_back(&secret);
        if is_resource_from_git {
            generate(&new, SSH, json!({}));
        } else {
            new.put_back(&resource);
        }
        let operator = new.start();
        assert_eq!(fingerprint(&new.ready(SSH, "bot")), first);
        new.assert_at_rest(&operator, 2);
        assert_says(
            new.get("Secret", "bot").unwrap()["metadata"]["annotations"][KEY_STATE].as_str().unwrap(),
            &new.namespace,
        );
    }
    assert_eq!(old.writes(), ["POST 201"]);
}

#[test]
fn a_secret_without_a_namespace_mark_gets_one_and_keeps_the_rest() {
    let (bed, operator, first) = started(SSH, json!({"duration": "90d"}));
    let marked = bed.get("Secret", "bot").unwrap();
    let state = marked["metadata"]["annotations"][KEY_STATE].as_str().unwrap();
    let released = state.replace(&format!(r#""namespace":"{}","#, bed.namespace), "");
    assert_ne!(released, state);
    bed.annotate("Secret", "bot", "key-state", &released);
    let again = bed.wait_for("Secret", "bot", |secret| secret["metadata"]["annotations"][KEY_STATE] == state);
    bed.assert_at_rest(&operator, 2);
    assert_eq!((&again["data"], bed.fingerprints(), bed.mails()), (&marked["data"], vec![first], 1));
}

#[test]
fn a_refused_change_of_type_leaves_the_working_secret() {
    let (bed, _operator, first) = started(SSH, json!({}));
    let working = bed.get("Secret", "bot");
    bed.admit_secrets_if("object.metadata.name != 'bot' || object.type != 'Opaque'");
    generate(&bed, SSH, json!({"format": "Flux"}));
    assert_says(message(&bed.reason(SSH, "bot", "KubernetesError")), "denied the request");
    assert_eq!((bed.get("Secret", "bot"), bed.names("Secret").len()), (working.clone(), 2));
    bed.annotate(SSH, "bot", "rotate-requested-at", "now");
    bed.wait_for(SSH, "bot", |object| message(object).contains("overdue"));
    assert_eq!((bed.get("Secret", "bot"), bed.fingerprints()), (working, vec![first.clone()]));

    bed.lift_policy();
    assert_eq!(successor(&bed, SSH, &first), key_in_secret(&bed, "identity.pub"));
    assert_eq!(bed.mails(), 2);
}

#[test]
fn a_secret_that_is_refused_despite_its_dry_run_is_put_back() {
    let (bed, proxy) = (Bed::new(), Proxy::to(&SHARED));
    let _operator = bed.spawn(&proxy.login, &[]).watching();
    generate(&bed, SSH, json!({}));
    let first = fingerprint(&bed.ready(SSH, "bot"));
    // After each deletion of the Secret, the first creation is that of the new type.
    let mut was_deleted = false;
    proxy.inject(move |method, path| {
        was_deleted |= method == "DELETE" && path.contains("/secrets/bot");
        let is_refused = method == "POST" && path.contains("/secrets") && std::mem::take(&mut was_deleted);
        is_refused.then(|| api_error(403))
    });
    generate(&bed, SSH, json!({"format": "Flux"}));
    assert_says(message(&bed.reason(SSH, "bot", "Drifted")), "refused the Secret with its new type");
    assert_eq!((key_in_secret(&bed, "ssh-publickey"), bed.mails()), (first, 1));
}

#[test]
fn no_key_is_added_for_an_immutable_secret() {
    let (bed, operator, first) = started(SSH, json!({}));
    bed.cluster.patch(&bed.path("Secret", "bot"), &json!({"immutable": true}));
    assert!(has_reason(&bed.check_now(SSH, "bot"), "Synced"));
    bed.annotate(SSH, "bot", "rotate-requested-at", "now");
    assert_says(message(&bed.reason(SSH, "bot", "SecretConflict")), "immutable");
    bed.assert_at_rest(&operator, 2);
    assert_eq!((bed.fingerprints(), bed.mails()), (vec![first.clone()], 1));
    bed.delete("Secret", "bot");
    assert_eq!(vec![successor(&bed, SSH, &first)], bed.fingerprints());
}

#[test]
fn the_staging_secret_meets_a_policy_and_no_consumers_selector() {
    let (bed, _operator) = Bed::running();
    bed.admit_secrets_if("'team' in object.metadata.labels && 'owner' in object.metadata.annotations");
    // While GitLab refuses the key, the staging Secret stays to be looked at.
    bed.gitlab.state().settings.max_ssh_lifetime_days = Some(30);
    let template = json!({"labels": {"team": "a", "app": "git"}, "annotations": {"owner": "ops", "reflect": "true"}});
    generate(&bed, SSH, json!({"format": "ArgoCD", "secretTemplate": template}));
    bed.reason(SSH, "bot", "Rejected");
    let staging = bed.list("Secret").pop().unwrap();
    assert_says(staging["metadata"]["name"].as_str().unwrap(), "gitlabkeys-next-");
    assert!(staging["metadata"]["annotations"]["reflect"].is_null());
    for selector in ["team=a", "app", "argocd.argoproj.io/secret-type"] {
        assert_eq!(bed.kubectl(&["get", "secrets", "-o", "name", "-l", selector], "").ok(), "", "{selector}");
    }

    bed.gitlab.state().settings.max_ssh_lifetime_days = None;
    assert!(has_reason(&bed.check_now(SSH, "bot"), "Synced"));
    assert_eq!(bed.kubectl(&["get", "secrets", "-o", "name", "-l", "team"], "").ok(), "secret/bot\n");
}

#[test]
fn a_rotation_that_keeps_failing_is_warned_of() {
    let (bed, _operator, first) = started(SSH, json!({"duration": "1h", "renewBefore": "59m56s"}));
    bed.gitlab
        .state()
        .inject(|request| is_add(request).then(|| Fault::Reply(Reply::message(500, "500 Internal Server Error"))));
    bed.wait_for_event("RotationOverdue");
    let warning = bed.list("Event").into_iter().find(|event| event["reason"] == "RotationOverdue").unwrap();
    assert!(warning["type"] == "Warning" && warning["message"].as_str().unwrap().contains("answered 500"), "{warning}");
    // Long enough for several staged keys to come due themselves, which is no fight with anyone.
    let staged_keys = || {
        let gitlab = bed.gitlab.state();
        let sent =
            gitlab.log.iter().filter(|entry| entry.status == 500).map(|entry| entry.request.body["key"].to_string());
        sent.collect::<std::collections::HashSet<_>>().len()
    };
    wait_until("five staged keys", || staged_keys() >= 5);
    let overdue = bed.get(SSH, "bot").unwrap();
    assert!(
        has_reason(&overdue, "Synced")
            && message(&overdue).contains("overdue")
            && fingerprint(&overdue) == key_in_secret(&bed, "ssh-publickey")
    );
    assert_eq!(bed.count_events("RotationOverdue"), 1);

    bed.gitlab.state().heal();
    bed.wait_for(SSH, "bot", |object| fingerprint(object) != first && !message(object).contains("overdue"));
}

#[test]
fn a_missing_secret_is_not_ready_even_during_an_outage() {
    let (bed, operator, first) = started(SSH, json!({}));
    outage(&bed);
    operator.wait_for_passes(2);
    assert!(has_reason(&bed.get(SSH, "bot").unwrap(), "Synced"));
    bed.delete("Secret", "bot");
    assert_says(message(&bed.reason(SSH, "bot", "GitLabUnavailable")), "The Secret bot is missing");
    bed.gitlab.state().heal();
    assert_eq!(vec![successor(&bed, SSH, &first)], bed.fingerprints());
}

#[test]
fn a_type_that_a_policy_forces_is_kept() {
    let (bed, operator) = Bed::running();
    bed.mutate("secrets", "object.metadata.name == 'bot'", "JSONPatch{op: 'replace', path: '/type', value: 'Opaque'}");
    generate(&bed, SSH, json!({}));
    let first = fingerprint(&bed.ready(SSH, "bot"));
    bed.wait_for_event("SecretTypeChanged");
    bed.assert_at_rest(&operator, 2);
    bed.annotate(SSH, "bot", "rotate-requested-at", "now");
    assert_eq!(successor(&bed, SSH, &first), key_in_secret(&bed, "ssh-publickey"));
}

#[test]
fn no_key_is_added_for_a_secret_that_would_lose_its_marks() {
    let (bed, _operator) = Bed::running();
    bed.mutate("secrets", "object.metadata.name == 'bot'", "JSONPatch{op: 'remove', path: '/metadata/annotations'}");
    generate(&bed, SSH, json!({}));
    assert_says(message(&bed.reason(SSH, "bot", "KubernetesError")), "does not keep");
    assert_eq!((bed.mails(), bed.get("Secret", "bot")), (0, None));
}

#[test]
fn a_staging_secret_that_a_finalizer_holds_is_named() {
    let (bed, _operator) = Bed::running();
    let is_new_staging = "object.metadata.name.startsWith('gitlabkeys-next-') && request.operation == 'CREATE'";
    bed.mutate(
        "secrets",
        is_new_staging,
        "JSONPatch{op: 'add', path: '/metadata/finalizers', value: ['example.com/hold']}",
    );
    generate(&bed, SSH, json!({}));
    let first = fingerprint(&bed.ready(SSH, "bot"));
    bed.annotate(SSH, "bot", "rotate-requested-at", "now");
    bed.wait_for_event("RotationOverdue");
    assert_says(message(&bed.ready(SSH, "bot")), "a finalizer holds it");
    bed.cluster
        .patch(&bed.path("Secret", &bed.names("Secret").pop().unwrap()), &json!({"metadata": {"finalizers": null}}));
    successor(&bed, SSH, &first);
}
