//! A crash at every write. Each scenario is run cleanly, and then once for each of its writes to GitLab or
//! Kubernetes, with the real process killed just before that write, and again just after it with the reply lost.

mod policies;
mod tokens;
mod tripwire;

use parking_lot::Mutex;

use self::tripwire::Tripwire;
use crate::prelude::*;

/// Many cases run at once, since each mostly waits for processes and for unanswered adds to settle.
const CASES_AT_ONCE: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Scenario {
    Create,
    NewMaterial,
    NewDetails,
    Move,
    HandOver,
    Delete,
    Generate,
    Rotate,
    Reformat,
    Revoke,
    /// A declared key is denied, and the spec gets a new one.
    Deny,
    DenyGenerated,
}

/// What happens while the operator is down.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Meanwhile {
    Nothing,
    Edited,
    Deleted,
}

#[derive(Clone, Copy, Debug)]
struct Crash {
    at_write: usize,
    is_after: bool,
    meanwhile: Meanwhile,
}

struct Keys {
    first: TestKey,
    /// `first` with a new user id, for GPG.
    revised: TestKey,
    second: TestKey,
    edited: TestKey,
    bystander: TestKey,
    is_for_service_account: bool,
}

/// The outcome of a run. A generated key differs in each run, so `held` calls it "in the Secret".
#[derive(Debug)]
struct Ending {
    held: Vec<(i64, String, String)>,
    adds: usize,
    writes: usize,
    revoked: usize,
}

impl Scenario {
    fn is_generated(self) -> bool {
        matches!(self, Self::Generate | Self::Rotate | Self::Reformat | Self::Revoke | Self::DenyGenerated)
    }

    fn is_denial(self) -> bool {
        matches!(self, Self::Deny | Self::DenyGenerated)
    }

    fn prepare(self, env: &TestEnv, keys: &Keys) {
        match self {
            Self::Create | Self::Generate => return,
            Self::Rotate | Self::Reformat | Self::Revoke | Self::DenyGenerated => generate(env, keys, false),
            _ => env.declare("key", &keys.first, json!({})),
        }
        let _operator = env.start();
        env.ready(keys.first.kind(), "key");
        env.ready(CONNECTION, "default");
    }

    fn begin(self, env: &TestEnv, keys: &Keys) {
        let kind = keys.first.kind();
        match self {
            Self::Create => env.declare("key", &keys.first, json!({})),
            Self::NewMaterial => env.declare("key", &keys.second, json!({})),
            Self::NewDetails if kind == SSH => env.edit(kind, "key", json!({"title": "new"})),
            Self::NewDetails => env.declare("key", &keys.revised, json!({})),
            Self::Move => env.edit(kind, "key", json!({"username": "bob"})),
            Self::HandOver => {
                env.declare("heir", &keys.first, json!({}));
                env.delete(kind, "key");
            }
            Self::Delete => env.delete(kind, "key"),
            Self::Generate => generate(env, keys, false),
            Self::Rotate => env.annotate(kind, "key", "rotate-requested-at", "now"),
            Self::Reformat => generate(env, keys, true),
            Self::Revoke => env.annotate(kind, "key", "revoke-requested-at", "now"),
            Self::Deny => {
                deny_key_in_use(env, kind);
                env.declare("key", &keys.second, json!({}));
            }
            Self::DenyGenerated => deny_key_in_use(env, kind),
        }
    }

    /// The resource that is left at the end.
    fn survivor(self) -> Option<&'static str> {
        match self {
            Self::Delete => None,
            Self::HandOver => Some("heir"),
            _ => Some("key"),
        }
    }
}

fn deny_key_in_use(env: &TestEnv, kind: &str) {
    let status = env.get(kind, "key").unwrap()["status"].take();
    env.edit(CONNECTION, "default", json!({"deniedFingerprints": [status["fingerprint"]]}));
}

fn generate(env: &TestEnv, keys: &Keys, is_for_flux: bool) {
    let mut generate = json!({"secretName": "generated", "overlap": "0s", "format": is_for_flux.then_some("Flux")});
    if keys.first.key_type == KeyType::Gpg {
        generate = merged(generate, json!({"name": "Bot", "email": "bot@example.com"}));
    }
    env.apply(keys.first.kind(), "key", json!({"username": "alice", "generate": merged(generate, json!({}))}));
}

