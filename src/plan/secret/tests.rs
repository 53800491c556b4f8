//! The steps that the planner takes for a generated key, for each kind of situation.

use std::sync::{Arc, LazyLock};

use jiff::SignedDuration;
use k8s_openapi::api::core::v1::Secret;
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;
use kube::ResourceExt;
use serde_json::{Value, json};

use super::render::{STAGING_LAYOUT, blank, render};
use super::state::{Retiring, StoredKey};
use super::step::{Purpose, Role};
use super::*;
use crate::api::declaration::Declaration;
use crate::api::names::{
    GENERATED_FOR_ANNOTATION, GENERATED_LABEL, KEY_FINALIZER, KEY_STATE_ANNOTATION, ORPHANED_ANNOTATION,
};
use crate::api::time::after;
use crate::api::view::{Fingerprints, KeyResource, ResourceKind};
use crate::api::{Problem, Reason, SecretTemplate};
use crate::keys::{KeyPair, NewKey, Recipe};
use crate::plan::clock::Skew;
use crate::plan::key::{NewPairCause, Outcome, Progress};
use crate::plan::tests::fixtures::{NOW, ago, desired, resource};

const DAY: i64 = 86_400;
const OLD: usize = 0;
const NEW: usize = 1;
static PAIRS: LazyLock<[KeyPair; 2]> =
    LazyLock::new(|| [OLD, NEW].map(|_| Recipe::SshEd25519.make(None, Default::default()).unwrap().pair));

/// A resource whose Secret `bot` holds the key `OLD`, a day old and in GitLab.
struct Case {
    resource: KeyResource,
    secrets: Vec<Secret>,
    /// How syncing each key with GitLab ends.
    current: Outcome,
    next: Outcome,
    /// Whether Kubernetes refuses a Secret, and whether it does so in a dry run too.
    policy: fn(&Secret) -> bool,
    is_policy_shown_by_dry_runs: bool,
    original: Original,
    is_on_account: bool,
    is_gitlab_down: bool,
    is_key_slow: bool,
    is_namespace_terminating: bool,
    /// How many hours GitLab's clock is ahead of ours.
    skew_hours: i64,
    denied: Vec<String>,
}

fn spec(mut generate: Value) -> Value {
    let fields = generate.as_object_mut().unwrap();
    fields.entry("secretName").or_insert("bot".into());
    fields.entry("duration").or_insert("90d".into());
    json!({"generate": generate})
}

impl Case {
    fn new() -> Self {
        let placed = Outcome { placed: Some(Arc::default()), ..Outcome::default() };
        let mut case = Self {
            resource: resource(spec(json!({}))),
            secrets: Vec::new(),
            current: placed.clone(),
            next: placed,
            policy: |_| false,
            is_policy_shown_by_dry_runs: true,
            original: Original::InUse,
            is_on_account: true,
            is_gitlab_down: false,
            is_key_slow: false,
            is_namespace_terminating: false,
            skew_hours: 0,
            denied: Vec::new(),
        };
        case.resource.status.public_key = Some(PAIRS[OLD].public.text.clone());
        case.resource.status.keys_complete = true;
        case.on_record(OLD).holds(OLD, 1);
        case
    }

    fn key(&self, pair: usize, days_old: i64) -> StoredKey {
        let generation = self.resource.declaration.generation().unwrap();
        StoredKey {
            pair: PAIRS[pair].clone(),
            state: KeyState::new(generation, &Default::default(), Some(ago((days_old - 90) * DAY))),
        }
    }

    fn holds(&mut self, pair: usize, days_old: i64) -> &mut Self {
        self.holds_key(&self.key(pair, days_old))
    }

    fn holds_key(&mut self, key: &StoredKey) -> &mut Self {
        let spec = self.resource.declaration.generation().unwrap();
        self.secrets.retain(|secret| secret.name_any() != spec.secret_name);
        self.secrets.push(render(&self.resource.id, blank(&spec.secret_name), key, &spec.layout, &spec.template));
        self
    }

