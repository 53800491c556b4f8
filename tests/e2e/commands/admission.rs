//! One set of manifests, judged by the real API server and by `validate`.

use crate::prelude::*;

/// Each case is a kind, a spec in YAML's flow style, and whether it is good. KEY stands for a public key.
const CASES: &[(&str, &str, bool)] = &[
    (SSH, "key: KEY", true),
    (
        SSH,
        "key: KEY, username: '@Alice', title: '2024', expiresAt: 2099-06-30, usageType: auth, interval: 1d2h3m4s",
        true,
    ),
    (SSH, "key: KEY, userID: 0x2A, expiresAt: 2099-06-30T10:00:00.5+02:00, suspend: yes, title: null", true),
    (SSH, "key: KEY, connectionRef: {kind: ClusterGitLabConnection}, <<: {driftPolicy: Report}", true),
    (SSH, "keyFrom: {secretKeyRef: {name: a.b, key: id_ed25519.pub}}", true),
    (
        SSH,
        "generate: {secretName: s, duration: 90d, renewBefore: 2159h, overlap: 0s, secretTemplate: {labels: {a: b}}}",
        true,
    ),
    (GPG, "generate: {secretName: s, name: Büt, email: bot@example.com, format: Flux}, deletionPolicy: Revoke", true),
    (SSH, "", false),
    (SSH, "key: ''", false),
    (SSH, "key: KEY, generate: {secretName: s}", false),
    (SSH, "key: KEY, username: a, userID: 1", false),
    (SSH, "key: KEY, usrname: a", false),
    (SSH, "key: KEY, title: 2024", false),
    (SSH, "key: KEY, title: 1e3", false),
    (SSH, "key: KEY, title: ' '", false),
    (SSH, "key: KEY, username: no", false),
    (SSH, "key: KEY, username: alice@example.com", false),
    (SSH, "key: KEY, userID: '42'", false),
    (SSH, "key: KEY, userID: 0", false),
    (SSH, "key: KEY, suspend: 'true'", false),
    (SSH, "key: KEY, expiresAt: 01/02/2099", false),
    (SSH, "key: KEY, expiresAt: 2099-02-30", false),
    (SSH, "key: KEY, expiresAt: 2099-06-30T10:00:00", false),
    (SSH, "key: KEY, expiresAt: 9999-12-31", false),
    (SSH, "key: KEY, interval: 0s", false),
    (SSH, "key: KEY, interval: 500ms", false),
    (SSH, "key: KEY, interval: 3651d", false),
    (SSH, "key: KEY, interval: 999999999h", false),
    (SSH, "key: KEY, deletionPolicy: Revoke", false),
    (SSH, "key: KEY, usageType: Auth", false),
    (SSH, "key: KEY, connectionRef: {name: Default}", false),
    (SSH, "keyFrom: {}", false),
    (SSH, "keyFrom: {secretKeyRef: {name: a}}", false),
    (SSH, "generate: {secretName: s}, expiresAt: 2099-01-01", false),
    (SSH, "generate: {secretName: s, duration: 30d, renewBefore: 720h}", false),
    (SSH, "generate: {secretName: s, renewBefore: 1d}", false),
    (SSH, "generate: {secretName: s, duration: 1d, renewBefore: 0s}", false),
    (SSH, "generate: {secretName: s, duration: 1h, overlap: 60m}", false),
    (SSH, "generate: {secretName: s, format: Armored}", false),
    (GPG, "generate: {secretName: s}", true),
    (GPG, "generate: {secretName: s, name: ''}", false),
    (GPG, "generate: {secretName: s, encoding: PKCS8}", false),
    (SSH, "generate: {secretName: s, encoding: PKCS8, entries: {privateKey: a, publicKey: b}}", true),
    (SSH, "generate: {secretName: s, encoding: PEM}", false),
    (SSH, "generate: {secretName: s, entries: {privateKey: a, publicKey: a}}", false),
    (SSH, "generate: {secretName: s, entries: {privateKey: a/b}}", false),
    (GPG, "generate: {secretName: s, name: B, email: b@c, algorithm: ecdsa}", false),
    (GPG, "generate: {secretName: s, name: B, email: b}", false),
    (GPG, "keyFrom: {secretKeyRef: {name: a, key: b}}, title: t", false),
    (CONNECTION, "tokenSecretRef: {name: t}", true),
    (CONNECTION, "tokenSecretRef: {name: t}, url: 'http://[::1]:8080/gitlab/', userReadsPerMinute: 0", true),
    (CONNECTION, "tokenSecretRef: {name: t}, url: 'http://gitlab.test', insecureHTTP: true", true),
    (CONNECTION, "url: 'https://gitlab.test'", false),
    (CONNECTION, "tokenSecretRef: {name: t}, url: 'http://localhost.test'", false),
    (CONNECTION, "tokenSecretRef: {name: t}, url: gitlab.test", false),
    (CONNECTION, "tokenSecretRef: {name: t}, url: 'https://me:secret@gitlab.test'", false),
    (CONNECTION, "tokenSecretRef: {name: t, namespace: other}", false),
    (CONNECTION, "tokenSecretRef: {name: t}, requestsPerMinute: 0", false),
    (CLUSTER, "tokenSecretRef: {name: t, namespace: a}, grants: [{namespaceSelector: {}, usernames: ['*']}]", true),
    (CONNECTION, "tokenSecretRef: {name: t}, tokenRotation: {secretName: s, duration: 72h, renewBefore: 2d}", true),
    (CONNECTION, "tokenSecretRef: {name: t}, tokenRotation: {secretName: t}", false),
    (CONNECTION, "tokenSecretRef: {name: t}, tokenRotation: {secretName: s, duration: 71h}", false),
    (CONNECTION, "tokenSecretRef: {name: t}, tokenRotation: {secretName: s, renewBefore: 30d}", false),
    (CONNECTION, "tokenSecretRef: {name: t}, tokenRotation: {duration: 30d}", false),
    (CONNECTION, "tokenSecretRef: {name: t}, serviceAccounts: {group: 42}", true),
    (CONNECTION, "tokenSecretRef: {name: t}, serviceAccounts: {project: a/b.c}", true),
    (CONNECTION, "tokenSecretRef: {name: t}, serviceAccounts: {group: a, project: b}", false),
    (CONNECTION, "tokenSecretRef: {name: t}, serviceAccounts: {group: 0}", false),
    (CONNECTION, "tokenSecretRef: {name: t}, serviceAccounts: {group: 'https://gitlab.test/a'}", false),
    (CONNECTION, "tokenSecretRef: {name: t}, serviceAccounts: {}", false),
    (
        CONNECTION,
        "tokenSecretRef: {name: t}, deniedFingerprints: ['SHA256:47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU']",
        true,
    ),
    (
        CONNECTION,
        "tokenSecretRef: {name: t}, deniedFingerprints: ['0123 4567 89ab CDEF 0123  4567 89AB CDEF 0123 4567']",
        true,
    ),
    (CONNECTION, "tokenSecretRef: {name: t}, deniedFingerprints: ['SHA256:47DEQpj8HBSa']", false),
    (CONNECTION, "tokenSecretRef: {name: t}, deniedFingerprints: ['89ABCDEF01234567']", false),
    (CLUSTER, "tokenSecretRef: {name: t, namespace: a}, deniedFingerprints: ['MD5:00:11']", false),
    (POLICY, "usernames: [a, '@B'], kinds: [GPG], undeclaredKeys: Remove, gracePeriod: 0s, maxRemovals: 0", true),
    (POLICY, "usernames: [a], allowedFingerprints: ['SHA256:47DEQpj8HBSa+/TImW+5JCeuQeRkm5NMpJWZG3hSuFU']", true),
    (POLICY, "", false),
    (POLICY, "usernames: []", false),
    (POLICY, "usernames: ['svc-*']", false),
    (POLICY, "usernames: [a], kinds: []", false),
    (POLICY, "usernames: [a], kinds: [ssh]", false),
    (POLICY, "usernames: [a], undeclaredKeys: Delete", false),
    (POLICY, "usernames: [a], allowedFingerprints: ['MD5:00:11']", false),
    (POLICY, "usernames: [a], gracePeriod: 1w", false),
    (POLICY, "usernames: [a], maxRemovals: -1", false),
    (POLICY, "usernames: [a], interval: 0s", false),
    (CLUSTER, "tokenSecretRef: {name: t}", false),
    (CLUSTER, "tokenSecretRef: {name: t, namespace: a}, grants: [{usernames: [a]}]", false),
    (CLUSTER, "tokenSecretRef: {name: t, namespace: a}, grants: [{namespaces: [a], usernames: []}]", false),
    (
        CLUSTER,
        "tokenSecretRef: {name: t, namespace: a}, grants: [{usernames: [a], namespaceSelector: {matchExpressions: [{key: a, operator: In}]}}]",
        false,
    ),
];
const CLUSTER: &str = "ClusterGitLabConnection";

