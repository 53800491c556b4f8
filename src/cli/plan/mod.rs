//! The `plan` command, which shows what applying manifests would do in GitLab.

mod access;
mod accounts;
mod edits;
mod forecast;
mod instance;
mod markdown;
mod members;
mod policies;
mod report;
mod resources;
mod undeclared;

use std::collections::BTreeSet;
use std::process::ExitCode;

use self::access::AccessCheck;
use self::accounts::Accounts;
use self::edits::Edit;
use self::instance::Instance;
use self::members::Members;
use self::report::Report;
use self::resources::{Forecaster, Forecasts};
use super::arguments::InputArgs;
use super::remote::RemoteArgs;
use super::terminal;
use crate::api::declaration::UserSelector;
use crate::manifests::{Diagnostics, Inputs, Manifests, Place, PolicyManifest, Severity};

/// Show what applying manifests would do in GitLab, and write nothing
#[derive(clap::Args)]
#[command(
    after_help = "The token comes from GITLAB_TOKEN; read_api is enough. Manifests that give a username need none.

Examples:
  gitlab-keys-operator plan keys/ --url https://gitlab.example.com
  gitlab-keys-operator plan keys/ --base ../main --output markdown
  gitlab-keys-operator plan keys/ --detailed-exitcode --output json"
)]
pub struct Plan {
    #[command(flatten)]
    inputs: InputArgs,
    #[command(flatten)]
    remote: RemoteArgs,
    /// Exit with 0 for nothing to do, 1 for an error or a refusal, and 2 for changes
    #[arg(long)]
    detailed_exitcode: bool,
    /// The form of the results
    #[arg(short, long, value_name = "FORMAT", default_value = "text")]
    output: PlanFormat,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum PlanFormat {
    Text,
    Json,
    Markdown,
}

impl Plan {
    pub async fn execute(self) -> Result<ExitCode, String> {
        let mut inputs = self.inputs.load()?;
        inputs.manifests.diagnostics.drop_old_remarks();
        terminal::diagnose_all(&inputs.manifests.diagnostics);
        let report = self.report(inputs).await?;
        match self.output {
            PlanFormat::Text => terminal::print(&report.text())?,
            PlanFormat::Json => terminal::print_json(&report.json())?,
            PlanFormat::Markdown => terminal::print(&markdown::render(&report))?,
        }
        if report.has_failed() {
            Ok(ExitCode::FAILURE)
        } else if self.detailed_exitcode && report.changes() > 0 {
            Ok(ExitCode::from(2))
        } else {
            Ok(ExitCode::SUCCESS)
        }
    }

    async fn report(&self, inputs: Inputs) -> Result<Report, String> {
        let remote = self.remote.connect()?;
        let sides: Vec<&Manifests> = [&inputs.manifests].into_iter().chain(&inputs.base).collect();
        let instance = Instance::choose(&sides, &remote.url, self.remote.url.is_some())?;
        let edits = edits::edits(&inputs);
        let members = Members::read(&remote, &inputs, &instance).await?;
        let audited = undeclared::audited_usernames(&inputs, &instance, &members);
        let audited: BTreeSet<UserSelector> = audited.iter().map(|name| UserSelector::named(name)).collect();
        let to_read = edits.iter().flat_map(Edit::versions_to_read).filter(|manifest| instance.has(manifest.url()));
        let selectors: Vec<UserSelector> =
            to_read.map(|manifest| &manifest.declaration.user).chain(&audited).cloned().collect();
        let accounts = Accounts::read(&remote, selectors).await?;
        let sees_administrators = !accounts.is_empty() && remote.is_administrator().await;

        let has_base = inputs.base.is_some();
        let access = AccessCheck { inputs_have_connections: inputs.manifests.has_connections, sees_administrators };
        let keys_in_base = inputs.base.iter().flat_map(|base| &base.keys).filter_map(|manifest| manifest.key.as_ref());
        let declared_in_base = keys_in_base.map(|key| key.fingerprint.as_str()).collect();
        let forecaster = Forecaster {
            manifests: &inputs.manifests,
            remote: &remote,
            instance: &instance,
            accounts: &accounts,
            access,
            has_base,
            declared_in_base,
        };
        let Forecasts { lines, warnings } = forecaster.forecast(&edits).await;
        let undeclared = undeclared::find(&inputs, &instance, &accounts, &members, &lines);

        let mut found = Diagnostics::default();
        for (place, warning) in warnings {
            found.report(Severity::Warning, place, warning);
        }
        let policies: Vec<&PolicyManifest> = undeclared::active_policies(&inputs.manifests, &instance).collect();
        if !remote.has_token() && policies.iter().any(|policy| policy.rules.has_selection()) {
            found.report(Severity::Warning, Place::default(), members::NEEDS_TOKEN);
        }
        let named = policies.iter().flat_map(|policy| &policy.rules.usernames).map(|name| UserSelector::named(name));
        for selector in audited.intersection(&named.collect()) {
            if let Some(Err(problem)) = accounts.find(selector) {
                let message = format!("a policy names {selector} in usernames. {}", problem.message);
                found.report(Severity::Error, Place::default(), message);
            }
        }
        terminal::diagnose_all(&found);
        let Manifests { mut diagnostics, policies, .. } = inputs.manifests;
        diagnostics.append(found);
        Ok(Report { forecasts: lines, undeclared, diagnostics, has_base, has_policies: !policies.is_empty() })
    }
}