    fn staged(&mut self, pair: usize, days_old: i64) -> &mut Self {
        let id = &self.resource.id;
        let key = self.key(pair, days_old);
        self.secrets.push(render(id, blank(&staging_name(id)), &key, STAGING_LAYOUT, &SecretTemplate::default()));
        self
    }

    fn on_record(&mut self, pair: usize) -> &mut Self {
        let fingerprint = &PAIRS[pair].public.fingerprint;
        let record = self.resource.status.ledger.keys.push_mut(desired(1, fingerprint).record(fingerprint));
        record.key_id = Some(7);
        record.generated = true;
        self
    }

    fn edit(&mut self, generate: Value) -> &mut Self {
        self.resource.declaration = Declaration::read(ResourceKind::UserSSHKey, &spec(generate));
        self
    }

    fn denies(&mut self, pair: usize) -> &mut Self {
        self.denied.push(PAIRS[pair].public.fingerprint.clone());
        self
    }

    fn lost(&mut self) -> &mut Self {
        self.secrets.clear();
        self
    }

    /// Makes the Secrets look as if they were written there; `None` is the first release.
    fn written_in(&mut self, namespace: Option<&str>) -> &mut Self {
        for secret in &mut self.secrets {
            let mut state = KeyState::of(secret);
            state.owned.namespace = namespace.map(Into::into);
            secret.annotations_mut().insert(KEY_STATE_ANNOTATION.into(), json!(state).to_string());
        }
        self
    }

    /// A resource without status finds a Secret from another namespace.
    fn finds_foreign_secret(&mut self, original: Original) -> &mut Self {
        self.original = original;
        self.is_new().holds(OLD, 1).written_in(Some("abroad"))
    }

    /// A person has marked a Secret that holds the key `OLD`.
    fn is_offered_a_secret(&mut self) -> &mut Self {
        self.is_new().holds(OLD, 1).secrets[0].annotations_mut().remove(KEY_STATE_ANNOTATION);
        self
    }

    fn is_new(&mut self) -> &mut Self {
        self.resource.status = Default::default();
        self.lost()
    }