/// Returns `None` if there is no generated Secret, `Some(None)` if GitLab lacks its key, and otherwise the key's
/// fingerprint.
fn key_in_secret(env: &TestEnv) -> Option<Option<String>> {
    let public = ["ssh-publickey", "identity.pub", "public.asc"]
        .iter()
        .find_map(|entry| env.secret_entry("generated", entry))?;
    Some(env.gitlab.state().keys().find(|key| key.text == public.trim()).map(|key| key.fingerprint.clone()))
}

fn is_settled(env: &TestEnv, kind: &str, survivor: Option<&str>, is_rotating: bool) -> bool {
    let resources = env.list(kind);
    let is_done = |object: &Value| {
        let placed = object["status"]["keys"].as_array().into_iter().flatten();
        let is_held = |record: &&Value| env.gitlab.state().keys().any(|key| record["keyID"] == key.id);
        has_reason(object, "Synced")
            && placed.filter(is_held).count() == 1
            && !(is_rotating && object["status"]["keyID"] == 2)
    };
    resources.iter().map(|object| object["metadata"]["name"].as_str().unwrap()).eq(survivor)
        && resources.iter().all(is_done)
}

fn play(scenario: Scenario, keys: &Keys, crash: Option<Crash>) -> Ending {
    let env = TestEnv::new();
    let kind = keys.first.kind();
    if keys.is_for_service_account {
        // alice becomes a service account of a group that bob owns.
        let mut gitlab = env.gitlab.state();
        gitlab.namespaces.push(Namespace {
            kind: "groups",
            id: 100,
            path: "bots".into(),
            manager: BOB,
            ..Namespace::default()
        });
        gitlab.user(ALICE).made_by = Some(100);
        gitlab.token(ALICE_TOKEN).is_revoked = true;
        drop(gitlab);
        env.connect("default", &env.gitlab.url, BOB_TOKEN, json!({"serviceAccounts": {"group": "bots"}}));
    }
    env.gitlab.state().plant(ALICE, &keys.bystander.public, "bystander");
    scenario.prepare(&env, keys);
    scenario.begin(&env, keys);
    let adds_before = env.mails();

    let mut survivor = scenario.survivor();
    let mut is_rotating = matches!(scenario, Scenario::Rotate | Scenario::Revoke | Scenario::DenyGenerated);
    let (tripwire, mut operator) = Tripwire::start(&env, crash.map(|crash| (crash.at_write, crash.is_after)));
    wait_until("the end or the crash", || tripwire.has_fired() || is_settled(&env, kind, survivor, is_rotating));
    if let Some(crash) = crash {
        // The last writes are events, which may follow the settled state, so the tripwire may not have fired yet.
        drop(operator);
        env.gitlab.state().heal();
        env.age_writes(kind);
        // A denied key goes before its successor comes.
        assert!(scenario.is_denial() || key_in_secret(&env) != Some(None), "the key in the Secret does not work");
        match (crash.meanwhile, survivor) {
            (Meanwhile::Edited, Some(name)) => {
                env.edit(kind, name, json!({"key": keys.edited.public, "generate": null}));
                is_rotating = false;
            }
            (Meanwhile::Deleted, Some(name)) => {
                env.delete(kind, name);
                survivor = None;
            }
            _ => {}
        }
        operator = env.start();
        wait_until("the recovery", || is_settled(&env, kind, survivor, is_rotating));
    }
    let has_secret = scenario.is_generated() && crash.is_none_or(|crash| crash.meanwhile == Meanwhile::Nothing);
    wait_until("no stray Secret", || env.names("Secret") == ["default", "generated"][..1 + usize::from(has_secret)]);
    wait_until("the pass to end", || operator.key_passes() > 0 || survivor.is_none());

    if keys.is_for_service_account {
        // An operator revokes a crashed process's tokens when it starts, and its own tokens when it stops.
        let ours =
            || env.gitlab.state().tokens.values().filter(|token| token.user == ALICE && !token.is_revoked).count();
        operator.signal("TERM");
        operator.exit_code();
        let _operator = if ours() > 0 { Some(env.start()) } else { None };
        wait_until("no token to be left", || ours() == 0);
    }
    let writes = tripwire.writes();
    let in_secret = key_in_secret(&env).flatten();
    let name = |key: &Key| {
        if Some(&key.fingerprint) == in_secret.as_ref() { "in the Secret".into() } else { key.text.clone() }
    };
    let held = env.gitlab.state().keys().map(|key| (key.owner, name(key), key.title.clone())).collect();
    let revoked = env.gitlab.state().revoked.len();
    Ending { held, adds: env.mails() - adds_before, writes, revoked }
}

