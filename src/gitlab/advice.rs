//! Picks the fix for an unsuccessful reply that shows its own cause. The operator and the commands all give this
//! advice, and fall back on their own only where there is none.

use reqwest::Method;

use super::refusal::Refusal;

pub const GATEWAY: &str =
    "If this lasts, check the URL, and whether a gateway, firewall or proxy answers in GitLab's place.";
pub const NO_TOKEN: &str = "GitLab does not show this to everyone. Set GITLAB_TOKEN to a token with read_api.";
const READ_ONLY: &str = "GitLab is read-only for now, as in maintenance or a move, and the work goes on when that ends. \
                         If the URL is that of a Geo secondary, use the primary's.";
const ENCODED_SLASH: &str = "A gateway or proxy may have decoded or refused the %2F in the path. Have it pass the path \
                             unchanged, or give the numeric id of the group or project. Otherwise, this GitLab lacks \
                             the route.";

/// Why GitLab bars a token's owner, in words that it does not translate, and the fix. The first match counts.
const BARRED_OWNERS: [(&str, &str); 7] = [
    ("pending approval", "Have an administrator approve the token's owner."),
    (
        "has been blocked",
        "The token's owner is blocked or banned. Have an administrator lift that, or use another account's token.",
    ),
    (
        "has been deactivated",
        "The token's owner is deactivated. Sign in to GitLab as that user, or have an administrator activate the account.",
    ),
    ("Terms of Service", "Sign in to GitLab as the token's owner, and accept the terms."),
    ("is not confirmed", "Confirm the primary email address of the token's owner."),
    ("password expired", "Sign in to GitLab as the token's owner, and set a new password."),
    ("internal users", "The token's owner is one of GitLab's internal users. Use another account's token."),
];

pub fn for_barred_owner(message: &str) -> Option<&'static str> {
    BARRED_OWNERS.iter().find(|(words, _)| message.contains(words)).map(|(_, advice)| *advice)
}

/// For a 403 about the token. A bare `403 Forbidden` shows no cause, so its fix depends on what was attempted.
pub fn for_forbidden(refusal: &Refusal, said: &str) -> Option<&'static str> {
    if said.starts_with("insufficient_granular_scope") {
        return Some("The token is fine-grained, and lacks a permission for this. Use one that has it.");
    }
    if said.starts_with("insufficient_scope") {
        let is_read = refusal.method == Method::GET;
        return Some(if is_read {
            "The token needs the read_api scope for this, or the api scope to change keys too."
        } else {
            "The token needs the api scope."
        });
    }
    for_barred_owner(said)
}

/// For a reply in GitLab's own shape that says nothing about the token or the key.
pub fn for_unavailable(refusal: &Refusal, said: &str) -> Option<&'static str> {
    match refusal.status {
        403 | 503 => Some(READ_ONLY),
        400 => Some("The request had a key, so a gateway or proxy has probably dropped its body or its Content-Type."),
        // These are GitLab's words for a path that matches no route.
        404 if said == "404 Not Found" && refusal.has_encoded_slash() => Some(ENCODED_SLASH),
        _ => None,
    }
}

/// For a reply that GitLab's API did not write.
pub fn for_gateway(refusal: &Refusal) -> &'static str {
    match refusal.status {
        300..400 => {
            "Use the address at which GitLab answers, with its scheme and path. If the redirect is to a gateway's \
             sign-in page, give that gateway's headers in headersSecretRef or --headers-file."
        }
        400 | 404 if refusal.has_encoded_slash() => ENCODED_SLASH,
        401 => {
            "A gateway in front of GitLab probably wants credentials. Give its headers in headersSecretRef or --headers-file."
        }
        403 => {
            "A gateway or firewall refuses the request, or GitLab has blocked this address for a while. If this lasts, \
             check the gateway's rules and headers."
        }
        405 | 501 => {
            "A gateway or proxy probably refuses this method. Have it pass GET, POST and DELETE under /api/v4."
        }
        407 => {
            "A proxy or gateway wants a password. Put it into the proxy's address, as in http://user:password@proxy:3128."
        }
        411 => {
            "The request had a Content-Length if it was a write, so check for a gateway or proxy that drops that header."
        }
        413 => {
            "A gateway or proxy probably limits the size of requests. Raise its limit, or export a GPG key with export-minimal."
        }
        502..=504 => "GitLab is down or in maintenance, or a gateway in front of it cannot reach it.",
        _ => GATEWAY,
    }
}