    /// Every write and every sync, and then how it ends.
    fn steps(mut self) -> String {
        let resource = &self.resource;
        let account = &desired(1, "").account;
        let generation = resource.declaration.generation().unwrap();
        let mut secrets = match Secrets::sort(resource, generation, self.secrets.clone(), |_, _| self.original) {
            Ok(secrets) => SecretProgress::new(resource, generation, secrets),
            Err(problem) => return problem.reason.to_string(),
        };
        secrets.skew = Skew::of(SignedDuration::from_hours(self.skew_hours));
        secrets.denied = Fingerprints::read(&self.denied);
        let mut progress = Progress::new(resource, NOW);
        let mut steps = Vec::new();
        let outage = Problem::new(Reason::GitLabUnavailable, "");
        let refusal = Problem { stalled: true, ..Problem::new(Reason::KubernetesError, "") };
        loop {
            assert!(steps.len() < 20, "{steps:?}");
            let facts = Facts {
                account: if self.is_gitlab_down { Err(&outage) } else { Ok(account) },
                ledger: &progress.ledger,
                progress: &secrets,
                is_namespace_terminating: self.is_namespace_terminating,
                started: NOW,
                now: NOW,
            };
            match next_step(&facts) {
                Step::MakeKey(_) if self.is_key_slow => secrets.order = KeyOrder::Pending,
                Step::MakeKey(_) => {
                    let expires_at = generation.duration.map(|duration| after(NOW, duration));
                    secrets.order = KeyOrder::Made(Box::new(NewKey { pair: PAIRS[NEW].clone(), expires_at }));
                }
                Step::Read(_) => secrets.is_on_account = Some(self.is_on_account),
                Step::DryRun(write) => {
                    let is_refused = self.is_policy_shown_by_dry_runs && (self.policy)(&write.secret);
                    secrets.after_dry_run(&write, if is_refused { Err(refusal.clone()) } else { Ok(None) }).unwrap();
                }
                Step::Write(write) if write.action() == Action::Store && (self.policy)(&write.secret) => {
                    steps.push(format!("{:?} refused", write.purpose));
                    secrets.after_failed_write(&write, refusal.clone()).unwrap();
                }
                Step::Write(write) => {
                    steps.push(format!("{:?}", write.purpose));
                    if matches!(write.purpose, Purpose::Stage(_)) {
                        let labels = write.secret.labels().iter().filter(|(name, _)| *name != GENERATED_LABEL);
                        steps.extend(labels.map(|(name, value)| format!("with {name}={value}")));
                    }
                    let stored = (write.action() == Action::Store).then(|| write.secret.clone());
                    secrets.after_write(&mut progress, &write, stored);
                }
                Step::Note(ledger) => {
                    steps.push(format!("record {}", ledger.keys.len()));
                    progress.ledger = ledger;
                }
                Step::Save(ledger) => {
                    steps.push(format!("mark {}", ledger.keys.iter().filter(|record| record.revoke).count()));
                    progress.ledger = ledger;
                }
                Step::Sync(Role::Revoked, _) => {
                    steps.push("revoke".into());
                    secrets.after_sync(Role::Revoked, Outcome::default());
                }
                Step::Sync(Role::Next, _) => {
                    steps.push("add next".into());
                    secrets.after_sync(Role::Next, self.next.clone());
                }
                Step::Sync(Role::Current, intent) => {
                    steps.push(if intent.overlaps.is_empty() { "check" } else { "check with overlap" }.into());
                    secrets.after_sync(Role::Current, std::mem::replace(&mut self.current, self.next.clone()));
                }
                Step::Done(outcome) => {
                    steps.extend(outcome.problem.map(|problem| problem.reason.to_string()));
                    return steps.join(", ");
                }
            }
        }
    }
}

fn failure(reason: Reason) -> Outcome {
    Problem::new(reason, "").into()
}

fn removed() -> Outcome {
    Outcome::needing_new_pair(NewPairCause::Removed)
}

/// A sentence, the change to the case, and the steps.
type Row = (&'static str, fn(&mut Case), &'static str);

fn check(rows: &[Row]) {
    for (sentence, arrange, expected) in rows {
        let mut case = Case::new();
        arrange(&mut case);
        assert_eq!(case.steps(), *expected, "{sentence}");
    }
}

const ROTATION: &str = "Stage(Due), add next, Publish, DropStaging, check with overlap";

#[test]
#[rustfmt::skip]
fn rotating() {
    check(&[
        ("a key that is not due is only checked", |_| (), "check"),
        ("the first key is in GitLab before it is published", |c| _ = c.is_new(), "Stage(First), add next, Publish, DropStaging, check"),
        ("a key is due by time", |c| _ = c.holds(OLD, 60), ROTATION),
        ("by request", |c| c.resource.meta.requests.rotate = Some("now".into()), ROTATION),
        ("or by an edit", |c| _ = c.edit(json!({"duration": "91d"})), ROTATION),
        ("with no overlap the old key goes at once", |c| _ = c.holds(OLD, 60).edit(json!({"overlap": "0s"})), "Stage(Due), add next, Publish, DropStaging, check"),
        ("a staged key is taken up after a crash", |c| _ = c.holds(OLD, 60).staged(NEW, 0), "add next, Publish, DropStaging, check with overlap"),
        ("unless it is due itself", |c| _ = c.staged(NEW, 60), "DropStaging, check"),
        ("or was already published", |c| _ = c.staged(OLD, 1), "DropStaging, check"),
        ("a refused key is not published", |c| c.holds(OLD, 60).next = failure(Reason::Rejected), "Stage(Due), add next, check, Rejected"),
        ("nor one that may not have arrived", |c| c.holds(OLD, 60).next = failure(Reason::GitLabUnavailable), "Stage(Due), add next, check, GitLabUnavailable"),
        ("nor one that someone removed", |c| c.staged(NEW, 0).next = removed(), "add next, DropRemovedKey, Progressing"),
        ("the old key serves while an RSA key is made", |c| c.holds(OLD, 60).is_key_slow = true, "check"),
        ("a first one is waited for", |c| c.is_new().is_key_slow = true, "Progressing"),
        ("no key is made in a dying namespace", |c| c.lost().is_namespace_terminating = true, "Progressing"),
    ]);
}

