//! What a failed request to GitLab proves. The client sorts replies into these, and the planner acts on them.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Our own budget has no room; nothing was sent.
    Paced,
    RateLimited,
    /// The request was not carried out.
    Unavailable,
    /// The request may have been carried out, or may still be.
    NoAnswer,
    /// A gateway refuses requests of this kind. It may have passed this one on and refused the reply.
    Blocked,
    /// Status 500: GitLab itself failed on this request.
    Crashed,
    Unauthorized,
    Forbidden,
    UserNotFound,
    KeyNotFound,
    /// The key exists somewhere on the instance, and nothing else is wrong with it.
    Taken,
    /// A GPG key is either a duplicate or unreadable. GitLab says which in a language that we cannot read.
    TakenOrUnreadable,
    /// Status 201 without a key.
    NothingCreated,
    Rejected,
}

impl Failure {
    /// Whether a write that failed in this way may have taken effect.
    pub fn is_uncertain(self) -> bool {
        matches!(self, Self::NoAnswer | Self::Blocked | Self::Crashed)
    }

    /// Whether an add was refused as a duplicate is, with no other objection.
    pub fn fits_a_duplicate(self) -> bool {
        matches!(self, Self::Taken | Self::TakenOrUnreadable)
    }
}
