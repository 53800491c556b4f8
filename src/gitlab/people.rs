//! Lists the people of an instance, and the members of a group. A list is whole, or it is an error.

use std::collections::{BTreeMap, HashSet};

use serde_json::Value;

use super::client::{Reply, Route};
use super::lookups::user;
use super::{Client, Error, User};
use crate::api::{Failure, PathOrId, Urgency};

const PAGE_SIZE: usize = 100;
/// Enough for two million users.
const MAX_PAGES: usize = 20_000;
const MAX_READINGS: usize = 4;
/// `humans` is the newest filter. The other two do most of its work on releases that ignore it.
/// With the oldest user first, a joiner does not shift the pages. Only administrators may choose the order.
const PEOPLE_QUERY: [(&str, &str); 5] = [
    ("humans", "true"),
    ("exclude_internal", "true"),
    ("without_project_bots", "true"),
    ("order_by", "id"),
    ("sort", "asc"),
];

/// Everyone but bots, service accounts and internal users, in order of id.
///
/// Only an administrator gets blocked users, and rows that tell a bot on a release that ignores the filters.
pub async fn all_people(client: &Client, urgency: Urgency) -> Result<Vec<User>, Error> {
    if client.base.is_gitlab_com() {
        let advice = Some("Select your people by group instead.");
        return Err(Error {
            advice,
            ..Error::new(Failure::Forbidden, "everyone on GitLab.com is millions of strangers")
        });
    }
    let mut list = UserList::new(client, Route::fixed("/users"), &PEOPLE_QUERY, is_person);
    let first = match list.read(&[("pagination", "keyset")], urgency).await {
        Err(error) if error.status == Some(405) => list.read(&[], urgency).await?,
        result => result?,
    };
    // A release may also ignore the request for a keyset, and a proxy may drop the `Link` header.
    if next_cursor(&first).is_some() {
        list.follow_cursors(first, urgency).await
    } else {
        list.follow_offsets(first, urgency).await
    }
}

/// A group's direct, inherited and invited members, in order of id. Bots are among them, and no row shows a role.
pub async fn group_members(client: &Client, group: &PathOrId, urgency: Urgency) -> Result<Vec<User>, Error> {
    let route = Route::in_namespace("/groups/:id/members/all", &group.to_string());
    let mut list = UserList::new(client, route, &[], |_| true);
    let first = list.read(&[], urgency).await.map_err(with_advice_on_group)?;
    let mut members = list.follow_offsets(first, urgency).await.map_err(with_advice_on_group)?;
    // A member's row gives the time of joining, which must not pass for the age of the account.
    for member in &mut members {
        member.created_at = None;
    }
    Ok(members)
}

fn with_advice_on_group(error: Error) -> Error {
    let advice = match error.failure {
        Failure::UserNotFound => "Correct the group's full path or id, or use a token whose user can see the group.",
        Failure::Forbidden => {
            "The token needs the api or read_api scope, and its user must be able to see the members."
        }
        _ => return error,
    };
    Error { advice: error.advice.or(Some(advice)), ..error }
}

/// A list while its pages are read.
struct UserList<'a> {
    client: &'a Client,
    route: Route,
    query: &'a [(&'a str, &'a str)],
    is_wanted: fn(&Value) -> bool,
    wanted: BTreeMap<i64, User>,
    /// The ids of unwanted rows too, since a page of bots still advances the list.
    seen: HashSet<i64>,
}

impl<'a> UserList<'a> {
    fn new(client: &'a Client, route: Route, query: &'a [(&'a str, &'a str)], is_wanted: fn(&Value) -> bool) -> Self {
        Self { client, route, query, is_wanted, wanted: BTreeMap::new(), seen: HashSet::new() }
    }

    async fn read(&self, paging: &[(&str, &str)], urgency: Urgency) -> Result<Reply, Error> {
        let size = PAGE_SIZE.to_string();
        let query = [self.query, &[("per_page", &size)], paging].concat();
        self.client.read(&self.route, &query, urgency).await
    }

    /// Waits for our own limits, since giving up halfway would waste the pages already read.
    async fn read_later(&self, paging: &[(&str, &str)], urgency: Urgency) -> Result<Reply, Error> {
        self.read(paging, urgency.max(Urgency::Wait)).await
    }

    async fn follow_cursors(&mut self, mut reply: Reply, urgency: Urgency) -> Result<Vec<User>, Error> {
        for _ in 0..MAX_PAGES {
            let page = self.take_in(&reply)?;
            let Some(cursor) = next_cursor(&reply) else {
                return Ok(self.finish());
            };
            if page.new_rows == 0 {
                break;
            }
            reply = self.read_later(&[("pagination", "keyset"), ("cursor", &cursor)], urgency).await?;
        }
        Err(endless())
    }