#[test]
#[rustfmt::skip]
fn wrong_clocks() {
    check(&[
        ("a scheduled rotation is put off while ours is ahead", |c| c.holds(OLD, 60).skew_hours = -72, "check"),
        ("or behind", |c| c.holds(OLD, 60).skew_hours = 72, "check"),
        ("a requested one is not", |c| { c.skew_hours = -72; c.resource.meta.requests.rotate = Some("now".into()) }, ROTATION),
        ("nor a revocation", |c| { c.skew_hours = 72; c.resource.meta.requests.revoke = Some("now".into()) }, "mark 1, Stage(Revoked), add next, Publish, DropStaging, check"),
        ("a life that ends too late is counted from now", |c| _ = c.holds(OLD, -3), "check, Reformat"),
        ("but not by a clock that may be behind", |c| c.holds(OLD, -3).skew_hours = 72, "check"),
    ]);
}

#[test]
#[rustfmt::skip]
fn repairing() {
    check(&[
        ("a removed key gets a new pair", |c| c.current = removed(), "check, Stage(RemovedFromGitLab), add next, Publish, DropStaging, check with overlap"),
        ("so does a lost Secret", |c| _ = c.lost(), "Stage(SecretLost), add next, Publish, DropStaging, check"),
        ("and one that is restored to an earlier key", |c| _ = c.holds(OLD, 60).on_record(NEW), "Stage(SecretReverted), add next, Publish, DropStaging, check with overlap"),
        ("but not for ever", |c| c.holds(OLD, 60).on_record(NEW).resource.status.ledger.repairs = vec![ago(60); 3], "check with overlap, Drifted"),
        ("a rotation is no repair", |c| c.holds(OLD, 60).resource.status.ledger.repairs = vec![ago(60); 3], ROTATION),
        ("nor is a staged key that we drop ourselves", |c| c.holds(OLD, 60).staged(NEW, 60).on_record(NEW).resource.status.ledger.repairs = vec![ago(60); 3], "DropStaging, Stage(Due), add next, Publish, DropStaging, check with overlap"),
        ("a first key that is taken away is one", |c| c.is_new().on_record(OLD).resource.status.ledger.repairs = vec![ago(60); 3], "Drifted"),
        ("a key that was declared before is none", |c| c.is_new().on_record(OLD).resource.status.ledger.keys[0].generated = false, "Stage(First), add next, Publish, DropStaging, check"),
        ("three times an hour", |c| c.lost().resource.status.ledger.repairs = vec![ago(60); 3], "Drifted"),
        ("after a restore the Secret tells what is retiring", |c| {
            let mut key = c.key(OLD, 1);
            key.state.retiring.push(Retiring { fingerprint: "earlier".into(), since: NOW, revoke: false });
            c.is_new().holds_key(&key);
        }, "record 1, check with overlap"),
    ]);
}

