//! Taking over a Secret that exists, such as the one that `flux bootstrap` makes.

use std::process::Command;

use crate::generated::{fingerprint, generate};
use crate::prelude::*;

/// As Flux writes it: ECDSA on P-384, in PKCS#8.
fn bootstrap(bed: &Bed, known_hosts: &str) -> TestKey {
    let make = ["genpkey", "-algorithm", "EC", "-pkeyopt", "ec_paramgen_curve:P-384"];
    let private = run(Command::new("openssl").args(make), "").ok();
    let public = ssh_public_half(&private);
    let entries = [("identity", &*private), ("identity.pub", &public), ("known_hosts", known_hosts), ("note", "kept")];
    bed.set_secret("bot", &entries.map(|(name, text)| (name, text.as_bytes())));
    TestKey { key_type: KeyType::Ssh, fingerprint: ssh_fingerprint(&public), private, public }
}

fn consent(bed: &Bed) {
    bed.annotate("Secret", "bot", "generated-for", "UserSSHKey/bot");
}

fn warning(bed: &Bed) -> String {
    bed.wait_for_event("PreviousKeyNotRemoved");
    bed.list("Event").iter().find(|event| event["reason"] == "PreviousKeyNotRemoved").unwrap()["message"].to_string()
}

#[test]
fn flux_clones_all_through_a_takeover_and_the_old_key_retires() {
    let bed = Bed::new();
    let (sshd, operator) = (Sshd::serving(&bed), bed.start());
    let old = bootstrap(&bed, &sshd.known_hosts());
    bed.gitlab.state().plant(ALICE, &old.public, "flux");
    bed.edit(CONNECTION, "default", json!({"knownHosts": format!("other {}", TestKey::ssh().public)}));
    let before = bed.get("Secret", "bot").unwrap();
    generate(&bed, SSH, json!({"format": "Flux", "duration": "90d", "overlap": "10s"}));
    let conflict = bed.reason(SSH, "bot", "SecretConflict");
    assert_says(message(&conflict), "gitlabkeys.dev/generated-for to UserSSHKey/bot. See \"Taking over a Secret\"");
    assert_says(&super::manual::read("docs/generated-keys.md"), "## Taking over a Secret");

    consent(&bed);
    wait_until("the old key to retire", || {
        sshd.flux_clone(&bed.get("Secret", "bot").unwrap()).ok();
        bed.held(&old).is_none()
    });
    bed.assert_at_rest(&operator, 2);
    let after = bed.get("Secret", "bot").unwrap();
    for path in ["/metadata/uid", "/data/known_hosts", "/data/note"] {
        assert_eq!(after.pointer(path), before.pointer(path));
    }
    assert_eq!(bed.fingerprints(), [fingerprint(&bed.ready(SSH, "bot"))]);
    assert_eq!(
        (bed.writes(), bed.count_events("PreviousKeyNotRemoved")),
        (vec!["POST 201".into(), "DELETE 204".into()], 0)
    );
}

#[test]
fn an_old_key_that_cannot_be_removed_is_named() {
    for is_encrypted in [false, true] {
        let (bed, _operator) = Bed::running();
        let old = bootstrap(&bed, "");
        bed.gitlab.state().plant(DEPLOY_KEYS, &old.public, "flux");
        if is_encrypted {
            let encrypted =
                run(Command::new("openssl").args(["pkey", "-aes128", "-passout", "pass:word"]), &old.private);
            bed.cluster.patch(&bed.path("Secret", "bot"), &json!({"stringData": {"identity": encrypted.ok()}}));
        }
        consent(&bed);
        generate(&bed, SSH, json!({"format": "Flux", "overlap": "0s"}));
        assert_ne!(fingerprint(&bed.ready(SSH, "bot")), old.fingerprint);
        assert_says(&warning(&bed), &old.fingerprint);
        assert_eq!(bed.writes(), ["POST 201"]);
    }
}

#[test]
fn a_takeover_that_cannot_finish_leaves_the_secret_and_its_key_alone() {
    let (bed, _operator) = Bed::running();
    let old = bootstrap(&bed, "");
    let held = bed.gitlab.state().plant(ALICE, &old.public, "flux");
    bed.gitlab.state().settings.max_ssh_lifetime_days = Some(30);
    consent(&bed);
    let before = bed.get("Secret", "bot");
    bed.apply(
        SSH,
        "bot",
        json!({"username": "alice", "title": "new", "generate": {"secretName": "bot", "format": "Flux"}}),
    );
    bed.reason(SSH, "bot", "Rejected");
    bed.remove(SSH, "bot");
    assert_eq!((bed.get("Secret", "bot"), bed.held(&old)), (before, Some(held)));
    assert_eq!(bed.names("Secret"), ["bot", "default"]);
}

#[test]
fn a_resource_that_has_a_key_already_gives_it_the_overlap_too() {
    let (bed, operator) = Bed::running();
    generate(&bed, SSH, json!({"secretName": "earlier", "format": "Flux"}));
    bed.ready(SSH, "bot");
    bed.gitlab.state().plant(ALICE, &bootstrap(&bed, "").public, "flux");
    consent(&bed);
    generate(&bed, SSH, json!({"format": "Flux"}));
    bed.ready(SSH, "bot");
    bed.assert_at_rest(&operator, 2);
    assert_eq!((bed.fingerprints().len(), bed.count_events("KeyRepaired")), (3, 0));
    generate(&bed, SSH, json!({"format": "Flux", "overlap": "0s"}));
    wait_until("the overlap to end", || bed.fingerprints().len() == 1);
}

#[test]
fn a_secret_in_another_format_keeps_its_type_its_label_and_its_key() {
    for format in ["SSHAuth", "ArgoCD"] {
        let (bed, _operator) = Bed::running();
        let old = bootstrap(&bed, "");
        let label = json!({"metadata": {"labels": {"argocd.argoproj.io/secret-type": "repository"}}});
        let before = bed.cluster.patch(&bed.path("Secret", "bot"), &label);
        consent(&bed);
        generate(&bed, SSH, json!({"format": format}));
        bed.ready(SSH, "bot");
        assert_says(&warning(&bed), &format!("The entry identity of the Secret bot holds {}", old.fingerprint));
        let after = bed.get("Secret", "bot").unwrap();
        for path in ["/metadata/uid", "/data/identity", "/metadata/labels/argocd.argoproj.io~1secret-type"] {
            assert_eq!(after.pointer(path), before.pointer(path));
        }
    }
}

#[test]
fn the_warning_outlives_a_crash_just_after_the_secret_is_written() {
    let (bed, proxy) = (Bed::new(), Proxy::to(&SHARED));
    let (old, operator) = (bootstrap(&bed, ""), bed.spawn(&proxy.login, &[]).watching());
    let kill = operator.killer();
    proxy.inject(move |method, path| {
        let is_publishing = method == "PUT" && path.contains("/secrets/bot") && !path.contains("dryRun");
        is_publishing.then(|| Fault::Cut { does_work: true, then: Box::new(kill.clone()) })
    });
    consent(&bed);
    generate(&bed, SSH, json!({"format": "Flux"}));
    operator.exit_code();
    let _operator = bed.start();
    assert_says(&warning(&bed), &old.fingerprint);
}