    /// A departure between two pages hides a user on the later one, and a joiner can keep the total the same. But the
    /// next reading then lacks a user of the one before, so a list of several pages is read until that does not happen.
    async fn follow_offsets(&mut self, mut first: Reply, urgency: Urgency) -> Result<Vec<User>, Error> {
        let mut earlier: Option<HashSet<i64>> = None;
        for reading in 1..=MAX_READINGS {
            let end = self.read_to_end(first, urgency).await?;
            let users = self.finish();
            let seen = std::mem::take(&mut self.seen);
            let is_steady = end.pages == 1 || earlier.is_some_and(|earlier| earlier.is_subset(&seen));
            if is_steady && end.total.is_none_or(|total| total <= seen.len() as u64) {
                return Ok(users);
            }
            if reading == MAX_READINGS {
                break;
            }
            earlier = Some(seen);
            first = self.read_later(&[], urgency).await?;
        }
        let words = "the list kept changing, or has fewer users than its total says";
        let advice = Some("Try again. If this lasts, check whether a proxy caches GitLab's replies.");
        Err(Error { advice, ..Error::new(Failure::Unavailable, words) })
    }

    async fn read_to_end(&mut self, mut reply: Reply, urgency: Urgency) -> Result<End, Error> {
        for pages in 1..MAX_PAGES {
            let page = self.take_in(&reply)?;
            if reply.is_last_page(page.rows < PAGE_SIZE) {
                return Ok(End { pages, total: reply.total() });
            }
            if page.new_rows == 0 {
                break;
            }
            reply = self.read_later(&[("page", &(pages + 1).to_string())], urgency).await?;
        }
        Err(endless())
    }

    fn take_in(&mut self, reply: &Reply) -> Result<Page, Error> {
        let json = reply.json()?;
        let rows = json.as_array().ok_or_else(|| Error::not_gitlab("it is not a list of users"))?;
        let known = self.seen.len();
        for row in rows {
            let user = user(row)?;
            self.seen.insert(user.id);
            if (self.is_wanted)(row) {
                self.wanted.insert(user.id, user);
            }
        }
        let new_rows = self.seen.len() - known;
        // A cache that ignores the query serves the first page again, which may even look like the last.
        if new_rows == 0 && rows.len() >= PAGE_SIZE {
            return Err(endless());
        }
        Ok(Page { rows: rows.len(), new_rows })
    }

    fn finish(&mut self) -> Vec<User> {
        std::mem::take(&mut self.wanted).into_values().collect()
    }
}

struct Page {
    rows: usize,
    new_rows: usize,
}

/// How one reading by offsets has ended.
struct End {
    pages: usize,
    /// GitLab gives none above 10,000 rows.
    total: Option<u64>,
}

fn endless() -> Error {
    Error::not_gitlab("its pages do not end")
}

fn next_cursor(reply: &Reply) -> Option<String> {
    reply.headers.get_all("link").iter().find_map(|value| cursor_in(value.to_str().ok()?))
}

/// Only the cursor is taken from a link. Behind a proxy its host is often another, which must not get the token.
fn cursor_in(links: &str) -> Option<String> {
    let mut targets = links.split('<').filter_map(|link| link.split_once('>'));
    let (target, _) = targets.find(|(_, parameters)| parameters.replace('"', "").contains("rel=next"))?;
    let (_, query) = target.split_once('?')?;
    let mut pairs = url::form_urlencoded::parse(query.as_bytes());
    pairs.find(|(name, _)| name == "cursor").map(|(_, cursor)| cursor.into_owned())
}

fn is_person(row: &Value) -> bool {
    row["bot"] != true && !is_ghost(row)
}

/// The ghost user, who inherits the work of deleted users, is internal but not marked as a bot. A person could take
/// its names to escape a policy, but not without signing in.
fn is_ghost(row: &Value) -> bool {
    let username = row["username"].as_str().unwrap_or_default();
    let has_its_username = username.trim_end_matches(|c: char| c.is_ascii_digit()) == "ghost";
    let has_its_name = row["name"] == "Ghost User" || row["name"] == "Ghost";
    let has_never_signed_in = row.get("last_sign_in_at").is_some_and(Value::is_null);
    has_its_username && has_its_name && has_never_signed_in
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn only_the_cursor_of_the_next_link_is_taken() {
        for (links, cursor) in [
            (r#"<https://other.invalid/api/v4/users?cursor=eyJ%2B%3D&per_page=100>; rel="next""#, Some("eyJ+=")),
            (r#"</users?cursor=a>; rel="prev", </users?x=1,2&cursor=b>; rel=next"#, Some("b")),
            (r#"<https://other.invalid/users?page=2>; rel="next""#, None),
            (r#"<https://other.invalid/users?cursor=a>; rel="first""#, None),
            ("<>;<", None),
        ] {
            assert_eq!(cursor_in(links).as_deref(), cursor, "{links}");
        }
    }

    #[test]
    fn a_person_cannot_pass_for_the_ghost_user() {
        for (row, expected) in [
            (json!({"username": "ghost", "name": "Ghost User", "bot": false, "last_sign_in_at": null}), false),
            (json!({"username": "ghost1", "name": "Ghost User", "bot": false, "last_sign_in_at": null}), false),
            (json!({"username": "ghost2", "name": "Ghost User", "last_sign_in_at": "2026-01-01T00:00:00Z"}), true),
            (json!({"username": "ghost2", "name": "Ghost User"}), true),
            (json!({"username": "ghost", "name": "Casper", "bot": false, "last_sign_in_at": null}), true),
            (json!({"username": "support-bot", "bot": true}), false),
        ] {
            assert_eq!(is_person(&row), expected, "{row}");
        }
    }
}