#[test]
#[rustfmt::skip]
fn reformatting() {
    check(&[
        ("a new template keeps the key", |c| _ = c.edit(json!({"secretTemplate": {"labels": {"a": "b"}}})), "check, Reformat"),
        ("so does a new name", |c| _ = c.edit(json!({"secretName": "new"})), "check, Reformat, DeleteFormer"),
        ("and a new type", |c| _ = c.edit(json!({"format": "Flux"})), "check, StageForTypeChange, DeleteForTypeChange, Reformat, DropStaging"),
        ("which a crash does not undo", |c| _ = c.lost().staged(OLD, 1), "Reformat, DropStaging, check"),
        ("nor an outage", |c| c.lost().staged(OLD, 1).is_gitlab_down = true, "Reformat, GitLabUnavailable"),
        ("a key that was never published is checked first", |c| c.is_new().staged(NEW, 0).on_record(NEW).next = removed(), "add next, DropRemovedKey, Progressing"),
        ("even if the key is due by then", |c| _ = c.lost().staged(OLD, 60), "Reformat, DropStaging, Stage(Due), add next, Publish, DropStaging, check with overlap"),
        ("a former Secret goes before its key", |c| _ = c.holds(OLD, 60).edit(json!({"secretName": "new"})), "Stage(Due), add next, Publish, DropStaging, DeleteFormer, check with overlap"),
    ]);
}

#[test]
#[rustfmt::skip]
fn ownership() {
    check(&[
        ("a Secret without our mark", |c| c.secrets[0].annotations_mut().clear(), "SecretConflict"),
        ("or with another's", |c| _ = c.secrets[0].annotations_mut().insert(GENERATED_FOR_ANNOTATION.into(), "UserSSHKey/other".into()), "SecretConflict"),
        ("a copy under another name is left alone", |c| {
            let mut copy = c.secrets[0].clone();
            copy.metadata.name = Some("copy".into());
            c.secrets.push(copy);
        }, "check"),
        ("an orphan is taken up by naming it", |c| _ = c.secrets[0].annotations_mut().insert(ORPHANED_ANNOTATION.into(), "true".into()), "check, Reformat"),
    ]);
}

#[test]
#[rustfmt::skip]
fn copies_and_restores() {
    check(&[
        ("a Secret of the first release gets its namespace", |c| _ = c.written_in(None), "MarkNamespace, check"),
        ("and works without it", |c| c.written_in(None).policy = |_| true, "MarkNamespace refused, check"),
        ("a copy over our own Secret", |c| _ = c.holds(NEW, 1).written_in(Some("abroad")), "SecretConflict"),
        ("a copy under a name that the spec does not use", |c| _ = c.finds_foreign_secret(Original::NotSeen).edit(json!({"secretName": "own"})), "Stage(First), add next, Publish, DropStaging, check"),
        ("a copy from the first release", |c| c.finds_foreign_secret(Original::InUse).written_in(None).is_on_account = false, "SecretConflict"),
        ("and one under another name", |c| _ = c.finds_foreign_secret(Original::InUse).written_in(None).edit(json!({"secretName": "own"})), "Stage(First), add next, Publish, DropStaging, check"),
        ("a copy that outlives its original", |c| c.finds_foreign_secret(Original::NotSeen).is_on_account = false, "SecretConflict"),
        ("a restore whose key has gone", |c| { c.finds_foreign_secret(Original::NotSeen).resource.meta.finalizers = vec![KEY_FINALIZER.into()]; c.is_on_account = false }, "MarkNamespace, check"),
        ("a copy that was there first", |c| _ = c.finds_foreign_secret(Original::InUse), "SecretConflict"),
        ("a restore with status", |c| _ = c.written_in(Some("abroad")), "MarkNamespace, check"),
        ("a restore without", |c| c.finds_foreign_secret(Original::InUse).resource.meta.finalizers = vec![KEY_FINALIZER.into()], "MarkNamespace, check"),
        ("a restore of only the Secret", |c| _ = c.finds_foreign_secret(Original::NotSeen), "MarkNamespace, check"),
        ("in the middle of a rotation", |c| _ = c.finds_foreign_secret(Original::NotSeen).staged(NEW, 0).written_in(Some("abroad")), "MarkNamespace, MarkNamespace, record 1, add next, Publish, DropStaging, check with overlap"),
    ]);
}

