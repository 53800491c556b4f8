//! Parses the command line and runs the command. Each command that does more than print has a file of its own.

mod arguments;
mod audit;
mod completions;
mod crds;
mod export;
mod output_dir;
mod plan;
mod remote;
mod run;
mod selection;
mod terminal;
mod validate;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::api::names::OPERATOR;
use crate::manifests::Severity;
use crate::runtime::VERSION;

/// Manages GitLab users' SSH and GPG keys from Kubernetes
#[derive(Parser)]
#[command(name = OPERATOR, version = &**VERSION, propagate_version = true)]
enum Command {
    Run(run::Run),
    Crds(crds::Crds),
    Validate(validate::Validate),
    Plan(plan::Plan),
    Export(export::Export),
    Audit(audit::Audit),
    /// Print completions for a shell
    #[command(after_help = "Example:\n  source <(gitlab-keys-operator completions bash)")]
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
}

/// Runs the `gitlab-keys-operator` program with the arguments of this process.
pub fn main() -> ExitCode {
    let command = match Command::try_parse() {
        Ok(command) => command,
        Err(error) => {
            _ = error.print();
            // A usage error exits with 1 and not the usual 2, which `--detailed-exitcode` gives for findings.
            return if error.use_stderr() { ExitCode::FAILURE } else { ExitCode::SUCCESS };
        }
    };
    let result = match command {
        Command::Run(run) => block_on(run.execute()).map(|()| ExitCode::SUCCESS),
        Command::Crds(crds) => crds.execute().map(|()| ExitCode::SUCCESS),
        Command::Validate(validate) => validate.execute(),
        Command::Plan(plan) => block_on(plan.execute()),
        Command::Export(export) => block_on(export.execute()).map(|()| ExitCode::SUCCESS),
        Command::Audit(audit) => block_on(audit.execute()),
        Command::Completions { shell } => print_completions(shell).map(|()| ExitCode::SUCCESS),
    };
    result.unwrap_or_else(|message| {
        terminal::diagnose(Severity::Error, &message);
        ExitCode::FAILURE
    })
}

fn print_completions(shell: clap_complete::Shell) -> Result<(), String> {
    terminal::print(&completions::script(shell, &mut Command::command()))
}

/// One thread is enough, since nearly all the time goes on waiting for two servers.
fn block_on<T>(work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(|error| format!("cannot start: {error}"))?;
    let result = runtime.block_on(work);
    // An RSA key that is still being made is not worth waiting for.
    runtime.shutdown_background();
    result
}
