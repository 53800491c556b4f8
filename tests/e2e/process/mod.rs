//! Starting, stopping, leading, and living through the API server's troubles.

mod monitoring;

use crate::prelude::*;

#[test]
fn help_version_and_completions_are_printed() {
    assert_eq!(
        run(program().arg("--version"), "").ok(),
        format!("gitlab-keys-operator {}\n", env!("CARGO_PKG_VERSION"))
    );
    for command in ["run", "crds", "validate", "plan", "export"] {
        assert_says(&run(program().args([command, "--help"]), "").ok(), "Example");
    }
    assert_says(&run(program().args(["completions", "bash"]), "").ok(), "--detailed-exitcode");
    assert_eq!(run(program().args(["plan", "--no-such-flag"]), "").code, Some(1));
}

#[test]
fn a_missing_cluster_or_missing_crds_is_one_line_with_the_fix() {
    let folder = scratch();
    let proxy = Proxy::to(&SHARED);
    proxy.inject(|_, _| Some(Fault::Reply(Reply::text(404, "404 page not found"))));
    let unreachable = Login { server: Simulator::start().url, ..proxy.login.clone() };
    for (login, fix) in [
        (None, "KUBECONFIG"),
        (Some(unreachable), "cluster is up"),
        (Some(proxy.login.clone()), "crds | kubectl apply"),
    ] {
        let ran = run(program().arg("run").envs(login.map(|login| ("KUBECONFIG", login.write(folder.path())))), "");
        assert_eq!(ran.code, Some(1), "{ran:?}");
        assert_eq!(ran.stderr.lines().count(), 1, "{ran:?}");
        assert_says(&ran.stderr, fix);
    }
}

#[test]
fn probes_answer_and_sigterm_lets_a_replacement_finish() {
    let env = TestEnv::new();
    let key = TestKey::ssh();
    let operator =
        Operator::spawn(&Login::to(env.cluster), |command| command.env("GITLAB_KEYS_NAMESPACE", &env.namespace))
            .watching();
    assert_eq!([operator.fetch("/healthz").0, operator.fetch("/readyz").0], [200, 200]);
    env.place("key", &key, json!({}));
    env.gitlab.state().settings.latency = Duration::from_secs(2);
    env.edit(SSH, "key", json!({"title": "new", "interval": "1h"}));
    wait_until("the removal", || env.writes().len() >= 2);
    operator.signal("TERM");
    assert_eq!(operator.exit_code(), Some(0));
    assert_eq!(env.held(&key).unwrap().title, "new");
}

#[test]
fn the_probes_answer_before_the_api_server_does() {
    let env = TestEnv::new();
    let proxy = Proxy::to(&SHARED);
    proxy.inject(|_, _| Some(Fault::Hang));
    let operator = env.spawn(&proxy.login, &[]);
    assert_eq!(operator.fetch("/healthz").0, 200);
    assert_eq!(operator.fetch("/readyz").0, 503);
    proxy.inject(|_, _| None);
    assert_eq!(operator.watching().fetch("/readyz").0, 200);
}

#[test]
fn a_leader_that_is_stopping_passes_late_hooks_to_the_next() {
    let env = TestEnv::new();
    let key = TestKey::ssh();
    let lease = ["--leader-elect", "--leader-elect-namespace", SYSTEM_NAMESPACE, "--leader-elect-name", &env.namespace];
    let leader = env.start_with_hooks(&lease).0.watching();
    let next = candidate(&env, &Login::to(env.cluster));
    env.place("key", &key, json!({"interval": "1h"}));
    env.age_writes(SSH);

    let stopped = Instant::now();
    leader.signal("TERM");
    // The next leader checks every key once. After that, only a hook can be the cause of a repair.
    wait_until("the next leader's first check", || next.key_passes() > 0);
    env.gitlab.state().remove(&key.fingerprint);
    wait_until("the repair", || env.held(&key).is_some());
    assert_eq!(leader.exit_code(), Some(0));
    assert!(stopped.elapsed() >= Duration::from_secs(5));
}

/// Starts an operator that stands for election. Its lease is in the operator's own namespace, where the shipped Role
/// allows it.
fn candidate(env: &TestEnv, login: &Login) -> Operator {
    let lease = ["--leader-elect", "--leader-elect-namespace", SYSTEM_NAMESPACE, "--leader-elect-name", &env.namespace];
    let operator = env.spawn(login, &lease);
    operator.wait_for_log("waiting for the lease");
    operator
}

