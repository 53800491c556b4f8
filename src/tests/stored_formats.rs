//! What released operators have stored in clusters, as literal values. A value here may never change:
//! another digest would make an upgrade replace keys, and another field name would make it forget them.

use serde_json::{Value, json};

use crate::api::declaration::Declaration;
use crate::api::view::{KeyId, Name, ResourceKind};
use crate::api::{Account, KeyRecord, KeyStatus, RecordState};
use crate::cluster::Scope;
use crate::controller::Config;
use crate::keys::{Certificate, PublicKey};
use crate::plan::key::Desired;
use crate::plan::secret::{KeyState, staging_name};

const STATUS: &str = r#"{
  "keyID": 7, "userID": 42, "username": "alice", "fingerprint": "SHA256:abc", "emails": ["bot@example.com"],
  "createdAt": "2026-12-01T10:00:00Z", "expiresAt": "2027-06-30T00:00:00Z", "lastUsedAt": "2026-12-02T00:00:00Z",
  "publicKey": "ssh-ed25519 AAAA", "renewalTime": "2027-05-31T00:00:00Z", "warnedOfExpiry": "2027-06-30T00:00:00Z",
  "lastHandledReconcileAt": "now", "observedGeneration": 2, "keysComplete": true,
  "conditions": [{"type": "Ready", "status": "False", "reason": "Rejected", "message": "No.",
    "lastTransitionTime": "2026-12-03T00:00:00Z", "observedGeneration": 2}],
  "repairs": ["2026-12-02T09:00:00.5Z"],
  "refusedChange": {"digest": "31241da6c2d2a4e3", "reason": "Rejected", "message": "No."},
  "keys": [
    {"fingerprint": "SHA256:abc", "state": "Managed", "keyID": 7, "createdAt": "2026-12-01T10:00:00.123Z",
     "accountDigest": "025d24c97e5c06bd", "specDigest": "6d7fdc8ae0f67482", "openAdds": ["2026-12-03T00:00:00Z"],
     "account": {"connectionRef": {"kind": "GitLabConnection", "name": "default"},
       "url": "https://gitlab.example.com", "userID": 42, "username": "alice"},
     "rollback": {"since": "2026-12-03T00:00:00Z", "key": "ssh-ed25519 AAAA", "title": "old", "usageType": "auth",
       "expiresAt": "2027-01-01T00:00:00Z"}},
    {"fingerprint": "SHA256:abc", "state": "Removing", "accountDigest": "",
     "account": {"connectionRef": {"kind": "ClusterGitLabConnection", "name": "company"},
       "url": "https://gitlab.example.com", "tokenDigest": "0123456789abcdef"}},
    {"fingerprint": "SHA256:def", "state": "Standby", "accountDigest": "",
     "account": {"connectionRef": {"kind": "GitLabConnection", "name": "default"}, "url": "https://gitlab.com"}}
  ]
}"#;

const KEY_STATE: &str = concat!(
    r#"{"recipe":"ed25519","durationSeconds":7776000,"expiresAt":"2027-04-01T00:00:00Z","rotationRequest":"a","#,
    r#""retiring":[{"fingerprint":"SHA256:old","since":"2027-01-01T00:00:00Z"}],"#,
    r#""owned":{"secret":"bot","labels":["team"],"annotations":["note"],"entries":["identity","identity.pub"]}}"#,
);

fn desired(kind: ResourceKind, mut spec: Value, certificate: Option<Certificate>) -> Desired {
    spec["key"] = json!("unused");
    let declaration = Declaration::read(kind, &spec);
    let key =
        PublicKey { fingerprint: "SHA256:abc".into(), certificate: certificate.map(Box::new), ..PublicKey::default() };
    let url = "https://gitlab.example.com".into();
    let account = Account { connection_ref: declaration.connection.clone(), url, ..Account::default() };
    Desired::new("name", &declaration, key, account)
}