fn crash_at_every_write(scenario: Scenario, key_type: KeyType, is_for_service_account: bool) {
    let (first, revised) = match (scenario, key_type) {
        (Scenario::NewDetails, KeyType::Gpg) => {
            let keyring = Keyring::with_key("ed25519", "never");
            (keyring.export(), keyring.edit("--quick-add-uid", &["other@example.com"]))
        }
        _ => (TestKey::new(key_type), TestKey::new(key_type)),
    };
    let [second, edited, bystander] = [(); 3].map(|()| TestKey::new(key_type));
    let keys = Keys { first, revised, second, edited, bystander, is_for_service_account };
    let clean = play(scenario, &keys, None);
    assert!(clean.writes >= 3 && clean.held.len() == 1 + scenario.survivor().iter().count(), "{clean:?}");

    let revokes = scenario == Scenario::Revoke || scenario.is_denial();
    assert_eq!(clean.revoked, usize::from(revokes && key_type == KeyType::Gpg));

    let variants = [Meanwhile::Nothing, Meanwhile::Edited, Meanwhile::Deleted];
    let is_crash_enough = matches!(scenario, Scenario::Delete | Scenario::Deny) || is_for_service_account;
    let variants = &variants[..if is_crash_enough { 1 } else { 3 }];
    let crash = |at_write, meanwhile| [false, true].map(|is_after| Crash { at_write, is_after, meanwhile });
    let pending: Vec<Crash> =
        variants.iter().flat_map(|m| (0..clean.writes).flat_map(|at_write| crash(at_write, *m))).collect();
    let check = |crash: Crash| {
        let Ending { held, adds, revoked, .. } = play(scenario, &keys, Some(crash));
        let context = format!("{crash:?} ended with {held:?} after {adds} adds");
        // If the resource is edited to a declared key before the request to revoke is stored, the request no longer
        // applies.
        let is_called_off = crash.meanwhile == Meanwhile::Edited && !scenario.is_denial();
        assert!(is_called_off || revoked >= clean.revoked, "{context} and no revocation");
        match crash.meanwhile {
            Meanwhile::Nothing => assert!(held == clean.held && adds == clean.adds, "{context}"),
            Meanwhile::Edited => {
                let is_edited = |(_, text, _): &(i64, String, String)| keys.edited.public.trim().starts_with(text);
                assert!(
                    held.len() == 2 && held[0] == clean.held[0] && is_edited(&held[1]) && adds <= clean.adds + 1,
                    "{context}"
                );
            }
            Meanwhile::Deleted => assert!(held == clean.held[..1] && adds <= clean.adds, "{context}"),
        }
    };
    in_parallel(pending, check);
}

fn in_parallel<T: Send>(cases: Vec<T>, check: impl Fn(T) + Sync) {
    let pending = Mutex::new(cases);
    // The lock is released before the case runs.
    let next_case = || pending.lock().pop();
    std::thread::scope(|scope| {
        for _ in 0..CASES_AT_ONCE {
            scope.spawn(|| {
                while let Some(case) = next_case() {
                    check(case);
                }
            });
        }
    });
}

#[test]
fn a_crash_at_any_write_loses_leaks_and_duplicates_nothing() {
    use Scenario::*;
    for scenario in [Create, NewMaterial, NewDetails, Move, HandOver, Delete, Generate, Rotate, Reformat, Revoke] {
        for key_type in BOTH.into_iter().filter(|key_type| scenario != Reformat || *key_type == KeyType::Ssh) {
            eprintln!("{scenario:?}, {key_type:?}");
            crash_at_every_write(scenario, key_type, false);
        }
    }
}

#[test]
fn a_crash_leaves_no_denied_key_live_or_merely_deleted() {
    for scenario in [Scenario::Deny, Scenario::DenyGenerated] {
        crash_at_every_write(scenario, KeyType::Gpg, false);
    }
}

#[test]
fn a_crash_leaves_no_token_of_a_service_account_behind() {
    use Scenario::*;
    for (scenario, key_type) in
        [(Create, KeyType::Ssh), (Rotate, KeyType::Ssh), (Rotate, KeyType::Gpg), (Delete, KeyType::Gpg)]
    {
        crash_at_every_write(scenario, key_type, true);
    }
}

#[test]
fn a_crash_loses_the_connections_token_only_within_gitlabs_own_rotation() {
    tokens::crash_at_every_write();
}

#[test]
fn a_crash_of_a_policy_loses_no_declared_key_and_leaves_no_stray() {
    policies::crash_at_every_write();
}