#[test]
#[rustfmt::skip]
fn policies() {
    fn is_target(secret: &Secret) -> bool { secret.name_any() == "bot" }
    fn is_opaque_target(secret: &Secret) -> bool { is_target(secret) && secret.type_.as_deref() == Some("Opaque") }
    fn labelled(case: &mut Case) -> &mut Case {
        case.is_new().edit(json!({"format": "ArgoCD", "secretTemplate": {"labels": {"team": "a", "reload": "true"}}}))
    }
    check(&[
        ("a refused type leaves the Secret alone", |c| c.edit(json!({"format": "Flux"})).policy = is_opaque_target, "check, KubernetesError"),
        ("or puts it back", |c| { c.edit(json!({"format": "Flux"})).policy = is_opaque_target; c.is_policy_shown_by_dry_runs = false },
            "check, StageForTypeChange, DeleteForTypeChange, Reformat refused, PutBack, DropStaging, KubernetesError"),
        ("a type that something else chose stays", |c| c.secrets[0].type_ = Some("Opaque".into()), "check"),
        ("a staging Secret that will not go", |c| c.holds(OLD, 60).staged(OLD, 60).secrets[1].metadata.deletion_timestamp = Some(Time(NOW)), "check, KubernetesError"),
        ("no key is added that cannot be published", |c| c.holds(OLD, 60).policy = is_target, "Stage(Due), check, KubernetesError"),
        ("as in an immutable Secret", |c| c.holds(OLD, 60).secrets[0].immutable = Some(true), "Stage(Due), check, SecretConflict"),
        ("the staging Secret has no label for consumers", |c| _ = labelled(c), "Stage(First), add next, Publish, DropStaging, check"),
        ("a demanded one gets a stand-in", |c| labelled(c).policy = |s| !s.labels().contains_key("team"),
            "Stage(First) refused, Stage(First), with team=gitlabkeys-staging, add next, Publish, DropStaging, check"),
        ("unless the value is demanded too", |c| labelled(c).policy = |s| s.labels().get("team").is_none_or(|team| team != "a"),
            "Stage(First) refused, Stage(First), with team=a, add next, Publish, DropStaging, check"),
        ("no label helps", |c| labelled(c).policy = |_| true, "Stage(First) refused, KubernetesError"),
    ]);
}

#[test]
#[rustfmt::skip]
fn revoking() {
    fn requested(case: &mut Case) -> &mut Case {
        case.resource.meta.requests.revoke = Some("now".into());
        case
    }
    check(&[
        ("the successor comes first, and there is no overlap", |c| _ = requested(c), "mark 1, Stage(Revoked), add next, Publish, DropStaging, check"),
        ("but the removal does not wait for it", |c| requested(c).next = failure(Reason::GitLabUnavailable), "mark 1, Stage(Revoked), add next, revoke, GitLabUnavailable"),
        ("nor for an RSA key", |c| requested(c).is_key_slow = true, "mark 1, revoke, Progressing"),
        ("nor for the account", |c| requested(c).is_gitlab_down = true, "mark 1, revoke, GitLabUnavailable"),
        ("after a crash it comes first", |c| {
            let ledger = &mut requested(c).resource.status.ledger;
            ledger.last_handled_revoke_at = Some("now".into());
            ledger.keys[0].mark_for_revocation();
        }, "revoke, Stage(Revoked), add next, Publish, DropStaging, check"),
        ("a staged key is not trusted either", |c| requested(c).staged(NEW, 0).is_key_slow = true, "mark 2, DropStaging, revoke, Progressing"),
        ("a restore does not revoke again", |c| {
            let mut key = c.key(OLD, 1);
            key.state.revocation_request = Some("now".into());
            requested(c).is_new().holds_key(&key);
        }, "record 0, check"),
        ("nor is a first key revoked", |c| _ = requested(c).is_new(), "record 0, Stage(First), add next, Publish, DropStaging, check"),
    ]);
}