#[test]
fn a_standby_takes_over_after_a_clean_stop_and_after_a_crash() {
    let env = TestEnv::new();
    let mut leader = candidate(&env, &Login::to(env.cluster)).watching();
    for (signal, seconds) in [("TERM", 3), ("KILL", 20)] {
        let standby = candidate(&env, &Login::to(env.cluster));
        env.place(&unique("key"), &TestKey::ssh(), json!({}));
        assert_eq!(standby.fetch("/readyz").0, 200);
        assert_eq!(standby.key_passes(), 0);
        let stopped = jiff::Timestamp::now();
        leader.signal(signal);
        let took_over: jiff::Timestamp =
            standby.wait_for_log("leading")["timestamp"].as_str().unwrap().parse().unwrap();
        assert!(stopped.duration_until(took_over).as_secs() < seconds, "{signal}");
        leader = standby;
    }
    env.place("last", &TestKey::ssh(), json!({}));
    assert_eq!(env.mails(), 3);
}

#[test]
fn a_leader_cut_off_from_the_api_server_stops_before_a_standby_starts() {
    let env = TestEnv::new();
    let proxy = Proxy::to(&SHARED);
    let leader = candidate(&env, &proxy.login).watching();
    let standby = candidate(&env, &Login::to(env.cluster));
    proxy.inject(|_, _| Some(Fault::Hang));
    assert_eq!(leader.exit_code(), Some(1));
    assert_says(&leader.log(), "the lease is lost");
    assert!(!standby.log().contains("leading"));
    env.place("key", &TestKey::ssh(), json!({}));
}

#[test]
fn shards_split_the_keys_and_each_has_its_own_lease() {
    let env = TestEnv::new();
    let shards = ["a", "b"].map(|shard| {
        let arguments = [
            "--leader-elect",
            "--leader-elect-namespace",
            SYSTEM_NAMESPACE,
            "--label-selector",
            &format!("shard={shard}"),
        ];
        env.spawn(&Login::to(env.cluster), &arguments).watching()
    });
    for (name, shard) in [("one", "a"), ("two", "b"), ("three", "b"), ("nobodys", "c")] {
        env.declare(name, &TestKey::ssh(), json!({}));
        env.cluster.patch(&env.path(SSH, name), &json!({"metadata": {"labels": {"shard": shard}}}));
    }
    env.wait_all(SSH, 3, "Synced");
    wait_until("the gauges", || {
        shards.each_ref().map(|shard| shard.metric(&["gitlabkeys_keys{", "Synced"])) == [1.0, 2.0]
    });
    env.assert_at_rest(&shards[0], 2);

    env.remove(SSH, "one");
    env.wait_for(CONNECTION, "default", |object| object["metadata"]["finalizers"].as_array().unwrap().len() == 1);
    assert_eq!(env.fingerprints().len(), 2);
}

#[test]
fn a_restart_of_the_api_server_is_ridden_out() {
    let cluster = Cluster::start().installed();
    let env = TestEnv::bare(&cluster).connected(ROOT_TOKEN);
    let key = TestKey::ssh();
    let operator = env.start();
    env.place("before", &key, json!({}));
    env.age_writes(SSH);
    cluster.stop();
    env.gitlab.state().remove(&key.fingerprint);
    operator.wait_for_log("the watch broke; listing again");
    cluster.start_again();
    env.place("after", &TestKey::ssh(), json!({}));
    wait_until("the repair", || env.held(&key).is_some());
    // A restarting API server refuses everything until it has read its roles. Those refusals must not count against the
    // shipped RBAC.
    cluster.audit.forget();
}

#[test]
fn an_expired_watch_is_followed_by_a_fresh_list() {
    let env = TestEnv::new();
    let proxy = Proxy::to(&SHARED);
    let key = TestKey::ssh();
    let operator = env.spawn(&proxy.login, &[]).watching();
    env.place("edited", &TestKey::ssh(), json!({"interval": "1h"}));
    env.declare("deleted", &TestKey::ssh(), json!({"username": "nobody"}));
    env.reason(SSH, "deleted", "UserNotFound");
    proxy.inject(|_, path| path.contains("watch=true").then(|| Fault::Cut { does_work: false, then: Box::new(|| ()) }));
    proxy.sever();
    env.declare("edited", &key, json!({"interval": "1h"}));
    env.remove(SSH, "deleted");

    let expired =
        json!({"type": "ERROR", "object": {"kind": "Status", "status": "Failure", "reason": "Expired", "code": 410}});
    let mut reply = Some(Fault::Reply(Reply::text(200, &format!("{expired}\n"))));
    proxy.inject(move |_, path| {
        let is_watch = path.contains("usersshkeys?") && path.contains("watch=true");
        if is_watch { reply.take() } else { None }
    });
    env.ready(SSH, "edited");
    assert_eq!(env.fingerprints(), [key.fingerprint]);
    wait_until("the deleted resource to be forgotten", || operator.metric(&["gitlabkeys_keys{"]) == 1.0);
}
