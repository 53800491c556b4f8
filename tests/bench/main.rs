//! `make bench`: the release binary against its targets. Arguments pick parts by name.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../harness/mod.rs"]
mod harness;
#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../simulator/mod.rs"]
mod simulator;

mod ansible;
mod audit;
mod everyone;
mod fleet;
mod hooks;
mod large;
mod latency;
mod memory;
mod removal;
mod rest;
mod scale;
mod table;
mod throughput;
mod turns;
mod validate;

use std::process::ExitCode;

use table::Table;

type Part = (&'static str, fn(&mut Table));

const PARTS: [Part; 10] = [
    ("validate", validate::measure),
    ("audit", audit::measure),
    ("everyone", everyone::measure),
    ("throughput", throughput::measure),
    ("processor", throughput::processor),
    ("removal", removal::measure),
    ("rest", rest::measure),
    ("scale", scale::measure),
    ("secrets", memory::secrets),
    ("churn", memory::churn),
];
const OPTIONAL: [Part; 4] = [
    ("hooks", hooks::measure_alone),
    ("large", large::measure),
    ("turns", turns::measure),
    ("ansible", ansible::compare),
];

fn main() -> ExitCode {
    let wanted: Vec<String> = std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect();
    let named = PARTS.into_iter().chain(OPTIONAL).filter(|(name, _)| wanted.iter().any(|word| word == name));
    let parts: Vec<Part> = if wanted.is_empty() { PARTS.into() } else { named.collect() };
    if parts.len() < wanted.len() {
        let names: Vec<&str> = PARTS.iter().chain(&OPTIONAL).map(|(name, _)| *name).collect();
        eprintln!("The parts are {}.", names.join(", "));
        return ExitCode::FAILURE;
    }
    let mut table = Table::default();
    for (name, measure) in parts {
        eprintln!("== {name}");
        measure(&mut table);
    }
    table.finish()
}
