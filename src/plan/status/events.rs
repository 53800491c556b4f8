//! The events that tell of changes in GitLab.

use crate::api::{Account, Event};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeyChange {
    Added,
    Replaced,
    Restored,
    Removed,
    Revoked,
    Abandoned,
    Lost,
}

impl KeyChange {
    pub fn event(self, account: &Account, key: &str) -> Event {
        let account = account.describe();
        match self {
            Self::Added => Event::normal("KeyAdded", format!("Added {key} to {account}.")),
            Self::Replaced => Event::normal("KeyReplaced", format!("Removed {key} and added it anew to {account}.")),
            Self::Restored => Event::warning("KeyRestored", format!("Put {key} back on {account} as it was.")),
            Self::Removed => Event::normal("KeyRemoved", format!("Removed {key} from {account}.")),
            Self::Revoked => Event::normal("KeyRevoked", format!("Revoked {key} on {account}.")),
            Self::Abandoned => {
                Event::warning("KeyOrphaned", format!("Left {key} on {account}; it is no longer managed."))
            }
            Self::Lost => Event::warning("KeyLost", format!("Removed {key} from {account} and could not put it back.")),
        }
    }
}
