//! How the cost of `validate` grows with its input, and what `--base` adds to it.

use std::io::Write;
use std::path::Path;
use std::process::Stdio;
use std::time::Instant;

use serde_json::{Value, json};

use crate::harness::*;
use crate::simulator::Simulator;
use crate::table::Table;

type Shape = (&'static str, fn(usize) -> Vec<Value>);

/// Each makes a number of manifests in which a careless look-up would scan all the others.
const SHAPES: [Shape; 3] = [
    ("a `default` connection in each namespace", |count| {
        let pair = |n| {
            let specs = [
                (CONNECTION, json!({"tokenSecretRef": {"name": "a"}})),
                (SSH, json!({"generate": {"secretName": "b"}})),
            ];
            specs.map(|(kind, spec)| {
                merged(manifest(kind, "default", spec), json!({"metadata": {"namespace": format!("n{n}")}}))
            })
        };
        (0..count / 2).flat_map(pair).collect()
    }),
    ("one ConfigMap with an entry for each", |count| {
        let data: serde_json::Map<String, Value> = (0..count).map(|n| (format!("k{n}"), json!("x"))).collect();
        let key = |n| {
            manifest(
                SSH,
                &format!("k{n}"),
                json!({"keyFrom": {"configMapKeyRef": {"name": "a", "key": format!("k{n}")}}}),
            )
        };
        let source = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "a"}, "data": data});
        (0..count).map(key).chain([source]).collect()
    }),
    ("one list of faulty resources on one line", |count| {
        let items: Vec<Value> = (0..count).map(|n| manifest(SSH, &format!("k{n}"), json!({"interval": "x"}))).collect();
        vec![json!({"apiVersion": "v1", "kind": "List", "items": items})]
    }),
];

pub fn measure(table: &mut Table) {
    let folder = scratch();
    let file = folder.path().join("input.yaml");
    let row = json!({"kind": "Secret", "group": "gitlabkeys.dev", "points": [1, 2, 3]}).to_string() + ",";
    std::fs::write(&file, format!("{{\"rows\": [{}{{}}]}}", row.repeat((30 << 20) / row.len()))).unwrap();
    let peak = peak_mib_to_validate(&file);
    table.at_most("`validate`: peak memory for an unrelated 30 MiB JSON file, MiB", peak, 45.0);

    for (shape, manifests) in SHAPES {
        let [small, large] = [10_000, 100_000].map(|count| {
            let text: String = manifests(count).iter().map(|manifest| format!("---\n{manifest}\n")).collect();
            std::fs::write(&file, text).unwrap();
            best_seconds(&["validate", file.to_str().unwrap()])
        });
        let measure = format!("`validate`, {shape}: time for 100,000 manifests, over the {small:.2} s for 10,000");
        table.at_most(&measure, large / small, 15.0);
    }
    compare_with_base(table);
}

/// One person of 2,500 with four keys each adds a key.
fn compare_with_base(table: &mut Table) {
    let gitlab = Simulator::start();
    let folder = scratch();
    let [before, after] = ["before", "after"].map(|side| folder.path().join(side));
    let key_of = |username: &str, n: usize| {
        let key = TestKey::ssh();
        format!(
            "---\n{}\n",
            manifest(SSH, &format!("{username}-{n}"), json!({"username": username, "key": key.public}))
        )
    };
    for side in [&before, &after] {
        std::fs::create_dir(side).unwrap();
    }
    for person in 0..2500 {
        let username = format!("user-{person}");
        let text: String = (0..4).map(|n| key_of(&username, n)).collect();
        for side in [&before, &after] {
            std::fs::write(side.join(format!("{username}.yaml")), &text).unwrap();
        }
    }
    std::fs::write(after.join("alice.yaml"), key_of("alice", 0)).unwrap();

    let [before, after] = [&before, &after].map(|side| side.to_str().unwrap());
    let commands: [&[&str]; 3] = [
        &["validate", after],
        &["validate", after, "--base", before],
        &["plan", after, "--base", before, "--url", &gitlab.url],
    ];
    // The commands take turns, so that a slow spell of the machine does not fall on one of them alone.
    let mut best = [f64::MAX; 3];
    for _ in 0..9 {
        for (seconds, arguments) in best.iter_mut().zip(commands) {
            *seconds = seconds.min(seconds_to_run(arguments));
        }
    }
    let [alone, validate, plan] = best;
    for (command, seconds) in [("validate", validate), ("plan", plan)] {
        let measure = format!("`{command} --base` on 10,000 manifests, over the {alone:.2} s of `validate`");
        table.at_most(&measure, seconds / alone, 2.5);
    }
}

fn best_seconds(arguments: &[&str]) -> f64 {
    (0..3).map(|_| seconds_to_run(arguments)).fold(f64::MAX, f64::min)
}

fn seconds_to_run(arguments: &[&str]) -> f64 {
    let started = Instant::now();
    let status = program().args(arguments).stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap();
    assert!(matches!(status.code(), Some(0 | 1)));
    started.elapsed().as_secs_f64()
}

/// The process must still run when it is measured, so it is given standard input to read after the file.
fn peak_mib_to_validate(file: &Path) -> f64 {
    let mut command = program();
    let mut child =
        command.arg("validate").arg(file).arg("-").stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
    // More than a pipe holds, so this returns only once the file is done with.
    child.stdin.as_mut().unwrap().write_all(&vec![b' '; 256 << 10]).unwrap();
    let status = std::fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    child.wait().unwrap();
    let kib = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next()).unwrap();
    kib.parse::<f64>().unwrap() / 1024.0
}