#[test]
fn the_digests_of_accounts() {
    for (spec, digest) in [
        (json!({"username": "@Alice"}), "025d24c97e5c06bd"),
        (json!({"userID": 42}), "8b960c9cf1c99c59"),
        (json!({}), "a4523281425f27f9"),
        (
            json!({"username": "alice", "connectionRef": {"kind": "ClusterGitLabConnection", "name": "company"}}),
            "30bf205b1f1aa5ce",
        ),
    ] {
        assert_eq!(desired(ResourceKind::UserSSHKey, spec.clone(), None).account_digest, digest, "{spec}");
    }
}

#[test]
fn the_digests_of_specs_and_changes() {
    let spec = json!({"username": "alice", "title": "laptop", "usageType": "auth", "expiresAt": "2027-06-30"});
    let full = desired(ResourceKind::UserSSHKey, spec, None);
    assert_eq!(full.spec_digest(), "6d7fdc8ae0f67482");
    assert_eq!(full.change_digest(), "31241da6c2d2a4e3");
    assert_eq!(desired(ResourceKind::UserSSHKey, json!({}), None).spec_digest(), "9bedd51ac3fee82a");
    let certificate = Certificate {
        expires_at: "2028-01-01T00:00:00Z".parse().ok(),
        user_ids: vec!["Bot <bot@example.com>".into()],
        subkeys: vec!["ABCD never".into()],
        signing: crate::keys::Signing::Until("2027-01-01T00:00:00Z".parse().unwrap()),
        ..Certificate::default()
    };
    assert_eq!(desired(ResourceKind::UserGPGKey, json!({}), Some(certificate)).spec_digest(), "d4ca8b23aa6805c2");
}

#[test]
fn a_status_is_read_and_written_whole() {
    let status: KeyStatus = serde_json::from_str(STATUS).unwrap();
    assert_eq!(json!(status), serde_json::from_str::<Value>(STATUS).unwrap());
    let records = &status.ledger.keys;
    let states: Vec<RecordState> = records.iter().map(|record| record.state).collect();
    assert_eq!(states, [RecordState::Managed, RecordState::Removing, RecordState::Standby]);
    // People put these into the abandon-key annotation.
    let handles: Vec<String> = records[..2].iter().map(KeyRecord::handle).collect();
    assert_eq!(handles, ["9c684e689a391577", "5ec8a11e1835ae19"]);
}

#[test]
fn a_key_state_is_read_and_written_whole_and_is_not_due() {
    let state: KeyState = serde_json::from_str(KEY_STATE).unwrap();
    assert_eq!(serde_json::to_string(&state).unwrap(), KEY_STATE);
    let declaration =
        Declaration::read(ResourceKind::UserSSHKey, &json!({"generate": {"secretName": "bot", "duration": "90d"}}));
    assert!(state.fits(declaration.generation().unwrap()));
}

#[test]
fn the_recipes_of_generated_keys() {
    let identity = json!({"secretName": "bot", "name": "Bot", "email": "bot@example.com"});
    for (kind, algorithm, label) in [
        (ResourceKind::UserSSHKey, "ed25519", "ed25519"),
        (ResourceKind::UserSSHKey, "ecdsa", "ecdsa"),
        (ResourceKind::UserSSHKey, "rsa", "rsa"),
        (ResourceKind::UserGPGKey, "ed25519", "ed25519 Bot <bot@example.com>"),
        (ResourceKind::UserGPGKey, "rsa", "rsa Bot <bot@example.com>"),
    ] {
        let mut spec = json!({"generate": identity});
        spec["generate"]["algorithm"] = json!(algorithm);
        assert_eq!(Declaration::read(kind, &spec).generation().unwrap().recipe.label(), label);
    }
}

#[test]
fn the_names_of_the_staging_secret_and_of_a_shard() {
    assert_eq!(
        staging_name(&KeyId { kind: ResourceKind::UserSSHKey, name: Name::new("any", "bot") }),
        "gitlabkeys-next-6b09017039c11a17"
    );
    let scope = Scope { namespace: None, label_selector: Some("shard=a".into()) };
    let config = Config { scope, concurrency: 1, allowed_urls: Vec::new(), identity: String::new() };
    assert_eq!(config.shard_suffix(), "-9440858a");
}