#[test]
fn a_copy_is_never_cleaned_up() {
    for namespace in [Some("abroad"), None] {
        let mut case = Case::new();
        case.holds(NEW, 1).written_in(namespace).resource.declaration =
            Declaration::read(ResourceKind::UserSSHKey, &json!({"key": "A"}));
        assert!(cleanup::writes(&case.resource, case.secrets.clone()).is_empty(), "{namespace:?}");
        case.resource.status.public_key = Some(PAIRS[NEW].public.text.clone());
        assert_eq!(cleanup::writes(&case.resource, case.secrets).len(), 1, "{namespace:?}");
    }
}

#[test]
fn cleaning_up() {
    let key_from = json!({"keyFrom": {"secretKeyRef": {"name": "bot", "key": "ssh-privatekey"}}});
    for (spec, deleted, expected) in [
        (json!({"key": "A"}), None, "Discard"),
        (json!({"key": "A", "deletionPolicy": "Orphan"}), None, "Discard"),
        (json!({"key": "A", "deletionPolicy": "Orphan"}), Some(NOW), "Orphan"),
        (key_from, None, "Disown"),
    ] {
        let mut resource = resource(spec);
        resource.meta.deleted = deleted;
        let writes = cleanup::writes(&resource, [Case::new().secrets, vec![blank("theirs")]].concat());
        assert_eq!(writes.iter().map(|write| format!("{:?}", write.purpose)).collect::<Vec<_>>(), [expected]);
    }
}

#[test]
#[rustfmt::skip]
fn taking_over() {
    check(&[
        ("the offered key goes on record once its successor is there", |c| _ = c.is_offered_a_secret(), "Stage(Due), add next, mark 0, Publish, DropStaging, check with overlap"),
        ("and not at all if it is elsewhere", |c| c.is_offered_a_secret().is_on_account = false, "Stage(Due), add next, Publish, DropStaging, check with overlap"),
        ("it is left alone if the successor is refused", |c| c.is_offered_a_secret().next = failure(Reason::Rejected), "Stage(Due), add next, Rejected"),
        ("or is still being made", |c| c.is_offered_a_secret().is_key_slow = true, "Progressing"),
        ("the Secret keeps its type", |c| c.is_offered_a_secret().secrets[0].type_ = Some("Opaque".into()), "Stage(Due), add next, mark 0, Publish, DropStaging, check with overlap"),
    ]);
}

#[test]
#[rustfmt::skip]
fn denying() {
    const REPLACEMENT: &str = "mark 1, Stage(Revoked), add next, Publish, DropStaging, check";
    check(&[
        ("a denied key gets a successor, and no overlap", |c| _ = c.denies(OLD), REPLACEMENT),
        ("so does one in a Secret that was restored without status", |c| _ = c.is_new().holds(OLD, 1).denies(OLD), REPLACEMENT),
        ("one that is offered goes though its successor is refused", |c| c.is_offered_a_secret().denies(OLD).next = failure(Reason::Rejected), "mark 1, Stage(Revoked), add next, revoke, Rejected"),
        ("it does not wait for an RSA key", |c| c.denies(OLD).is_key_slow = true, "mark 1, revoke, Progressing"),
        ("a staged one is dropped, and the key in use stays", |c| _ = c.staged(NEW, 0).denies(NEW), "mark 1, DropStaging, check"),
        ("one that was denied once is not used again", |c| c.resource.status.ledger.note_revoked(&PAIRS[OLD].public.fingerprint), "Stage(Revoked), add next, Publish, DropStaging, check"),
        ("another key's denial changes nothing", |c| _ = c.denies(NEW), "check"),
    ]);
}
