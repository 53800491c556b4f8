//! The two kinds of key.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Kind {
    Ssh,
    Gpg,
}

impl Kind {
    pub const ALL: [Self; 2] = [Self::Ssh, Self::Gpg];

    pub const fn size_limit(self) -> usize {
        match self {
            Self::Ssh => 16 * 1024,
            Self::Gpg => 512 * 1024,
        }
    }

    /// The kind of resource that declares such a key.
    pub fn resource(self) -> &'static str {
        match self {
            Self::Ssh => "UserSSHKey",
            Self::Gpg => "UserGPGKey",
        }
    }
}
