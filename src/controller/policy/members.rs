//! Lists the accounts that a policy selects, and finds those that it excludes.

use std::time::Instant;

use jiff::Timestamp;

use super::check::{Checker, found_user};
use crate::api::declaration::UserSelector;
use crate::api::{Freshness, Problem, Reason, Urgency, rules};
use crate::gitlab::{all_people, group_members};
use crate::plan::policy::{Exclusions, FoundUser, Survey, report};

pub async fn list(checker: &Checker<'_>, survey: &mut Survey) {
    match read(checker, &mut survey.exclusions).await {
        Ok(listed) => survey.take_members(checker.rules, listed, Timestamp::now()),
        Err(problem) => survey.fail_to_list_members(problem),
    }
}

async fn read(checker: &Checker<'_>, exclusions: &mut Exclusions) -> Result<Vec<FoundUser>, Problem> {
    let Checker { context, policy, rules, .. } = *checker;
    let connection = context.sessions.find(&policy.name, &rules.connection)?;
    let allowance = context.cluster.cache().allowance(&connection, &policy.name.namespace);
    if allowance.is_some_and(|allowance| allowance.is_empty()) {
        return Err(report::no_grant());
    }
    let open = context.sessions.open_for_key(&connection, &rules.connection).await?;
    let client = open.session.client();
    if rules.all_users && client.base.is_gitlab_com() {
        return Err(Problem::new(Reason::InvalidSpec, format!("allUsers: {}.", rules::ALL_OF_GITLAB_COM)));
    }
    // The names are looked up first, so that a user who is renamed meanwhile is known by id in the list.
    let freshness = Freshness::since(Instant::now());
    for username in exclusions.to_look_up(rules) {
        let found = checker.resolve(&UserSelector::named(&username), freshness).await;
        exclusions.note_lookup(&username, found.map(|resolved| resolved.account.user_id.unwrap_or_default()))?;
    }
    // The rows of `/users` come first, since only they can show a role.
    let mut listed = Vec::new();
    if rules.all_users {
        let people = all_people(&client, Urgency::Normal).await.map_err(|error| error.problem("list all users"))?;
        listed.extend(people.iter().map(found_user));
    }
    for group in &rules.groups {
        let members = group_members(&client, group, Urgency::Normal).await;
        let members = members.map_err(|error| error.problem(&format!("list the members of the group {group}")))?;
        listed.extend(members.iter().map(found_user));
    }
    Ok(listed)
}
