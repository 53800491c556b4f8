//! Runs the GitLab simulator by itself: `cargo run --example gitlab-simulator -- [PORT]`.

#[allow(dead_code, unused_imports, reason = "the tests use the rest")]
#[path = "../simulator/mod.rs"]
mod simulator;

use simulator::{ALICE_TOKEN, BOB_TOKEN, ROOT_TOKEN, Simulator};

fn main() -> Result<(), &'static str> {
    let port =
        std::env::args().nth(1).map_or(Ok(0), |port| port.parse()).map_err(|_| "usage: gitlab-simulator [PORT]")?;
    let gitlab = Simulator::on_port(port);
    gitlab.state().settings.user_reads_per_minute = 120;
    println!("Serving at {}\nTokens: {ROOT_TOKEN} (an administrator), {ALICE_TOKEN}, {BOB_TOKEN}", gitlab.url);
    gitlab.state().add_service_account("groups", "platform", "bot");
    println!("alice owns the group platform, which has the service account bot.");
    loop {
        std::thread::park();
    }
}