fn verdicts(text: &str) -> [Ran; 2] {
    [SHARED.kubectl(&["apply", "--dry-run=server", "-f", "-"], text), run(program().args(["validate", "-"]), text)]
}

#[test]
fn validate_and_the_api_server_agree() {
    let key = TestKey::ssh().public;
    let specs = CASES.iter().map(|(kind, spec, is_good)| (*kind, "name: a", spec.replace("KEY", &key), *is_good));
    let bad_metadata = [
        "name: Upper",
        "name: 7",
        "nme: a",
        "name: a, labels: {a: 1}",
        "name: a, labels: {a b: c}",
        "name: a, label: {}",
        &format!("name: a, annotations: {{a: {}}}", "x".repeat(300_000)),
    ];
    for (kind, metadata, spec, is_good) in
        specs.chain(bad_metadata.map(|metadata| (SSH, metadata, format!("key: {key}"), false)))
    {
        let text = format!("apiVersion: gitlabkeys.dev/v1\nkind: {kind}\nmetadata: {{{metadata}}}\nspec: {{{spec}}}\n");
        for ran in verdicts(&text) {
            assert_eq!(ran.code, Some(i32::from(!is_good)), "{text}{}", ran.stderr);
        }
    }
}

#[test]
fn an_inline_private_key_is_refused_and_not_quoted() {
    for key in BOTH.map(TestKey::new) {
        for ran in verdicts(&manifest(key.kind(), "a", json!({"key": key.private})).to_string()) {
            assert_says(&ran.stderr, "this is a private key");
            assert!(ran.code == Some(1) && !ran.stderr.contains(key.private.lines().nth(3).unwrap()));
        }
    }
}
